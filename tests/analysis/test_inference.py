"""Tests of links and of their changes."""

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.tsatools import lagmat

import xbreaks
from xbreaks._core.inference import rows


def simulated(coefficients, n_samples, seed=0, **model):
    return xbreaks.simulate(coefficients=coefficients, n_samples=n_samples, seed=seed, **model)[
        "data"
    ]


def regression(result, data, segment, target):
    """statsmodels' fit of one channel on a constant, all first lags and all second lags."""
    kept = slice(max(int(result["fit_start"][segment]), 2), int(result["fit_stop"][segment]))
    past = sm.add_constant(lagmat(data.values, 2))
    complete = data.where(data.notnull().all("channel"))
    return sm.OLS(complete.values[kept, target], past[kept], missing="drop").fit(cov_type="HC3")


@pytest.mark.parametrize("gaps", [[], [20, 21, 77, 200]])
def test_links_agree_with_statsmodels(result, data, gaps):
    data = data.copy()
    data[gaps, 1] = np.nan
    tests = result.breaks.test_links(data)
    for segment, target in np.ndindex(2, 4):
        fit, found = regression(result, data, segment, target), tests.isel(segment=segment)
        np.testing.assert_allclose(found["estimate"][:, target].values.ravel(), fit.params[1:])
        np.testing.assert_allclose(found["standard_error"][:, target].values.ravel(), fit.bse[1:])
    for p_value, q_value in zip(tests["p_value"].values, tests["q_value"].values, strict=True):
        np.testing.assert_allclose(
            q_value.ravel(), multipletests(p_value.ravel(), 0.05, "fdr_bh")[1]
        )


def test_p_values_of_a_long_segment_are_those_of_a_wald_test():
    data = simulated([[0.3 * np.eye(3), 0.02 * np.ones((3, 3))]], 6000)
    result = data.breaks.fit([], lags=2)
    found = result.breaks.test_links(data)["p_value"].values[0]
    for target, source in np.ndindex(3, 3):
        lags = np.eye(7)[[1 + source, 4 + source]]
        expected = regression(result, data, 0, target).wald_test(lags, scalar=True).pvalue
        assert found[target, source] == pytest.approx(expected, rel=0.01, abs=1e-3)


def test_a_change_is_the_later_link_less_the_earlier(result, data):
    links, changes = result.breaks.test_links(data), result.breaks.test_changes(data)
    np.testing.assert_allclose(changes["estimate"], np.diff(links["estimate"], axis=0))
    np.testing.assert_allclose(changes["standard_error"][0], np.hypot(*links["standard_error"]))
    changed = changes["q_value"][0].to_series().loc[lambda q: q < 1e-3]
    assert changed.index.tolist() == [("b", "a"), ("d", "c")]
    assert changes["estimate"].dims == ("breakpoint", "lag", "target", "source")


def test_any_two_segments_can_be_compared(data):
    methods = data.breaks.fit([75, 150], lags=2).breaks
    links, across = methods.test_links(data)["estimate"], methods.test_changes(data)
    found = methods.test_changes(data, between=(-1, 0))
    np.testing.assert_allclose(found["estimate"], [links[0] - links[2]])
    xr.testing.assert_identical(methods.test_changes(data, (1, 2)), across.isel(breakpoint=[1]))


def test_selected_breaks_keep_their_own_tests(data):
    result = data.breaks.fit([75, 150], lags=2)
    expected = result.breaks.test_changes(data).isel(breakpoint=[1])
    xr.testing.assert_identical(result.isel(breakpoint=[1]).breaks.test_changes(data), expected)


@pytest.mark.parametrize(
    ("between", "error", "message"),
    [
        (1, TypeError, "two segments"),
        ((0, 0.5), TypeError, "two segments"),
        ((0, 2), ValueError, "no segment 2"),
        ((1, -1), ValueError, "one segment twice"),
    ],
)
def test_between_must_name_two_segments(result, data, between, error, message):
    with pytest.raises(error, match=message):
        result.breaks.test_changes(data, between)


def test_a_recording_that_lacks_a_segment_gets_nan(study_result, study):
    found = study_result.breaks.test_changes(study, between=(0, -1))["p_value"]
    assert found.notnull().sum(["breakpoint", "target", "source"]).values.tolist() == [16, 0, 0]


@pytest.mark.parametrize("chunks", [None, -1])
def test_without_a_break_there_is_no_change_to_test(study, chunks):
    result = study[:1, :150].breaks.fit([], lags=2)
    tests = (result.chunk() if chunks else result).breaks.test_changes(study[:1, :150])
    assert tests["q_value"].values.shape == (1, 0, 4, 4)


