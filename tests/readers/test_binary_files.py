"""netCDF, zarr and EDF."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xbreaks._readers import open_recording

VALUES = np.random.default_rng(0).normal(size=(20, 3))
TIMES = pd.date_range("2024", periods=20, freq="h")
RECORDING = xr.DataArray(
    VALUES,
    dims=("time", "channel"),
    coords={"time": TIMES, "channel": np.array(["a", "b", "c"], dtype=object)},
    name="x",
    attrs={"units": "V"},
)


@pytest.fixture
def reopen(tmp_path):
    def save_and_open(data, **arguments):
        data.to_netcdf(tmp_path / "recording.nc")
        return open_recording(tmp_path / "recording.nc", **arguments)

    return save_and_open


@pytest.mark.parametrize(
    "stored",
    [
        RECORDING,
        RECORDING.T,
        RECORDING[::-1],
        RECORDING.rename(time="date", channel="sensor"),
        RECORDING.expand_dims("subject"),
        RECORDING.rename(time="row").drop_vars("row").assign_coords(stamp=("row", TIMES)),
    ],
    ids=["plain", "transposed", "newest first", "renamed", "one subject", "time beside a row"],
)
def test_netcdf(reopen, stored):
    xr.testing.assert_identical(reopen(stored), RECORDING)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr(tmp_path, zarr_format):
    RECORDING.to_zarr(tmp_path / "store", zarr_format=zarr_format, consolidated=False)
    found = open_recording(tmp_path / "store", exclude="b")
    xr.testing.assert_identical(found, RECORDING.sel(channel=["a", "c"]))


def test_the_content_and_not_the_suffix_tells_netcdf(tmp_path):
    RECORDING.to_netcdf(tmp_path / "recording.dat")
    xr.testing.assert_identical(open_recording(tmp_path / "recording.dat"), RECORDING)


def test_series_become_channels(reopen):
    series = RECORDING.to_dataset("channel")
    xr.testing.assert_equal(reopen(series), RECORDING)
    with pytest.warns(UserWarning, match="left out 'note'"):
        xr.testing.assert_equal(reopen(series.assign(note=("time", ["ok"] * 20))), RECORDING)


def test_model_calendars_are_kept(reopen):
    times = xr.date_range("2001", periods=20, calendar="noleap", use_cftime=True)
    assert reopen(RECORDING.assign_coords(time=times)).indexes["time"].equals(times)


def test_a_grid_is_flattened_and_can_be_saved_again(reopen, tmp_path):
    values = np.arange(120).reshape(2, 20, 3)
    grid = xr.DataArray(values, {"lat": [0.1 + 0.2, 1], "time": TIMES, "lon": [5, 6, 7]}, name="x")
    found = reopen(grid)
    assert found.dims == ("time", "channel")
    cell = found.sel(channel="lat=0.3 lon=6")
    assert (cell["lon"], cell.values.tolist()) == (6, values[0, :, 1].tolist())
    xr.testing.assert_identical(reopen(found), found)


def test_several_recordings_need_a_choice(reopen):
    both = xr.Dataset({"x": RECORDING, "y": RECORDING + 1})
    with pytest.raises(ValueError, match=r"'x', 'y'.*variable="):
        reopen(both)
    np.testing.assert_array_equal(reopen(both, variable="y"), VALUES + 1)


def test_subjects_are_not_taken_for_channels(reopen):
    with pytest.raises(ValueError, match="many recordings, along 'subject'"):
        reopen(RECORDING.expand_dims(subject=2))


def test_a_guessed_time_dimension_is_reported(reopen):
    bare = xr.DataArray(VALUES.T, dims=("u", "v"))
    with pytest.warns(UserWarning, match="'v', the longest"):
        assert reopen(bare).shape == (20, 3)
    assert reopen(bare, time="u").shape == (3, 20)


def test_arguments_for_text_are_refused(reopen):
    with pytest.raises(ValueError, match="sep= does not apply"):
        reopen(RECORDING, sep=";")


@pytest.mark.parametrize(("name", "kind"), [("a.nc", "netCDF"), ("a.edf", "EDF")])
def test_a_damaged_file(tmp_path, name, kind):
    (tmp_path / name).write_text("not what it claims to be")
    with pytest.raises(ValueError, match=kind):
        open_recording(tmp_path / name)


def test_no_file(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nothing\.csv"):
        open_recording(tmp_path / "nothing.csv")
    with pytest.raises(ValueError, match="not a zarr store"):
        open_recording(tmp_path)


@pytest.mark.parametrize("kind", ["Edf", "Bdf"])
def test_edf_at_two_sampling_rates(tmp_path, kind):
    edfio = pytest.importorskip("edfio")
    signal, path = getattr(edfio, f"{kind}Signal"), tmp_path / f"night.{kind.upper()}"
    signals = [
        signal(VALUES[:, 0], 10, label="Fp1", physical_dimension="uV"),
        signal(VALUES[:2, 2], 1, label="pulse"),
        signal(VALUES[:, 1], 10, label="Fp2", physical_dimension="uV"),
    ]
    getattr(edfio, kind)(signals, annotations=[edfio.EdfAnnotation(1, None, "blink")]).write(path)

    with pytest.warns(UserWarning, match="Left out 'pulse': not sampled at 10 Hz"):
        found = open_recording(path)
    np.testing.assert_allclose(found, VALUES[:, :2], atol=1e-4)
    np.testing.assert_allclose(found["time"], np.arange(20) / 10)
    assert (found["channel"].values.tolist(), found.attrs) == (["Fp1", "Fp2"], {"units": "uV"})
    assert open_recording(path, channels="pulse")["time"].values.tolist() == [0, 1]
    with pytest.raises(ValueError, match="mixes sampling rates"):
        open_recording(path, channels=["Fp1", "pulse"])
