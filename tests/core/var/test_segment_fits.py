"""Cross-products and the fits made from them, against explicit regressions."""

import numpy as np
import pytest
import xarray as xr
from sklearn.linear_model import Lasso
from statsmodels.api import OLS, add_constant
from statsmodels.tsa.api import VAR

import xbreaks
from xbreaks._core.data.stack import excerpt_series
from xbreaks._core.model import model_of
from xbreaks._core.settings import Settings, serial_map
from xbreaks._core.solvers.lasso import MAX_SWEEPS
from xbreaks._core.var.paper.design import build_design, cross_products, lasso_costs
from xbreaks._core.var.paper.method import SparseFitter


def lagged(values, lags):
    return np.hstack([values[lags - lag : -lag] for lag in range(1, lags + 1)]), values[lags:]


def design_of(values, lags):
    stack = model_of(Settings(lags=lags, method="paper")).open(values[None, None], serial_map).stack
    series = excerpt_series(stack)
    return series.values[0].T, build_design(series, lags)


@pytest.fixture(scope="module")
def data():
    return xbreaks.simulate("paper1", seed=1)["data"][:, :6]


@pytest.mark.parametrize(("start", "stop"), [(2, 300), (17, 19), (33, 211), (40, 80), (5, 5)])
def test_cross_products_of_any_range(data, start, stop):
    values, design = design_of(data.values, 2)
    predictors, targets = (part[start - 2 : stop - 2] for part in lagged(values, 2))
    rows = np.column_stack([np.ones(stop - start), predictors, targets])
    expected = np.column_stack([rows.T @ rows[:, :13], (rows**2).sum(axis=0)])
    np.testing.assert_allclose(cross_products(design, start, stop), expected, atol=1e-9)


def test_forward_selection_is_least_squares_on_each_targets_own_rows(data):
    holed = data.values.copy()
    holed[np.random.default_rng(0).random(holed.shape) < 0.1] = np.nan
    values, design = design_of(holed, 1)
    fits = SparseFitter.plain(design).models([(101, 200)])
    for target, model in enumerate(fits.coefficients[0]):
        rows = 101 + np.flatnonzero(np.isfinite(holed[101:200, target]))
        expected = OLS(values[rows, target], add_constant(values[rows - 1])[:, model != 0]).fit()
        np.testing.assert_allclose(model[model != 0], expected.params, atol=1e-8)
        assert fits.rss[0, target] == pytest.approx(expected.ssr)
    assert np.diag(fits.coefficients[0, :, 2:]).all()


def test_the_papers_segment_cost_is_the_lasso_objective(data):
    values, design = design_of(data.values, 1)
    eta, ranges = 12.0, np.array([[1, 90], [120, 125], [30, 300]])
    costs, converged = lasso_costs(design, ranges, eta, MAX_SWEEPS)
    assert converged
    for cost, (start, stop) in zip(costs, ranges, strict=True):
        x, y = values[start - 1 : stop - 1], values[start:stop]
        lasso = Lasso(eta / 2 / len(y), tol=1e-10, max_iter=10**5).fit(x, y)
        expected = ((y - lasso.predict(x)) ** 2).sum(axis=0) + eta * np.abs(lasso.coef_).sum(axis=1)
        np.testing.assert_allclose(cost, expected, rtol=1e-4)


@pytest.mark.parametrize("lags", [1, 2])
def test_stage_three_of_the_paper_is_scikit_learns_lasso(data, lags):
    tuning = xbreaks.Tuning(rho=1e-3, radius=7, standardize=False)
    result = data.breaks.fit([100, 200], lags=lags, method="paper", tuning=tuning)
    spans = [(lags, 93), (107, 193), (207, 300)]
    np.testing.assert_array_equal(result["fit_stop"], [93, 193, 300])
    n_total = sum(stop - start for start, stop in spans)
    for found, (start, stop) in zip(result["coefficients"].values, spans, strict=True):
        x, y = lagged(data.values[start - lags : stop], lags)
        alpha = tuning.rho * n_total / 2 / len(y)
        lasso = Lasso(alpha, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(x, y)
        np.testing.assert_allclose(np.hstack(found), lasso.coef_, atol=1e-5)
    assert not result["intercept"].any()


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_with_no_penalty_the_model_is_statsmodels_var(data, method):
    shifted = data[:100] * np.geomspace(1e-3, 1e3, 6) + 5
    result = shifted.breaks.fit([], lags=2, method=method, tuning=xbreaks.Tuning(rho=0))
    result, expected = result.isel(segment=0), VAR(shifted.values).fit(2)
    np.testing.assert_allclose(result["coefficients"], expected.coefs, rtol=2e-3)
    np.testing.assert_allclose(result["intercept"], expected.intercept, rtol=2e-3)
    np.testing.assert_allclose(result["noise_covariance"], expected.sigma_u, rtol=1e-4)
    assert result["spectral_radius"] == pytest.approx(1 / np.abs(expected.roots).min(), rel=1e-4)


def test_every_link_of_the_default_reaches_rho(data):
    result = data[:100].breaks.fit([]).isel(segment=0, lag=0)
    x, y = lagged(data.values[:100], 1)
    for target, links in enumerate(result["coefficients"].values):
        if links.any():
            expected = OLS(y[:, target], add_constant(x[:, links != 0])).fit()
            np.testing.assert_allclose(links[links != 0], expected.params[1:], rtol=1e-6)
            assert np.abs(expected.tvalues[1:]).min() >= result["rho"]
    assert np.diag(result["coefficients"], 1).all()


def test_the_paper_finds_a_clear_break_in_few_channels():
    for p in (1, 2, 5):
        flip = [[0.7 * np.eye(p)], [-0.7 * np.eye(p)]]
        truth = xbreaks.simulate(coefficients=flip, breaks=[140], n_samples=300, seed=0)
        found = truth["data"].breaks.detect(method="paper")["break_index"]
        np.testing.assert_allclose(found, [140], atol=8)


def test_short_segments_that_the_caller_asks_for_get_finite_models():
    values = xr.DataArray(np.random.default_rng(0).standard_normal((40, 3)), dims=("time", "x"))
    for method in ("adaptive", "paper"):
        result = values.breaks.fit([1, 2, 20, 39], method=method)
        assert np.isfinite(
            result[["coefficients", "intercept", "noise_covariance"]].to_dataarray()
        ).all()
        assert (result["fit_start"] < result["fit_stop"]).all()
