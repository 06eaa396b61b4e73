"""`break_magnitude` is the difference of the means that xarray gives for the two segments."""

import numpy as np
import pytest
import xarray as xr
from support import recording, study, switching

import xbreaks
from xbreaks._execution.streaming import DaskSource


def assert_is_the_difference_of_means(result, data, dims=("time",)):
    result = result.compute()
    edges = zip(result["segment_start"].values, result["segment_stop"].values, strict=True)
    means = [data.astype(float).isel(time=slice(*edge)).mean(dims) for edge in edges]
    assert result["n_breaks"] > 0
    np.testing.assert_allclose(result["break_magnitude"], np.diff(means, axis=0), atol=1e-10)


def messy():
    """With a spike, holes, a constant channel, an empty one, and two that stop at the break."""
    data = recording((60, 130), n_samples=200, n_channels=6)
    data[30, 0] += 500
    data[:, 2], data[:, 3], data[:, 4] = 0.1, np.nan, 7.0
    data[:3] = data[90:95] = data[::7, 1] = data[130:, 4:] = np.nan
    return data


@pytest.mark.parametrize("method", ["adaptive", "paper"])
@pytest.mark.parametrize("tuning", [{}, {"radius": 9, "standardize": False}])
def test_gaps_spikes_and_unused_channels(method, tuning):
    data, options = messy(), {"method": method, "tuning": xbreaks.Tuning(**tuning)}
    assert_is_the_difference_of_means(data.breaks.detect(**options), data)
    result = data.breaks.fit([60, 92, 130], **options)
    assert_is_the_difference_of_means(result, data)
    np.testing.assert_array_equal(result["break_magnitude"][-1, 2:], [0, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_narrow_types_are_summed_in_full(dtype):
    data = (1000 * recording()).astype(dtype)
    assert_is_the_difference_of_means(data.breaks.detect(), data)


def test_pooled_trials_and_a_driver_with_gaps():
    data = study([(60,)] * 3) + xr.DataArray([0, 5, -40], dims="subject")
    load = xr.DataArray(np.random.default_rng(1).normal(size=120), dims="time", name="load")
    data = data + load
    data[0, 20:50, 0] = load[10:14] = load[58:63] = np.nan
    result = data.breaks.fit([60], pool="subject", exog=load)
    assert_is_the_difference_of_means(result, data.where(load.notnull()), ("subject", "time"))


@pytest.mark.parametrize("share", [None, "subject"])
def test_each_recording_of_a_batch_has_its_own(share):
    data = study([(40, 80), (40, 80), (40, 80), (80,), ()])
    data[1, 80:] += 10
    data[1, 40:80] = data[2, :40] = data[4] = np.nan
    result = data.breaks.detect(share=share)
    for number in range(4):
        assert_is_the_difference_of_means(result.isel(subject=number), data[number])
    assert result["break_magnitude"][4].isnull().all()


@pytest.mark.usefixtures("small_tiles")
def test_only_the_tiles_with_a_break_are_read_again(monkeypatch):
    data, calls, read = switching([7_000, 17_500]) + 3, [], DaskSource.map
    data[::11, 1] = data[9_000:16_500] = np.nan

    def counted(self, work, spans, *rest):
        calls.append(len(spans))
        return read(self, work, spans, *rest)

    monkeypatch.setattr(DaskSource, "map", counted)
    assert_is_the_difference_of_means(data.chunk(time=5_000).breaks.fit([7_000, 17_500]), data)
    assert calls[-1] == 2 < calls[0]


def test_it_gives_way_to_a_coordinate_and_is_not_among_bootstrap_draws(tmp_path):
    data = study()
    assert "break_magnitude" not in data.breaks.detect().breaks.bootstrap(data, 2)
    data = data.assign_coords(break_magnitude=("subject", [1, 2, 3]))
    stored = xbreaks.detect_to_store(data, tmp_path / "result.zarr")
    for result in (stored, data.breaks.detect().breaks.bootstrap(data, 2)):
        assert result.coords["break_magnitude"].values.tolist() == [1, 2, 3]
