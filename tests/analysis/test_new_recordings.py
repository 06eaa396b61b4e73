"""A result's models on other recordings: labels, residuals and forecasts."""

import itertools

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.tsa.vector_ar.var_model import forecast as statsmodels_forecast
from support import refuse_to_compute

import xbreaks
from xbreaks._core.inference import classification

NETWORKS = np.array([0.7 * np.eye(4, k=1), -0.7 * np.eye(4, k=-1), 0.7 * np.eye(4)])[:, None]
ORDER = [2, 0, 1, 0, 2, 1]
TRUTH = np.repeat(ORDER, 100)


def simulated(order, n_samples, seed):
    data = xbreaks.simulate(coefficients=NETWORKS[order], n_samples=n_samples, seed=seed)["data"]
    return data.assign_coords(channel=list("abcd")) * [1, 10, 100, 0.1] + 5


@pytest.fixture(scope="module")
def data():
    return simulated([0, 1, 2, 0], 1200, seed=0)


@pytest.fixture(scope="module")
def result(data):
    return data.breaks.fit([300, 600, 900])


@pytest.fixture(scope="module")
def new():
    return simulated(ORDER, 600, seed=1)


@pytest.fixture(scope="module")
def labels(result, new):
    return result.breaks.classify(new, [0, 1, 2, 0])


@pytest.mark.parametrize("price", [0.0, 0.6, 5.0])
def test_the_path_is_the_cheapest_of_all(price):
    costs = np.random.default_rng(0).normal(size=(6, 3))
    paths = np.array(list(itertools.product(range(3), repeat=6)))
    totals = costs[np.arange(6), paths].sum(axis=1) + price * (np.diff(paths) != 0).sum(axis=1)
    assert classification._viterbi_path(costs, price).tolist() == paths[totals.argmin()].tolist()


def test_a_new_recording_gets_the_states_that_made_it(data, result, new, labels, tmp_path):
    assert (labels == TRUTH).mean() > 0.98
    assert (labels.name, labels.dims) == ("state", ("time",))
    xr.testing.assert_identical(labels["time"], new["time"])
    xr.testing.assert_identical(result.breaks.classify(new, result.breaks.states(data)), labels)
    assert (result.breaks.classify(new) % 3 == labels).mean() > 0.99

    result.drop_vars("residual_autocorrelation").to_netcdf(tmp_path / "result.nc")
    with xr.open_dataset(tmp_path / "result.nc", chunks={}) as stored:
        assert (stored.breaks.classify(new, [0, 1, 2, 0]) == labels).mean() > 0.99


def test_the_penalty_sets_the_number_of_switches_and_a_state_can_be_left_out(result, new):
    counts = [
        np.count_nonzero(result.breaks.classify(new, penalty=one).diff("time"))
        for one in (0, 1, 99)
    ]
    assert counts[0] > 100
    assert counts[1:] == [5, 0]
    assert set(result.breaks.classify(new, [7, -1, 3, 7]).values) == {3, 7}


def test_states_that_differ_a_little_in_noise_alone_are_told_apart():
    noise = np.random.default_rng(0).normal(size=(2, 2000, 8))
    truth = np.arange(2000) // 500 % 2
    first, second = (
        xr.DataArray(one, dims=("time", "channel")) for one in noise * (1 + truth / 4)[:, None]
    )
    found = first.breaks.fit([500, 1000, 1500]).breaks.classify(second, [0, 1, 0, 1])
    assert (found == truth).mean() > 0.97


def test_only_samples_without_any_channel_have_no_label(result, new):
    new = new.where(np.random.default_rng(0).random(new.shape) > 0.05)
    new[130:160] = new[300:, 3] = np.nan
    new[40, 1], new[440, 0] = np.inf, 1e4
    found = result.breaks.classify(new, [0, 1, 2, 0])
    is_there = new.notnull().any("channel")
    np.testing.assert_array_equal(found >= 0, is_there)
    assert (found == TRUTH)[is_there].mean() > 0.93

    with pytest.warns(UserWarning, match="no channel there has all the values"):
        assert (result.breaks.classify(new.where(new["time"] % 2 == 0)) == -1).all()


