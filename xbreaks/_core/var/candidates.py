"""Stage one of a VAR: the fused lasso on its coefficients, with lambda1 by cross-validation.

The objective is that of Safikhani and Shojaie, as on the method page. It is a problem of its own
for each target.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import portions
from ..data.moments import Lagged
from ..data.samples import in_tasks
from ..data.series import Series
from ..data.stack import Stack
from ..kernel import lean_kernel
from ..outcomes import Curve, Fields, best_on_grid, statuses
from ..settings import Map, Settings
from ..solvers import fused_lasso
from ..solvers.fused_lasso import Workspace, solve_fused
from . import sizes

# Many collinear channels take thousands of sweeps, for candidates that hardly ever matter. So a
# rough solution stops after this work, in sweeps times predictors squared, which is enough
# for few channels.
_MAX_SWEEP_WORK, _MIN_SWEEPS = 30_000, 3
_MAX_ROUGH_PREDICTORS = 32  # channels times lags in a rough solution, which has one lag at least
# The possible links of the targets that are sampled, for a rough solution and for an exact one.
_ROUGH_LINKS, _EXACT_LINKS = 100, 40_000
_MIN_TARGETS = 5  # in such a sample

_HELD_OUT_EVERY = 10  # rows, of which cross-validation holds out one
_MAX_HELD_OUT = 2000  # rows
_GRID = np.geomspace(1.4, 0.12, sizes.CV_STEPS)  # lambda1, over the largest gradient of noise
_FIRST_STEPS = 5  # of that grid, which are always tried
_MIN_FALL = 0.002  # the share of the error in one step; with less, the curve has levelled off


class StoppingRule(NamedTuple):
    """When the solver stops: once no optimality condition is off by more than a tolerance."""

    share: float  # the tolerance, as a share of lambda1
    # Where lambda1 is next to nothing, as under a steep trend, the data give the scale.
    min_lambda1: float  # as a share of the gradient at zero
    n_sweeps: int | None = None  # or after so many sweeps, which then is no failure


_EXACT = StoppingRule(share=1e-4, min_lambda1=1e-6)
# Enough to rank the grid, and to see large moves.
_ROUGH = StoppingRule(share=5e-2, min_lambda1=0.02)


@dataclass(frozen=True, kw_only=True)
class FusedFit:
    """Coefficients that move from one block to the next. Every array starts with the recording."""

    starts: np.ndarray  # (block,) positions
    moves: np.ndarray  # (block,) the summed squares of the moves into each
    lambda1: np.ndarray
    lambda2: float
    cv: list[Curve]
    converged: np.ndarray
    paths: np.ndarray  # (target, predictor, block), or no target at all

    def edges(self, stack: Stack) -> np.ndarray:
        """The (recording, block) first samples."""
        return stack.timeline.sample_at(self.starts, np.arange(len(self.starts))[:, None])

    def fields(self, stack: Stack) -> Fields:
        """Its fields of the result."""
        cv_lambda1, cv_error = zip(*self.cv, strict=True)
        fields: Fields = {
            "status": statuses(converged=self.converged),
            "lambda1": self.lambda1,
            "lambda2": [self.lambda2] * len(self.lambda1),
            "cv_lambda1": cv_lambda1,
            "cv_error": cv_error,
        }
        if self.paths.shape[1]:
            fields["path"] = [self._path(stack, one) for one in range(len(self.paths))]
        return fields

    def _path(self, stack: Stack, recording: int) -> np.ndarray:
        """The coefficients as the input's (time, lag, target, source)."""
        block = np.searchsorted(self.starts[recording, 1:], np.arange(stack.n_positions), "right")
        by_block = np.moveaxis(self.paths[recording], -1, 0)
        return stack.scaling.in_input_units(by_block, recording)[block]


