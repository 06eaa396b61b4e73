"""The path of penalties, against `detect`, and the penalty that is learnt from it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same_but_for_padding, recording, status_of, study, switching

import xbreaks


def two_scales(seed=0, small=2.5):
    """A large step at 300, and small ones at 150 and 450."""
    values = np.random.default_rng(seed).normal(size=(600, 2))
    values += np.repeat([0, small, 12 + small, 12], 150)[:, None]
    return xr.DataArray(values, dims=("time", "channel"))


def breaks_at(path, step):
    return path["break_index"].values[step, : int(path["n_breaks"][step])].tolist()


@pytest.mark.parametrize(
    "options", [{}, {"min_size": 60, "lags": 2}, {"changes": "dynamics"}, {"method": "paper"}]
)
def test_each_step_is_what_detect_gives_near_both_ends_of_its_penalties(options):
    data = switching([150, 330], n_samples=500)
    data[:7] = data[200:215] = np.nan
    path = data.breaks.penalty_path(**options)
    lower, upper = path["penalty_lower"].values, path["penalty_upper"].values

    assert path["n_breaks"][0] == 0
    assert (np.diff(path["n_breaks"]) > 0).all()
    assert (upper[0], lower[-1]) == (np.inf, 0.01)
    np.testing.assert_array_equal(upper[1:], lower[:-1])
    for step in np.unique(np.linspace(0, len(lower) - 1, 5).astype(int)):
        for penalty in (lower[step] * (1 + 1e-6), min(upper[step] * (1 - 1e-6), 1e6)):
            found = data.breaks.detect(penalty=penalty, **options)
            assert found["break_index"].values.tolist() == breaks_at(path, step)


def test_a_step_is_also_the_best_of_its_count_and_can_be_fitted():
    data = two_scales().assign_coords(time=pd.date_range("2020", periods=600))
    path = data.breaks.penalty_path()
    step = path.isel(step=1)

    expected = data.breaks.detect(n_breaks=int(step["n_breaks"]))
    fitted = data.breaks.fit(step)
    xr.testing.assert_equal(fitted["coefficients"], expected["coefficients"])
    assert step["break_time"][0] == expected["break_time"][0]
    assert np.isnat(path["break_time"][0]).all()


def test_a_long_lazy_recording_has_the_same_path(small_tiles):
    data = switching([3000, 6500], n_samples=9000, n_channels=2)
    lazy = data.chunk(time=2500).breaks.penalty_path(max_breaks=8)
    assert_same_but_for_padding(lazy, data.breaks.penalty_path(max_breaks=8))


@pytest.mark.parametrize("save", ["to_netcdf", "to_zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_batch_has_each_recordings_path_and_can_be_stored(save, tmp_path):
    data = study()
    data[1] = np.nan
    path = data.breaks.penalty_path()

    assert status_of(path) == ["ok", "no_usable_channel", "ok"]
    assert (path["n_breaks"][1] == -1).all()
    assert_same_but_for_padding(path.isel(subject=2), data[2].breaks.penalty_path())
    assert_same_but_for_padding(data.chunk(subject=1).breaks.penalty_path(), path)
    place = tmp_path / f"path.{'nc' if save == 'to_netcdf' else 'zarr'}"
    getattr(path, save)(place)
    xr.testing.assert_equal(xr.load_dataset(place), path)


def test_a_path_that_ends_before_the_default_penalty_is_capped():
    path = two_scales().breaks.penalty_path(max_breaks=1)
    assert path["n_breaks"].values.tolist() == [0, 1]
    assert status_of(path) == "capped"


def test_a_recording_with_no_room_for_a_break_has_one_step():
    path = recording(()).breaks.penalty_path(min_size=100)
    assert path["n_breaks"].values.tolist() == [0]
    assert path["penalty_lower"].values.tolist() == [0.01]


def test_only_a_path_reserves_its_names():
    data = study().rename(subject="step")
    assert data.breaks.detect()["n_breaks"].dims == ("step",)
    with pytest.raises(ValueError, match="Rename it first"):
        data.breaks.penalty_path()


@pytest.mark.parametrize(
    "options", [{"penalty": 2}, {"n_breaks": 1}, {"tuning": {"search": "backward"}}]
)
def test_options_that_fix_the_count_are_refused(options):
    with pytest.raises(ValueError, match=r"[Ll]eave"):
        recording().breaks.penalty_path(**options)


@pytest.mark.parametrize(
    ("truth", "small"), [([], 2.5), ([300], 2.5), ([150, 300, 450], 2.5), ([150, 300, 450], 0.8)]
)
def test_the_learnt_penalty_gives_the_scale_of_the_examples_in_a_new_recording(truth, small):
    penalty = xbreaks.learn_penalty([(two_scales(seed, small), truth) for seed in range(3)])
    found = two_scales(9, small).breaks.detect(penalty=penalty)["break_index"]
    assert isinstance(penalty, float)
    assert xbreaks.metrics.f1_score(truth, found, margin=15) == 1


def test_examples_that_the_default_gets_right_keep_it():
    examples = [(switching([300], n_samples=600), [300]), (switching([], n_samples=600), [])]
    assert 0.7 < xbreaks.learn_penalty(examples) < 2


def test_breaks_can_be_times_of_any_kind_and_examples_can_be_a_batch():
    data = two_scales()
    expected = xbreaks.learn_penalty([(data, [300])])
    dated = data.assign_coords(time=pd.date_range("2020", periods=600))
    years, shifted = (data.assign_coords(time=first + np.arange(600)) for first in (1400, 200))
    examples = [
        (dated, ["2020-10-27"]),
        (dated, dated["time"].values[[300]]),
        (data.assign_coords(time=np.arange(600) / 10), [30.0]),
        (years, [1700]),
        (shifted, [500.0]),
        (shifted, shifted["time"][[300]]),
        (shifted, [300]),
        (xr.concat([data, data * np.nan], "subject"), [300]),
    ]
    assert [xbreaks.learn_penalty([one]) for one in examples] == [expected] * len(examples)


def test_breaks_that_no_penalty_gives_are_warned_of():
    with pytest.warns(UserWarning, match="No penalty reproduces"):
        xbreaks.learn_penalty([(switching([300], n_samples=600), [120, 480])])


@pytest.mark.parametrize(
    ("examples", "error", "message"),
    [
        ([], ValueError, "no recording"),
        ((recording(), [60]), TypeError, "list of pairs"),
        ([(np.zeros((120, 2)), [60])], TypeError, "list of pairs"),
        ([(recording(), None)], TypeError, "empty list"),
        ([(recording(), [500])], ValueError, "cannot be 500"),
    ],
)
def test_bad_examples_are_refused(examples, error, message):
    with pytest.raises(error, match=message):
        xbreaks.learn_penalty(examples)


@pytest.mark.parametrize("stage", ["fit", "screen"])
def test_a_step_of_padding_is_not_taken_for_no_break(stage):
    data = study([(40, 80), ()])
    path = data.chunk().breaks.penalty_path(max_breaks=20).compute()
    assert (path["n_breaks"][:, -1] == -1).all()
    with pytest.raises(ValueError, match="past the end of this recording's path"):
        getattr(data[0].breaks, stage)(path.isel(subject=0, step=-1))
    for options in ({}, {"share": "subject"}):
        flagged = getattr(data.breaks, stage)(path.isel(step=-1), **options)
        assert status_of(flagged) == ["breaks_do_not_fit"] * 2
