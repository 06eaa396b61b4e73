"""The fused lasso on the coefficients, with lambda1 by cross-validation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..limits import CV_STEPS, fused_block
from ..outcomes import Curve, best_on_grid
from ..recording.series import Scaling, Series
from ..settings import Map, Settings
from .fused_problem import Effort, FusedProblem

_EXACT = Effort(share=1e-4, least_lambda1=1e-6)
_ROUGH = Effort(share=5e-2, least_lambda1=0.02)  # enough to rank the grid, and to see large moves
# Many collinear channels take thousands of sweeps, for candidates that hardly ever matter. So the
# default stops after this work, in sweeps times predictors squared. Few channels need no more.
_SWEEP_WORK, _FEWEST_SWEEPS = 30_000, 3
_SAMPLED_LINKS = {"adaptive": 100, "paper": 40_000}  # possible ones, among the targets in a sample
_FEWEST_TARGETS = 5
_MOST_PREDICTORS = 32

_HELD_OUT_EVERY = 10
_MOST_HELD_OUT = 2000
_GRID = np.geomspace(1.4, 0.12, CV_STEPS)
_FIRST_PIECE = 5
_WORTHWHILE_FALL = 0.002  # of the error in one step; with less, the curve has levelled off


@dataclass(frozen=True, kw_only=True)
class FusedFit:
    """Coefficients that move from one block to the next. Every field starts with the recording."""

    starts: np.ndarray  # (block,) positions
    moves: np.ndarray  # (block,) the summed squares of the moves into each
    lambda1: np.ndarray
    cv: list[Curve]
    converged: np.ndarray
    paths: np.ndarray  # (target, predictor, block), or no target at all

    def path_at(self, recording: int, scaling: Scaling, n_positions: int) -> np.ndarray:
        """The input's (time, lag, target, source)."""
        block = np.searchsorted(self.starts[recording, 1:], np.arange(n_positions), "right")
        return scaling.in_input_units(np.moveaxis(self.paths[recording], -1, 0), recording)[block]


def fit_fused_lasso(
    series: Series, lags: int, noise: np.ndarray, settings: Settings, run: Map, *, keep_path: bool
) -> FusedFit:
    """Solve at the given lambda1, or at the best for each recording's variance of `noise`.

    The default gives this a bounded share of the work: few lags, a sample of the targets, and few
    sweeps. Only the path that a user asks for is solved in full.
    """
    block = fused_block(series.n_samples, series.n_channels, lags, settings)
    inner = np.arange(block, series.n_samples, block)
    starts = np.concatenate([[0], inner[inner > lags]])  # the first block needs a row
    edges = np.append(starts, series.n_samples) * series.n_trials
    series, tuning = replace(series, exog=series.exog[:, :0].copy()), settings.tuning
    is_paper = settings.method == "paper"
    few = lags if is_paper else max(1, min(lags, _MOST_PREDICTORS // series.n_channels))
    problem = FusedProblem.of(series, few, edges, tuning.lambda2 or 0.0)
    every = np.tile(np.arange(series.n_channels), (len(noise), 1))
    sample = _sample_of_targets(series, every, _SAMPLED_LINKS[settings.method] // problem.width)
    bounded = _ROUGH._replace(n_sweeps=max(_SWEEP_WORK // problem.width**2, _FEWEST_SWEEPS))

    if tuning.lambda1 is None:
        grid, effort = _grid(series, problem, noise), _ROUGH if is_paper else bounded
        errors, converged = _cross_validate(problem, sample, grid, effort, settings.seed, run)
        lambda1 = best_on_grid(grid, errors)
        cv = Curve.of_rows(grid, errors)
    else:
        lambda1, converged = np.full(len(noise), tuning.lambda1), np.ones(len(noise), dtype=bool)
        cv = [Curve.empty()] * len(noise)

    targets, effort = (every, _EXACT) if is_paper else (sample, bounded)
    solution = exact = problem.solve(targets, lambda1[:, None], effort, run)
    if keep_path:
        if few < lags:
            problem = FusedProblem.of(series, lags, edges, problem.lambda2)
        exact = problem.solve(every, lambda1[:, None], _EXACT, run, keep_paths=True)
    return FusedFit(
        starts=series.position[:, starts],
        moves=solution.moves * (solution.moves > 1e-18),
        lambda1=lambda1,
        cv=cv,
        converged=converged & exact.converged,
        paths=exact.paths,
    )


def _sample_of_targets(series: Series, every: np.ndarray, count: int) -> np.ndarray:
    """About `count` (recording, target), whatever the order of the channels."""
    if count >= series.n_channels:
        return every
    by_memory = np.argsort(np.vecdot(series.values[..., 1:], series.values[..., :-1]))
    return np.sort(by_memory[:, :: math.ceil(series.n_channels / max(count, _FEWEST_TARGETS))])


def _grid(series: Series, problem: FusedProblem, noise: np.ndarray) -> np.ndarray:
    """The (recording, step) lambda1 around the largest gradient that `noise` gives by chance."""
    # The predictors' size enters a gradient too. It is 1 once they are standardised.
    size = 1.0 if series.scaling.centered else np.sqrt(np.mean(series.values**2, axis=(1, 2)))
    by_chance = np.sqrt(4 * np.log(problem.width + 2) / problem.fitted.sum(axis=1))
    return np.outer(np.sqrt(noise) * size * by_chance, _GRID)


def _cross_validate(
    problem: FusedProblem,
    targets: np.ndarray,
    grid: np.ndarray,
    effort: Effort,
    seed: int,
    run: Map,
) -> tuple[np.ndarray, np.ndarray]:
    """The (recording, step) errors on held-out rows, infinite if not tried, and who converged."""
    problem = problem.holding_out(_held_out(problem.fitted, seed))
    first = problem.solve(targets, grid[:, :_FIRST_PIECE], effort, run, fewest_tasks=2)
    errors, converged = np.full(grid.shape, np.inf), first.converged
    errors[:, :_FIRST_PIECE] = first.errors
    # A small lambda1 is by far the dearest, so it is tried only while the error still falls.
    still_falls = first.errors[:, -1] <= (1 - _WORTHWHILE_FALL) * first.errors[:, :-1].min(axis=1)
    if still_falls.any():
        rest = problem.solve(targets, grid[:, _FIRST_PIECE:], effort, run)
        errors[still_falls, _FIRST_PIECE:] = rest.errors[still_falls]
        converged = converged & (rest.converged | ~still_falls)
    return errors / (problem.held_out.sum(axis=1, keepdims=True) * targets.shape[1]), converged


def _held_out(usable: np.ndarray, seed: int) -> np.ndarray:
    """Equally spaced ones among the `usable` (recording, row)."""
    n_usable = usable.sum(axis=1)
    spacing = np.maximum(np.minimum(_HELD_OUT_EVERY, n_usable // 3), n_usable // _MOST_HELD_OUT)
    offsets = {one: np.random.default_rng(seed).integers(one) for one in set(spacing.tolist())}
    offset = np.array([offsets[one] for one in spacing.tolist()])
    return usable & ((usable.cumsum(axis=1) - 1) % spacing[:, None] == offset[:, None])