def test_channels_are_matched_by_name_in_any_layout(result, new, labels):
    for other in (new[:, ::-1].T, new.to_dataset("channel"), new.rename(channel="sensor")):
        xr.testing.assert_identical(result.breaks.classify(other, [0, 1, 2, 0]), labels)
    xr.testing.assert_allclose(
        result.breaks.residuals(new[:, ::-1], 1), result.breaks.residuals(new, 1)[:, ::-1]
    )


@pytest.mark.parametrize("method", ["classify", "residuals"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new[:, :3], r"lacks the result's channel\(s\) 'd'. Pass a recording of the"),
        (lambda new: new.assign_coords(channel=list("abce")), "has no channel 'e'"),
        (lambda new: new.rename(time="t"), "no dimension 'time'"),
        (lambda new: new[::-1], "not sorted"),
        (lambda new: new[:1], "needs more than"),
    ],
)
def test_a_recording_that_the_models_cannot_apply_to_is_refused(
    result, new, method, change, message
):
    with pytest.raises(ValueError, match=message):
        getattr(result.breaks, method)(change(new), None if method == "classify" else 0)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"states": [0, 1]}, ValueError),
        ({"states": list("abca")}, TypeError),
        ({"penalty": -1}, ValueError),
    ],
)
def test_bad_states_and_penalties_are_refused(result, new, options, error):
    with pytest.raises(error, match=next(iter(options))):
        result.breaks.classify(new, **options)


@pytest.mark.parametrize("kind", [float, "m8[s]", "M8[s]"])
def test_another_sampling_rate_is_warned_of(data, new, kind):
    result = data.assign_coords(time=np.arange(1200).astype(kind)).breaks.fit([300])
    assert result.breaks.classify(new.assign_coords(time=(900 + np.arange(600)).astype(kind))).size
    with pytest.warns(UserWarning, match="2 times as far apart"):
        result.breaks.classify(new.assign_coords(time=(2 * np.arange(600)).astype(kind)))


def test_batches_are_paired_by_label_and_otherwise_every_model_meets_every_recording(
    data, result, new
):
    both = xr.concat([new, -new, new * np.nan], pd.Index(list("xyz"), name="night"))
    found = result.breaks.classify(both)
    xr.testing.assert_equal(found.sel(night="y", drop=True), result.breaks.classify(-new))
    assert (found.sel(night="z") == -1).all()

    breaks = xr.DataArray(
        [[300, 600, 900], [600, -1, -1], [5, 9, -1]], dims=("night", "breakpoint")
    )
    own = xr.concat([data, -data, data * np.nan], both["night"]).breaks.fit(breaks)
    paired = own.breaks.classify(both[[1, 0]].chunk(night=1))
    xr.testing.assert_equal(paired.sel(night="x"), found.sel(night="x"))
    crossed = own.breaks.classify(new)
    xr.testing.assert_equal(crossed.sel(night="x"), found.sel(night="x"))
    assert (crossed.sel(night="z") == -1).all()

    last = own.breaks.residuals(new.chunk(time=200), segment=-1)
    xr.testing.assert_allclose(last.sel(night="x", drop=True), result.breaks.residuals(new, 3))
    assert own.breaks.forecast(both, 2, segment=3).notnull().all(
        ["step", "channel"]
    ).values.tolist() == [True, False, False]


def test_a_long_lazy_recording_is_labelled_tile_by_tile(result, new, labels, monkeypatch):
    monkeypatch.setattr(classification, "TILE", 170)
    monkeypatch.setattr(classification, "OVERLAP", 60)
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = result.breaks.classify(new.chunk(time=37, channel=3), [0, 1, 2, 0])
    assert lazy.chunks == ((150,) * 4,)
    xr.testing.assert_identical(lazy.compute(), labels)
    xr.testing.assert_identical(result.breaks.classify(new, [0, 1, 2, 0]), labels)


