"""The fused lasso on the coefficients, with lambda1 by cross-validation.

The fused lasso of a stack, which is a problem of its own for each target.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import portions
from ..data.moments import Lagged
from ..data.samples import in_tasks
from ..data.series import Scaling, Series
from ..kernel import lean_kernel
from ..outcomes import Curve, best_on_grid
from ..settings import Map, Settings
from ..solvers import fused_lasso
from ..solvers.fused_lasso import Workspace, solve_fused
from .models import CV_STEPS, fused_block

# Many collinear channels take thousands of sweeps, for candidates that hardly ever matter. So the
# default stops after this work, in sweeps times predictors squared. Few channels need no more.
_SWEEP_WORK, _MIN_SWEEPS = 30_000, 3
_SAMPLED_LINKS = {"adaptive": 100, "paper": 40_000}  # possible ones, among the targets in a sample
_MIN_TARGETS = 5
_MAX_PREDICTORS = 32

_HELD_OUT_EVERY = 10
_MAX_HELD_OUT = 2000
_GRID = np.geomspace(1.4, 0.12, CV_STEPS)
_FIRST_PIECE = 5
_WORTHWHILE_FALL = 0.002  # of the error in one step; with less, the curve has levelled off


class Effort(NamedTuple):
    """When the solver stops: once no optimality condition is off by more than a tolerance."""

    share: float  # the tolerance, as a share of lambda1
    # Where lambda1 is next to nothing, as under a steep trend, the data give the scale.
    least_lambda1: float  # as a share of the gradient at zero
    n_sweeps: int | None = None  # or after so many sweeps, which then is no failure


_EXACT = Effort(share=1e-4, least_lambda1=1e-6)
_ROUGH = Effort(share=5e-2, least_lambda1=0.02)  # enough to rank the grid, and to see large moves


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
    few = lags if is_paper else max(1, min(lags, _MAX_PREDICTORS // series.n_channels))
    problem = FusedProblem.of(series, few, edges, tuning.lambda2 or 0.0)
    every = np.tile(np.arange(series.n_channels), (len(noise), 1))
    sample = _sample_of_targets(series, every, _SAMPLED_LINKS[settings.method] // problem.width)
    bounded = _ROUGH._replace(n_sweeps=max(_SWEEP_WORK // problem.width**2, _MIN_SWEEPS))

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
    return np.sort(by_memory[:, :: math.ceil(series.n_channels / max(count, _MIN_TARGETS))])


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
    first = problem.solve(targets, grid[:, :_FIRST_PIECE], effort, run, min_tasks=2)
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
        products = _with_rows(np.zeros(shape), 1, lagged, usable, edges)
        return cls(lagged, series.known, usable, usable & False, edges, lambda2, n_rows, products)

    @property
    def width(self) -> int:
        """The number of predictors."""
        return self.products.shape[2]

    def holding_out(self, rows: np.ndarray) -> FusedProblem:
        """The same, with some (recording, row) kept for measuring the errors."""
        products = _with_rows(self.products, -1, self.lagged, rows, self.edges)
        return replace(self, fitted=self.fitted & ~rows, held_out=rows, products=products)

    def solve(
        self,
        targets: np.ndarray,
        grid: np.ndarray,
        effort: Effort,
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
        found = run(partial(self._solve, grid, effort, keep_paths), tasks, "candidates")
        moves, errors, converged, paths = zip(*found, strict=True)
        return Solution(np.sum(moves, 0), np.sum(errors, 0), np.all(converged, 0), np.hstack(paths))

    def _solve(
        self, grid: np.ndarray, effort: Effort, keep_paths: bool, targets: np.ndarray
    ) -> Solution:
        """`targets` is (target, recording)."""
        (n_recordings, n_blocks), half_n = self.n_rows.shape, self.fitted.sum(axis=1)[:, None] / 2
        fusions, sparsity = half_n * grid, np.empty((n_recordings, 0))
        if self.lambda2:
            sparsity = half_n * self.lambda2 * self.n_rows
        limits = effort.share, effort.least_lambda1, effort.n_sweeps or fused_lasso.MAX_SWEEPS
        workspace, converged = Workspace.of(self.width, n_blocks), np.ones(n_recordings, dtype=bool)
        paths, errors = np.zeros((*targets.shape, self.width, n_blocks)), np.zeros(grid.shape)

        known = np.ascontiguousarray(self.known[np.arange(n_recordings), targets])
        each = zip(targets.copy(), self.fitted & ~known, self.held_out & known, paths, strict=True)
        for target, lacked, scored, path in each:
            products = self.products
            if lacked.any():
                products = _with_rows(products, -1, self.lagged, lacked, self.edges)
            _along_grid(
                self.lagged, self.edges, products, target, fusions, sparsity, *limits, scored,
                workspace, path, errors, converged,
            )  # fmt: skip
        moves = np.zeros(self.n_rows.shape)
        moves[:, 1:] = sum((np.diff(paths) ** 2).sum(axis=2))
        kept = paths if keep_paths else paths[:0].copy()
        return Solution(
            moves, errors, converged | (effort.n_sweeps is not None), kept.swapaxes(0, 1)
        )


def _with_rows(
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
def _along_grid(
    lagged: Lagged,
    edges: np.ndarray,
    products: np.ndarray,
    targets: np.ndarray,
    fusions: np.ndarray,
    sparsity: np.ndarray,
    share: float,
    least_share: float,
    max_sweeps: int,
    scored: np.ndarray,
    workspace: Workspace,
    paths: np.ndarray,
    errors: np.ndarray,
    converged: np.ndarray,
) -> None:
    """Solve for one target of each recording, and add its errors on the `scored` rows."""
    _, width, n_blocks = paths.shape
    for recording in range(len(paths)):
        gram, path, values = products[recording], paths[recording], lagged.values[recording]
        cross, least = gram[width + targets[recording]], 0.0
        for k in range(width):
            gradient = 0.0
            for block in range(n_blocks):
                gradient += abs(cross[k, block])
            least = max(least, least_share * gradient)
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
