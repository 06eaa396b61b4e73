"""A regression's standard errors and intervals, against statsmodels and by simulation."""

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import stats
from scipy.signal import lfilter

import xbreaks


def persistent(rng, shape, rho):
    noise = rng.standard_normal((*shape[:-1], shape[-1] + 100))
    values = lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[..., 100:]
    return xr.DataArray(values, {"time": np.arange(shape[-1])}, ("run", "time")[-len(shape) :])


def dense_design(x, edges, owners):
    """The design, and each (segment, term)'s column. `owners` tells which segments share a term."""
    time = x["time"].values
    segment = np.searchsorted(edges, time, "right") - 1
    since = time - np.array(edges)[segment] * (owners[0][1] > 0)
    terms = [time**0, since, np.cos(np.pi * time / 20), np.sin(np.pi * time / 20), x.values]
    keys = sorted({(term, owner) for term, own in enumerate(owners) for owner in own})
    columns = [terms[term] * (np.take(owners[term], segment) == owner) for term, owner in keys]
    places = [[keys.index((term, owner)) for owner in own] for term, own in enumerate(owners)]
    return np.column_stack(columns), np.transpose(places)


@pytest.mark.parametrize("fixed", [(), ("season", "x"), ("level",), ("trend",)])
def test_the_classical_tests_and_interval_are_those_of_statsmodels(fixed):
    rng = np.random.default_rng(0)
    x, edges = 5 + persistent(rng, (155,), 0.5).rename("x"), [0, 50, 110]
    data = (persistent(rng, (155,), 0) + x)[:150]
    data[[7, 8, 70]] = np.nan
    model = xbreaks.Regression(trend=True, season=40, harmonics=1, fixed=fixed, robust=False)
    result = data.breaks.fit(edges[1:], model=model, exog=x)
    names = ["level", "trend", "season", "season", "x"]
    owners = [[0, 0, 0] if name in fixed else [0, 1, 2] for name in names]
    design, places = dense_design(x, edges, owners)
    peer = sm.OLS(data.values, design[:150], missing="drop").fit()

    tests = result.breaks.test_terms(data, x).squeeze("target")
    np.testing.assert_array_equal(tests["estimate"], result["term_coefficients"][:, 0])
    np.testing.assert_allclose(tests["standard_error"], peer.bse[places])
    np.testing.assert_allclose(tests["p_value"], peer.pvalues[places], rtol=1e-6)
    np.testing.assert_allclose(
        tests["q_value"], stats.false_discovery_control(tests["p_value"], axis=1)
    )

    changes = result.breaks.test_changes(data, exog=x).squeeze("target")
    np.testing.assert_allclose(changes["estimate"][:, 0], result["break_magnitude"][:, 0])
    apart = result.breaks.test_changes(data, (0, -1), exog=x).squeeze()
    for first, found in ((1, changes.isel(breakpoint=1)), (0, apart)):
        rows = np.eye(design.shape[1])[places]
        rows[:, 0] += rows[:, 1] * (110 - result["trend_origin"].values[:, None])
        contrasts = rows[2] - rows[first]
        error = np.sqrt(np.diag(contrasts @ peer.cov_params() @ contrasts.T))
        np.testing.assert_allclose(found["estimate"], contrasts @ peer.params, atol=1e-9)
        np.testing.assert_allclose(found["standard_error"], np.where(error, error, np.nan))

    interval = result.breaks.forecast_interval(data, 5, 0.9, exog=x)
    bounds = peer.get_prediction(design[150:]).conf_int(obs=True, alpha=0.1)
    np.testing.assert_allclose(interval[["lower", "upper"]].to_dataarray().T, bounds)


def test_the_robust_errors_of_a_long_recording_are_near_newey_and_west():
    rng = np.random.default_rng(0)
    x = persistent(rng, (30_000,), 0.8).rename("x")
    data = persistent(rng, (30_000,), 0.7) * (1 + np.sin(x["time"] / 900) ** 2) + x
    model = xbreaks.Regression(trend=True, season=40, harmonics=1, fixed="x")
    tests = data.breaks.fit([14_000], model=model, exog=x).breaks.test_terms(data, x)
    design, places = dense_design(x, [0, 14_000], [[0, 1]] * 4 + [[0, 0]])
    peer = sm.OLS(data.values, design).fit(cov_type="HAC", cov_kwds={"maxlags": 60})
    np.testing.assert_allclose(tests["standard_error"][:, 0], peer.bse[places], rtol=0.2)


@pytest.mark.parametrize("rho", [0, 0.8])
def test_the_robust_tests_and_interval_cover_among_gaps_and_unequal_variance(rho):
    rng = np.random.default_rng(1)
    x = persistent(rng, (100, 205), 0.7).rename("x")
    noise = persistent(rng, (100, 205), rho) * np.where(np.arange(205) < 70, 3, 1)
    data = noise[:, :200].where((rng.random((100, 200)) > 0.2) | (np.arange(200) == 199))
    model = xbreaks.Regression(trend=True, season=12, harmonics=1, fixed="season")
    result = data.breaks.fit([100], model=model, exog=x, channel_dim=[])
    size = (result.breaks.test_terms(data, x)["p_value"] < 0.05).mean(["run", "segment", "target"])
    assert size.max() < 0.1
    assert size.mean() > 0.015
    interval, future = result.breaks.forecast_interval(data, 5, exog=x), noise.values[:, 200:]
    assert 0.91 < ((interval["lower"] < future) & (future < interval["upper"])).mean() < 0.99


def test_a_borrowed_season_and_a_dropped_driver_are_not_tested():
    rng = np.random.default_rng(2)
    x = persistent(rng, (300,), 0).rename("x")
    x[:100], x[100:200] = 0, 1
    data = persistent(rng, (300,), 0) + np.sin(x["time"] / 16) + x
    model = xbreaks.Regression(season=100, harmonics=1)
    result = data.breaks.fit([100, 200, 288], model=model, exog=x)
    error = result.breaks.test_terms(data, x)["standard_error"].squeeze("target")
    # Where the driver stays at 1, the level cannot be told from it either.
    assert np.argwhere(error.isnull().values).tolist() == [[0, 3], [1, 0], [1, 3]]
    np.testing.assert_allclose(error[2, 1:3], error[3, 1:3])
    last = result.breaks.test_changes(data, exog=x).isel(breakpoint=-1, target=0)
    assert last["p_value"].isnull().values.tolist() == [False, True, True, False]


def test_subjects_are_compared_by_student_and_welch():
    data = persistent(np.random.default_rng(3), (9, 60), 0)
    data = data.assign_coords(group=("run", list("aaaabbbbb"))).where(np.arange(9)[:, None] > 0)
    result = data.breaks.fit([30], model=xbreaks.Regression(), channel_dim=[])
    levels = result["term_coefficients"].values[1:]
    found = result.breaks.test_terms(data.chunk(run=4), across="run")
    np.testing.assert_allclose(found["p_value"], stats.ttest_1samp(levels, 0).pvalue)
    steps = np.diff(levels, axis=1)
    welch = stats.ttest_ind(steps[3:], steps[:3], equal_var=False)
    found = result.breaks.test_changes(data, across="run", groups="group")
    np.testing.assert_allclose(found["p_value"], welch.pvalue)
    np.testing.assert_allclose(found["estimate"] / found["standard_error"], welch.statistic)