def test_drivers_and_the_offsets_of_pooled_trials_are_allowed_for(data, new):
    light = xr.DataArray(np.random.default_rng(0).normal(size=1200), dims="time", name="light")
    result = (data + 30 * light).breaks.fit([300, 600, 900], exog=light, lags=1)
    with pytest.raises(ValueError, match="Pass them as exog="):
        result.breaks.classify(new)
    lit = (data + 30 * light)[:500]
    expected = result.breaks.residuals(data + 30 * light, exog=light)[1:300]
    xr.testing.assert_allclose(result.breaks.residuals(lit, 0, exog=light[:500])[1:300], expected)
    holed = light[:500].where(np.arange(500) != 7)
    assert np.flatnonzero(result.breaks.classify(lit, exog=holed) < 0).tolist() == [7]

    trials = xr.concat([data, simulated([0, 1, 2, 0], 1200, seed=2) + 50], "trial")
    pooled = trials.breaks.fit([300, 600, 900], pool="trial")
    found = pooled.breaks.classify(xr.concat([new - 80, new], "trial"), [0, 1, 2, 0])
    assert ((found == TRUTH).mean("time") > 0.95).all()


def test_residuals_and_forecasts_are_those_of_the_segments_equations(data, new):
    result = data.breaks.fit([300, 600, 900], lags=2)
    matrices, intercept = (result[name].values[1] for name in ("coefficients", "intercept"))
    values = new.values
    expected = values[2:] - intercept - values[1:-1] @ matrices[0].T - values[:-2] @ matrices[1].T
    for given in (new, new.chunk(time=250)):
        errors = result.breaks.residuals(given, segment=1)
        np.testing.assert_allclose(errors[2:], expected)
        assert errors[:2].isnull().all()

    padded = new.where(new["time"] < 550)
    future = result.breaks.forecast(padded, 4, segment=-3)
    np.testing.assert_allclose(future, statsmodels_forecast(values[:550], matrices, intercept, 4))
    assert future["time"].values.tolist() == [550, 551, 552, 553]
    with pytest.raises(ValueError, match="no segment 4"):
        result.breaks.forecast(new, 1, segment=4)


@pytest.mark.parametrize(
    "change", [lambda data: simulated([1, 1, 0, 2], 1200, 3), lambda data: 5 + (data - 5) / 3]
)
def test_states_refuses_another_recording_with_the_same_times(data, result, change):
    with pytest.raises(ValueError, match=r"do not fit the result.*classify"):
        result.breaks.states(change(data))


def test_states_accepts_its_own_recording_with_spikes_and_gaps(data):
    rng = np.random.default_rng(0)
    messy = data + 40 * data.std("time").values * (rng.random(data.shape) < 0.02)
    messy = messy.where(rng.random(data.shape) > 0.1)
    assert (messy.breaks.fit([300, 600, 900]).breaks.states(messy) >= 0).all()


def test_states_accepts_its_own_recording_with_a_channel_that_is_off_in_one_segment(data):
    data = data.copy()
    data[300:600, 2] = 0
    result = data.breaks.fit([300, 600, 900], tuning={"radius": 5})
    result["noise_covariance"][1, 2, 2], result["intercept"][1, 2] = 1e-32, 1e-14  # by rounding
    assert (result.breaks.states(data) >= 0).all()


def test_states_accepts_a_selection_of_its_channels_or_trials(data, result):
    some = result.sel(target=["a", "c"], source=["a", "c"])
    assert (some.breaks.states(data.sel(channel=["a", "c"])) >= 0).all()
    trials = xr.concat([data, 1.8 * simulated([0, 1, 2, 0], 1200, seed=2)], "trial")
    pooled = trials.breaks.fit([300, 600, 900], pool="trial")
    assert pooled.breaks.states(trials[1:]).values.tolist() == [0, 1, 2, 0]
