"""The fused lasso of a stack, which is a problem of its own for each target."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import portions
from ..kernel import lean_kernel
from ..ranges import in_tasks
from ..recording.lagged import Lagged
from ..recording.series import Series
from ..settings import Map
from ..solvers import fused_lasso
from ..solvers.fused_lasso import Workspace, solve_fused


class Effort(NamedTuple):
    """When the solver stops: once no optimality condition is off by more than a tolerance."""

    share: float  # the tolerance, as a share of lambda1
    # Where lambda1 is next to nothing, as under a steep trend, the data give the scale.
    least_lambda1: float  # as a share of the gradient at zero
    n_sweeps: int | None = None  # or after so many sweeps, which then is no failure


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
        fewest_tasks: int = 1,
        keep_paths: bool = False,
    ) -> Solution:
        """Solve for some (recording, target), along a (recording, step) `grid` of lambda1.

        The grid falls, so that each solution starts the next. A task takes some of the targets.
        """
        work_each = 100 * grid.shape[1] * len(self.edges) * self.width
        tasks = in_tasks(targets.T, work_each, fewest=fewest_tasks, most=4)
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
        limits = effort.share, effort.least_lambda1, effort.n_sweeps or fused_lasso.MOST_SWEEPS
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
    most_sweeps: int,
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
            if not solve_fused(gram, cross, fusion, kinks, tolerance, most_sweeps, workspace, path):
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