def fit_fused_lasso(
    series: Series,
    lags: int,
    noise: np.ndarray,
    settings: Settings,
    run: Map,
    *,
    exact: bool,
    keep_path: bool,
) -> FusedFit:
    """Solve at the given lambda1, or at the best for each recording's variance of `noise`.

    Unless it is `exact`, as in the paper, the work is bounded: few blocks and lags, a sample of the
    targets, and few sweeps. The path that a user asks for is always solved in full.
    """
    max_blocks = sizes.MAX_PAPER_BLOCKS if exact else sizes.MAX_DEFAULT_BLOCKS
    block = sizes.fused_block(series.n_samples, series.n_channels, lags, settings, max_blocks)
    inner = np.arange(block, series.n_samples, block)
    starts = np.concatenate([[0], inner[inner > lags]])  # the first block needs a row
    edges = np.append(starts, series.n_samples) * series.n_trials
    tuning = settings.tuning
    series = replace(series, exog=series.exog[:, :0].copy())
    n_lags = lags if exact else max(1, min(lags, _MAX_ROUGH_PREDICTORS // series.n_channels))
    problem = FusedProblem.of(series, n_lags, edges, tuning.lambda2 or 0.0)
    every = np.tile(np.arange(series.n_channels), (len(noise), 1))
    n_sampled = (_EXACT_LINKS if exact else _ROUGH_LINKS) // problem.width
    sample = _sample_of_targets(series, every, n_sampled)
    bounded = _ROUGH._replace(n_sweeps=max(_MAX_SWEEP_WORK // problem.width**2, _MIN_SWEEPS))

    if tuning.lambda1 is None:
        grid = _lambda1_grid(series, problem, noise)
        rule = _ROUGH if exact else bounded
        errors, converged = _cross_validate(problem, sample, grid, rule, settings.seed, run)
        lambda1 = best_on_grid(grid, errors)
        cv = Curve.of_rows(grid, errors)
    else:
        lambda1, converged = np.full(len(noise), tuning.lambda1), np.ones(len(noise), dtype=bool)
        cv = [Curve.empty()] * len(noise)

    targets, rule = (every, _EXACT) if exact else (sample, bounded)
    solution = fullest = problem.solve(targets, lambda1[:, None], rule, run)
    if keep_path:
        if n_lags < lags:
            problem = FusedProblem.of(series, lags, edges, problem.lambda2)
        fullest = problem.solve(every, lambda1[:, None], _EXACT, run, keep_paths=True)
    return FusedFit(
        starts=series.position[:, starts],
        moves=solution.moves * (solution.moves > 1e-18),
        lambda1=lambda1,
        lambda2=problem.lambda2,
        cv=cv,
        converged=converged & fullest.converged,
        paths=fullest.paths,
    )


def _sample_of_targets(series: Series, every: np.ndarray, count: int) -> np.ndarray:
    """About `count` (recording, target), whatever the order of the channels."""
    if count >= series.n_channels:
        return every
    by_autocovariance = np.argsort(np.vecdot(series.values[..., 1:], series.values[..., :-1]))
    return np.sort(by_autocovariance[:, :: math.ceil(series.n_channels / max(count, _MIN_TARGETS))])


def _lambda1_grid(series: Series, problem: FusedProblem, noise: np.ndarray) -> np.ndarray:
    """The (recording, step) lambda1 around the largest gradient that `noise` gives by chance."""
    # The predictors' size enters a gradient too. It is 1 once they are standardised.
    size = 1.0 if series.scaling.centered else np.sqrt(np.mean(series.values**2, axis=(1, 2)))
    by_chance = np.sqrt(4 * np.log(problem.width + 2) / problem.fitted.sum(axis=1))
    return np.outer(np.sqrt(noise) * size * by_chance, _GRID)


def _cross_validate(
    problem: FusedProblem,
    targets: np.ndarray,
    grid: np.ndarray,
    rule: StoppingRule,
    seed: int,
    run: Map,
) -> tuple[np.ndarray, np.ndarray]:
    """Hold-out validation along the (recording, step) `grid` of lambda1.

    Returns the mean squared errors, which are infinite at a step that was not tried, and whether
    each recording converged.
    """
    problem = problem.holding_out(_held_out(problem.fitted, seed))
    first = problem.solve(targets, grid[:, :_FIRST_STEPS], rule, run, min_tasks=2)
    errors, converged = np.full(grid.shape, np.inf), first.converged
    errors[:, :_FIRST_STEPS] = first.errors
    # A small lambda1 is by far the dearest, so it is tried only while the error still falls.
    still_falls = first.errors[:, -1] <= (1 - _MIN_FALL) * first.errors[:, :-1].min(axis=1)
    if still_falls.any():
        rest = problem.solve(targets, grid[:, _FIRST_STEPS:], rule, run)
        errors[still_falls, _FIRST_STEPS:] = rest.errors[still_falls]
        converged = converged & (rest.converged | ~still_falls)
    return errors / (problem.held_out.sum(axis=1, keepdims=True) * targets.shape[1]), converged


def _held_out(usable: np.ndarray, seed: int) -> np.ndarray:
    """Equally spaced ones among the `usable` (recording, row)."""
    n_usable = usable.sum(axis=1)
    spacing = np.maximum(np.minimum(_HELD_OUT_EVERY, n_usable // 3), n_usable // _MAX_HELD_OUT)
    offsets = {one: np.random.default_rng(seed).integers(one) for one in set(spacing.tolist())}
    offset = np.array([offsets[one] for one in spacing.tolist()])
    return usable & ((usable.cumsum(axis=1) - 1) % spacing[:, None] == offset[:, None])


class Solution(NamedTuple):
    """Of some targets. Every array starts with the recording."""

    moves: np.ndarray  # (block,) the summed squares of the moves at the last lambda1
    errors: np.ndarray  # (lambda1,) the summed squares on the held-out rows
    converged: np.ndarray
    paths: np.ndarray  # (target, predictor, block), or no target at all


@dataclass(frozen=True)
class FusedProblem:
    """A regression on the lags, with coefficients that move at `edges` alone."""

    lagged: Lagged
    known: np.ndarray  # (recording, target, row)
    fitted: np.ndarray  # (recording, row)
    held_out: np.ndarray  # (recording, row)
    edges: np.ndarray  # the blocks' first rows, and the end
    lambda2: float
    n_rows: np.ndarray  # (recording, block) that have their lags
    products: np.ndarray  # (recording, variable, predictor, block) of the rows that are fitted

    @classmethod
    def of(cls, series: Series, lags: int, edges: np.ndarray, lambda2: float) -> FusedProblem:
        lagged, usable = Lagged.of(series, lags), series.has_history(lags)
        n_rows = np.add.reduceat(usable, edges[:-1], axis=1, dtype=float)
        shape = (len(usable), lagged.n_variables - 1, series.n_channels * lags, len(edges) - 1)
        products = _updated_products(np.zeros(shape), 1, lagged, usable, edges)
        return cls(lagged, series.known, usable, usable & False, edges, lambda2, n_rows, products)

    @property
    def width(self) -> int:
        """The number of predictors."""
        return self.products.shape[2]

    def holding_out(self, rows: np.ndarray) -> FusedProblem:
        """The same, with some (recording, row) kept for measuring the errors."""
        products = _updated_products(self.products, -1, self.lagged, rows, self.edges)
        return replace(self, fitted=self.fitted & ~rows, held_out=rows, products=products)

    def solve(
        self,
        targets: np.ndarray,
        grid: np.ndarray,
        rule: StoppingRule,
        run: Map,
        *,
        min_tasks: int = 1,
        keep_paths: bool = False,
    ) -> Solution:
        """Solve for some (recording, target), along a (recording, step) `grid` of lambda1.

        The grid falls, so that each solution starts the next. A task takes some of the targets.
        """
        work_each = 100 * grid.shape[1] * len(self.edges) * self.width
        tasks = in_tasks(targets.T, work_each, fewest=min_tasks, most=4)
        found = run(partial(self._solve, grid, rule, keep_paths), tasks, "candidates")
        moves, errors, converged, paths = zip(*found, strict=True)
        return Solution(np.sum(moves, 0), np.sum(errors, 0), np.all(converged, 0), np.hstack(paths))

    def _solve(
        self, grid: np.ndarray, rule: StoppingRule, keep_paths: bool, targets: np.ndarray
    ) -> Solution:
        """One task of `solve`, whose `targets` are (target, recording). It solves each in turn."""
        (n_recordings, n_blocks), half_n = self.n_rows.shape, self.fitted.sum(axis=1)[:, None] / 2
        fusions, sparsity = half_n * grid, np.empty((n_recordings, 0))
        if self.lambda2:
            sparsity = half_n * self.lambda2 * self.n_rows
        limits = rule.share, rule.min_lambda1, rule.n_sweeps or fused_lasso.MAX_SWEEPS
        workspace, converged = Workspace.of(self.width, n_blocks), np.ones(n_recordings, dtype=bool)
        paths, errors = np.zeros((*targets.shape, self.width, n_blocks)), np.zeros(grid.shape)

        known = np.ascontiguousarray(self.known[np.arange(n_recordings), targets])
        each = zip(targets.copy(), self.fitted & ~known, self.held_out & known, paths, strict=True)
        for target, lacked, scored, path in each:
            products = self.products
            if lacked.any():
                products = _updated_products(products, -1, self.lagged, lacked, self.edges)
            _solve_along_grid(
                self.lagged, self.edges, products, target, fusions, sparsity, *limits, scored,
                workspace, path, errors, converged,
            )  # fmt: skip
        moves = np.zeros(self.n_rows.shape)
        moves[:, 1:] = sum((np.diff(paths) ** 2).sum(axis=2))
        kept = paths if keep_paths else paths[:0].copy()
        return Solution(moves, errors, converged | (rule.n_sweeps is not None), kept.swapaxes(0, 1))


def _updated_products(
    products: np.ndarray, sign: int, lagged: Lagged, rows: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """`products` plus `sign` times those of the marked (recording, row)."""
    products, width = products.copy(), products.shape[2]
    has_rows = np.logical_or.reduceat(rows, edges[:-1], axis=1)
    owner, block = np.divmod(np.flatnonzero(has_rows), len(edges) - 1)
    ranges = np.column_stack([edges[block], edges[block + 1]])
    for part in portions(len(ranges), 8 * lagged.n_variables**2):
        totals = lagged.products(rows, owner[part], ranges[part])
        products[owner[part], :, :, block[part]] += sign * totals[:, 1:, 1 : 1 + width]
    return products


@lean_kernel
def _solve_along_grid(
    lagged: Lagged,
    edges: np.ndarray,
    products: np.ndarray,
    targets: np.ndarray,
    fusions: np.ndarray,
    sparsity: np.ndarray,
    share: float,
    min_share: float,
    max_sweeps: int,
    scored: np.ndarray,
    workspace: Workspace,
    paths: np.ndarray,
    errors: np.ndarray,
    converged: np.ndarray,
) -> None:
    """Solve for one target of each recording at each step, by warm starts.

    Writes the last solution to the (recording, predictor, block) `paths`, and adds the squared
    errors on the (recording, row) that are `scored` to the (recording, step) `errors`.
    """
    _, width, n_blocks = paths.shape
    for recording in range(len(paths)):
        gram, path, values = products[recording], paths[recording], lagged.values[recording]
        cross, least = gram[width + targets[recording]], 0.0
        for k in range(width):
            gradient = 0.0
            for block in range(n_blocks):
                gradient += abs(cross[k, block])
            least = max(least, min_share * gradient)
        for step in range(fusions.shape[1]):
            fusion, kinks = fusions[recording, step], sparsity[recording]
            tolerance = share * max(fusion, least)
            if not solve_fused(gram, cross, fusion, kinks, tolerance, max_sweeps, workspace, path):
                converged[recording] = False
            for block in range(n_blocks):
                for row in range(edges[block], edges[block + 1]):
                    if not scored[recording, row]:
                        continue
                    error = values[targets[recording], row]
                    for k in range(width):
                        if path[k, block]:
                            earlier = row - (1 + k // len(values)) * lagged.n_trials
                            error -= path[k, block] * values[k % len(values), earlier]
                    errors[recording, step] += error * error
