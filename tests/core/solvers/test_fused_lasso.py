"""Stage one, against its optimality conditions and a general solver on the explicit design."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import linprog, minimize

import xbreaks
from xbreaks._core.solvers import fused_lasso
from xbreaks._core.solvers.fused_lasso import Workspace, _denoise_total_variation
from xbreaks._core.var import candidates


def recording(n, p, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((n, p))
    for t in range(1, n):
        values[t] += (0.7 if t < n // 2 else -0.7) * np.roll(values[t - 1], 1)
    return values


def stage_one(values, lags, **tuning):
    return xr.DataArray(values, dims=("time", "channel")).breaks.candidates(
        lags=lags,
        method="paper",
        tuning=xbreaks.Tuning(standardize=False, **tuning),
        return_path=True,
    )


def regression(values, found, lags, target):
    """One target's predictors, responses and (row, predictor) fitted path."""
    predictors = np.hstack([values[lags - lag : -lag] for lag in range(1, lags + 1)])
    path = found["path"].values[lags:, :, target].reshape(len(predictors), -1)
    return predictors, values[lags:, target], path


def jumps_of(path):
    return np.diff(path, axis=0, prepend=0)


@pytest.mark.parametrize(("n", "p", "lags"), [(60, 3, 1), (50, 2, 3), (16, 25, 1)])
@pytest.mark.parametrize("lambda1", [0.05, 0.4])
def test_the_path_meets_the_optimality_conditions(n, p, lags, lambda1):
    values = recording(n, p)
    found = stage_one(values, lags, lambda1=lambda1)
    moved = np.zeros(n - lags, dtype=bool)
    for target in range(p):
        predictors, response, path = regression(values, found, lags, target)
        residual = response - (predictors * path).sum(axis=1)
        pull = 2 / len(response) * np.cumsum((predictors * residual[:, None])[::-1], axis=0)[::-1]
        jumps = jumps_of(path)
        active = np.abs(jumps) > 1e-9
        assert np.abs(pull).max() <= lambda1 * (1 + 2e-4)
        np.testing.assert_allclose(pull[active], lambda1 * np.sign(jumps[active]), rtol=2e-4)
        moved |= active.any(axis=1)
    moves = lags + 1 + np.flatnonzero(moved[1:])
    assert len(moves)
    assert set(moves) == set(found["candidate_index"].values)


@pytest.mark.parametrize(("lags", "lambda2"), [(1, 0.0), (1, 0.02), (2, 0.01)])
def test_no_general_solver_finds_a_lower_objective(lags, lambda2):
    values, lambda1 = recording(14 + lags, 2), 0.15
    found = stage_one(values, lags, lambda1=lambda1, lambda2=lambda2)
    predictors, response, path = regression(values, found, lags, 0)
    n, width = predictors.shape
    summing = np.kron(np.tril(np.ones((n, n))), np.eye(width))
    design = (predictors.reshape(-1, 1) * summing).reshape(n, width, -1).sum(axis=1)
    size = n * width

    def objective(x):  # of the jumps, and bounds on the sizes of the jumps and of the path
        misfit = response - design @ x[:size]
        weights = np.repeat([0, lambda1, lambda2], size)
        gradient = weights + np.pad(-2 / n * design.T @ misfit, (0, 2 * size))
        return misfit @ misfit / n + weights @ x, gradient

    one, zero = np.eye(size), np.zeros((size, size))
    bounds = np.block(
        [[one, one, zero], [-one, one, zero], [summing, zero, one], [-summing, zero, one]]
    )
    general = minimize(
        objective,
        np.zeros(3 * size),
        jac=True,
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: bounds @ x, "jac": lambda x: bounds},
        options={"maxiter": 500, "ftol": 1e-11},
    )
    jumps = jumps_of(path).ravel()
    ours, _ = objective(np.concatenate([jumps, np.abs(jumps), np.abs(path).ravel()]))
    assert ours == pytest.approx(general.fun, rel=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_denoising_has_a_subgradient_of_zero(seed):
    rng = np.random.default_rng(seed)
    n, fusion = rng.integers(1, 25), rng.choice([0.0, 0.1, 1.0, 5.0])
    weight, pull = rng.chisquare(1, n) + 1e-6, 2 * rng.standard_normal(n)
    sparsity, path = rng.choice([0, 0.3, 2]) * rng.random(n), np.empty(n)
    _denoise_total_variation(
        weight,
        pull,
        fusion,
        sparsity if sparsity.any() else np.empty(0),
        path,
        Workspace.of(1, n).knots,
    )

    def signs(values):
        return [(-1, 1) if abs(value) < 1e-9 else (np.sign(value),) * 2 for value in values]

    differences = np.eye(n) - np.eye(n, k=-1)
    subgradients = np.hstack([fusion * differences.T, np.diag(sparsity)])
    feasible = linprog(
        np.zeros(2 * n),
        A_eq=subgradients,
        b_eq=pull - weight * path,
        bounds=signs(differences @ path) + signs(path),
    )
    assert feasible.success


def test_a_missing_target_is_left_out_for_that_channel_alone():
    values = recording(60, 3)
    holed = values.copy()
    holed[-1, 0] = np.nan  # the last sample is no one's predictor
    whole, found = (stage_one(v, 1, lambda1=0.1)["path"] for v in (values, holed))
    np.testing.assert_allclose(found[:, :, 1:], whole[:, :, 1:], atol=1e-9)
    shorter = stage_one(values[:-1], 1, lambda1=0.1 * 59 / 58)["path"]
    np.testing.assert_allclose(found[:-1, :, 0], shorter[:, :, 0], atol=2e-3)


def test_coefficients_move_at_block_edges_alone():
    found = stage_one(recording(100, 3), 1, lambda1=0.02, block_size=10)
    assert 50 in found["candidate_index"]
    assert not (found["candidate_index"] % 10).any()


def test_reaching_the_iteration_limit_is_reported(monkeypatch):
    monkeypatch.setattr(fused_lasso, "MAX_SWEEPS", 1)
    with pytest.warns(RuntimeWarning, match="iteration limit"):
        status = stage_one(recording(60, 3), 1, lambda1=0.05)["status"]
    assert status.attrs["flag_meanings"].split()[int(status)] == "not_converged"


def test_the_default_bounds_the_work_on_collinear_channels_but_not_that_on_the_path(monkeypatch):
    calls, along_grid = [], candidates._solve_along_grid

    def counted(*arguments):
        calls.append(arguments[8])  # the most sweeps, for one target
        along_grid(*arguments)

    monkeypatch.setattr(candidates, "_solve_along_grid", counted)
    rng = np.random.default_rng(0)
    values = rng.standard_normal((200, 60)) + 3 * rng.standard_normal((200, 1)).cumsum(axis=0)
    data = xr.DataArray(values, dims=("time", "channel"))
    assert data.breaks.candidates()["status"] == 0
    assert len(calls) <= 15
    assert max(calls) < 10
    data[:, :12].breaks.candidates(return_path=True)
    assert calls.count(fused_lasso.MAX_SWEEPS) == 12