def test_tests_do_not_depend_on_units_offsets_or_blocks(result, data, monkeypatch):
    expected = result.breaks.test_links(data)
    monkeypatch.setattr(
        rows, "_spans", lambda a, b, *_: ((t, min(t + 40, b)) for t in range(a, b, 40))
    )
    units = np.array([1e-9, 1, 1e6, 30])
    found = result.breaks.test_links((data + 1e5) * units)
    np.testing.assert_allclose(found["p_value"], expected["p_value"], rtol=1e-5)
    np.testing.assert_allclose(
        found["estimate"], expected["estimate"] * (units[:, None] / units), rtol=1e-5
    )


def test_unequal_lengths_and_noise_are_no_change():
    model = 0.5 * np.eye(10) + 0.05 * np.random.default_rng(0).normal(size=(10, 10))
    noise, p_values = [np.eye(10), 9 * np.eye(10)], []
    for seed in range(10):
        data = simulated([model] * 2, 1100, seed, breaks=[1000], noise_covariance=noise)
        p_values.append(data.breaks.fit([1000]).breaks.test_changes(data)["p_value"])
    assert 0.025 < np.mean(np.less(p_values, 0.05)) < 0.075


@pytest.mark.parametrize("lags", [1, 2])
def test_links_hold_with_more_predictors_than_samples(lags):
    model = np.zeros((1, lags, 70, 70))
    model[0, -1] = 0.7 * np.eye(70, k=1)
    shared = 0.5 ** np.abs(np.subtract.outer(np.arange(70), np.arange(70)))
    data = simulated(model, 65, noise_covariance=shared)
    tests, linked = data.breaks.fit([], lags=lags).breaks.test_links(data), model.any(axis=1)
    assert 0.02 < (tests["p_value"].values[~linked] < 0.05).mean() < 0.07
    assert (tests["q_value"].values[linked] < 0.05).mean() > 0.7
    covered = np.abs(tests["estimate"] - model) < 1.96 * tests["standard_error"]
    assert covered.values[model != 0].mean() > 0.85


def test_too_short_a_segment_gives_nan(data):
    methods = data.breaks.fit([150, 165], lags=2).breaks
    known = methods.test_links(data).notnull().any(["lag", "target", "source"]).to_dataarray()
    assert known.values.tolist() == [[True, False, True]] * 4
    assert methods.test_changes(data).to_dataarray().isnull().all()


@pytest.mark.parametrize("value", [np.nan, 7.0])
def test_a_channel_that_dies_is_left_out_on_both_sides(result, data, value):
    dying = data.copy()
    dying[148:, 0] = value
    changes = result.breaks.test_changes(dying)
    others = {"target": list("bcd"), "source": list("bcd")}
    expected = result.sel(others).breaks.test_changes(data[:, 1:])
    xr.testing.assert_allclose(changes.sel(others), expected)
    assert changes["p_value"].notnull().sum() == 9


def test_collinear_channels_give_nan_and_a_warning(data):
    wider = data.reindex(channel=list("abcde")).fillna(data[:, 2:].sum("channel"))
    with pytest.warns(UserWarning, match="exact combinations"):
        tests = wider.breaks.fit([150], lags=2).breaks.test_links(wider)
    assert tests["p_value"].isnull().all("target").values.tolist() == [[0, 0, 1, 1, 1]] * 2


def test_a_channel_without_noise_gets_no_p_values(data):
    wider = data[:150].reindex(channel=list("abcde")).fillna(data["time"][:150])
    with pytest.warns(UserWarning, match="unit root"):  # which a straight line has
        p_value = wider.breaks.fit([]).breaks.test_links(wider)["p_value"][0]
    assert p_value.isnull().all("source").values.tolist() == [0, 0, 0, 0, 1]


@pytest.mark.parametrize("method", ["test_links", "test_changes"])
def test_too_few_lags_give_one_warning_at_the_users_line(method):
    data = simulated([[0.2 * np.eye(3), 0.5 * np.eye(3)]], 800).expand_dims(run=2)
    result = data.breaks.fit([400], tuning=xbreaks.Tuning(radius=0))
    with pytest.warns(UserWarning, match="lags is too low") as caught:
        getattr(result.breaks, method)(data)
    assert [one.filename for one in caught] == [__file__]
    lazy = getattr(result.chunk().breaks, method)(data)
    with pytest.warns(UserWarning, match="lags is too low"):
        lazy.compute()
    assert getattr(data.breaks.fit([400], lags=2).breaks, method)(data)["p_value"].notnull().all()


def test_a_name_that_the_tests_need_is_refused(data):
    named = data.assign_coords(estimate=1.0)
    with pytest.raises(ValueError, match=r"rename\(estimate="):
        named.breaks.fit([]).breaks.test_links(named)


@pytest.mark.parametrize("name", ["test_links", "test_changes"])
def test_random_walks_get_a_warning(name):
    steps = xr.DataArray(np.random.default_rng(0).normal(size=(600, 3)), dims=("time", "channel"))
    getattr(steps.breaks.fit([300]).breaks, name)(steps)
    walks = steps.cumsum("time")
    with pytest.warns(UserWarning, match="near a unit root"):
        getattr(walks.breaks.fit([300]).breaks, name)(walks)
