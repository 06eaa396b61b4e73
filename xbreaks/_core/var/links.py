"""Stage three of a VAR: the lasso selects each segment's links, with rho by an extended BIC."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..data.moments import Moments, for_solvers, regressions_of
from ..data.samples import in_tasks
from ..kernel import lean_kernel
from ..outcomes import Curve, best_on_grid
from ..settings import Map, Settings
from ..solvers import lasso
from ..solvers.lasso import lasso_path
from ..solvers.stepwise import (
    MAX_LINKS,
    MIN_ROWS_PER_TERM,
    Cholesky,
    forward_select,
    link_threshold,
    new_factor,
    refit_path,
)
from .estimation import Slopes
from .joint_links import with_joint_links
from .sizes import BIC_STEPS

# The default's values of rho, in standard errors.
_REFIT_GRID = np.array([6.0, 5.0, 4.4, 4.0, 3.7, 3.5, 3.3, 3.2, 3.1, 3.0, 2.8, 2.5])


def select_links(
    segments: list[Moments],
    owner: np.ndarray,
    floor: np.ndarray,
    settings: Settings,
    run: Map,
    *,
    refit: bool,
) -> Slopes:
    """Select and estimate the links of the segments, each of which has its recording in `owner`.

    `floor` is the (recording, target) least variance. With `refit`, the estimates are those of
    least squares on the selected links (the post-lasso), and otherwise those of the lasso.
    """
    given = settings.tuning.rho
    if settings.structure != "sparse":
        from .structures import structured_slopes  # here, so that the default loads none of it

        return structured_slopes(segments, owner, floor, settings.structure, given, run)
    models = _Lassos(segments, owner, floor[owner], refit)
    if given is None:
        grid, criterion, converged = models.bic(run)
        rho = best_on_grid(grid, criterion)
        bic = Curve.of_rows(grid, criterion)
    else:
        rho, converged = np.full(len(floor), float(given)), np.ones(len(floor), dtype=bool)
        bic = [Curve.empty()] * len(floor)
    path = models.along(rho[:, None], run)
    slopes = path.slopes[..., 1:]
    if models.refit:
        slopes = with_joint_links(segments, slopes, models.floor, run)
    converged &= models.per_recording(~path.converged) == 0
    return Slopes(slopes, None, np.count_nonzero(slopes, axis=2), rho, bic, converged)


class _Path(NamedTuple):
    """Fits along a grid of rho. Every array starts (segment, target)."""

    rss: np.ndarray  # (rho,)
    n_links: np.ndarray  # (rho,)
    slopes: np.ndarray  # (1 + predictor,) at the last rho; the first is zero
    converged: np.ndarray


class _Scratch(NamedTuple):
    """Room for fitting one target along a grid of rho."""

    slopes: np.ndarray  # (rho, predictor)
    unit: np.ndarray  # (predictor,) of the penalty
    for_lasso: np.ndarray
    factor: Cholesky
    given: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, n_steps: int, width: int, n_terms: int) -> _Scratch:
        for_refit = (
            new_factor(n_terms, width),
            np.empty(width, np.int64),
            np.empty((n_terms, n_terms)),
        )
        return cls(np.empty((n_steps, width)), np.ones(width), np.empty((2, width)), *for_refit)


@dataclass(frozen=True)
class _Lassos:
    """The lasso of every target on every segment, with one rho for each recording.

    Without `refit`, rho is the paper's. With it, rho is in standard errors: the lasso proposes
    links, and least squares keeps those whose t statistic reaches rho.
    """

    segments: list[Moments]
    owner: np.ndarray  # (segment,)
    floor: np.ndarray  # (segment, target)
    refit: bool

    @property
    def _n_channels(self) -> int:
        return self.floor.shape[1]

    @property
    def _n_predictors(self) -> int:
        return len(self.segments[0].total) - self.segments[0].n_fixed - self._n_channels

    @property
    def _n_rows(self) -> np.ndarray:
        return np.array([segment.n_rows for segment in self.segments])

    @property
    def _n_total(self) -> int:
        """The rows of all the segments, for the paper's stack of one."""
        return max(sum(segment.n_usable for segment in self.segments), 1)

    def per_recording(self, values: np.ndarray) -> np.ndarray:
        """Add up (segment, target, ...) values."""
        firsts = np.flatnonzero(np.diff(self.owner, prepend=-1))
        return np.add.reduceat(values.sum(axis=1), firsts)

    def bic(self, run: Map) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A (recording, step) grid of rho, the criterion along it, and whose fits all converged.

        Each target of each segment adds n log(RSS / n) + k log(n c), for k links among p predictors
        on n rows. As in the extended BIC (Chen and Chen, 2008), c grows with p.
        """
        grid = np.tile(_REFIT_GRID if self.refit else self._lasso_grid(), (self.owner[-1] + 1, 1))
        path, n_rows = self.along(grid, run), np.maximum(self._n_rows, 2)[..., None]
        log_variance = np.log(path.rss / n_rows + self.floor[..., None])
        # A link also pays for being picked from many, and more once it is free of shrinkage.
        choice = self._n_predictors
        charge = np.log(n_rows * (10 * choice if self.refit else np.sqrt(choice)))
        criterion = self.per_recording(n_rows * log_variance + charge * path.n_links)
        return grid, criterion, self.per_recording(~path.converged) == 0

    def along(self, grid: np.ndarray, run: Map) -> _Path:
        """Fit at each rho of a falling (recording, step) `grid`."""
        penalties = grid if self.refit else grid * self._n_total / 2
        work_each = 30 * grid.shape[1] * len(self.segments) * self._n_predictors
        tasks = in_tasks(np.arange(self._n_channels), work_each, most=4)
        found = run(partial(self._of_targets, penalties[self.owner]), tasks, "estimation")
        return _Path(*map(np.hstack, zip(*found, strict=True)))

    def _lasso_grid(self) -> np.ndarray:
        """From the rho that leaves no link, down to a hundredth of it."""
        n_channels = self._n_channels
        largest = max(
            np.abs(for_solvers(segment.total, segment.n_fixed, n_channels)[-n_channels:, :-1]).max()
            for segment in self.segments
        )
        return 2 * largest / self._n_total * np.geomspace(1, 0.01, BIC_STEPS)

    def _of_targets(self, grids: np.ndarray, targets: np.ndarray) -> _Path:
        """One task of `along`: some `targets`, on the (segment, step) `grids` of penalties."""
        shape, width, n_fixed = self.floor.shape, 1 + self._n_predictors, self.segments[0].n_fixed
        rss, n_links = np.zeros((2, *shape, grids.shape[1]))
        path = _Path(rss, n_links, np.zeros((*shape, width)), np.ones(shape, dtype=bool))
        fit = partial(_post_lasso_paths, link_threshold(width)) if self.refit else _lasso_paths
        n_rows = self._n_rows - (n_fixed - 1)
        scratch = _Scratch.of(grids.shape[1], width, max(min(width, n_rows.max()), 0))
        for total, segments, serves in regressions_of(self.segments, targets):
            products = for_solvers(total, n_fixed, self._n_channels)
            matrix, target = np.nonzero(serves)
            jobs = np.column_stack([matrix, segments[matrix], target])
            fit(products, jobs, n_rows, self.floor, grids, lasso.MAX_SWEEPS, scratch, path)
        return _Path(*(field[:, targets] for field in path))


def _lasso_paths(
    products: np.ndarray,
    jobs: np.ndarray,
    n_rows: np.ndarray,
    floor: np.ndarray,
    grids: np.ndarray,
    max_sweeps: int,
    scratch: _Scratch,
    path: _Path,
) -> None:
    """Run the lasso along each segment's grid, and write the fits to `path`.

    Each of the (job, 3) names a matrix of `products`, a segment and a target.
    """
    (slopes, unit, for_lasso, *_), tolerance = scratch, 1e-14 if grids.shape[1] == 1 else 1e-8
    for matrix, segment, target in jobs.tolist():
        # As a fit nears interpolation its log_variance falls without bound, which BIC would reward.
        at, max_links = (segment, target), max(int(n_rows[segment, target]) // 2, 5)
        path.converged[at] = lasso_path(
            products[matrix], target, grids[segment], unit, max_links, tolerance, max_sweeps,
            for_lasso, slopes, path.rss[at],
        )  # fmt: skip
        path.n_links[at], path.slopes[at] = np.count_nonzero(slopes, axis=1), slopes[-1]


@lean_kernel
def _post_lasso_paths(
    threshold: float,
    matrices: np.ndarray,
    jobs: np.ndarray,
    n_rows: np.ndarray,
    floor: np.ndarray,
    grids: np.ndarray,
    max_sweeps: int,
    scratch: _Scratch,
    path: _Path,
) -> None:
    """As `_lasso_paths`, but the lasso only proposes, and least squares keeps what is significant.

    `threshold` is the deviance that a link must gain in the first fit, by forward selection.
    """
    slopes, unit, for_lasso, factor, given, root = scratch
    width = len(unit)
    for job in range(len(jobs)):
        products, grid, target = matrices[jobs[job, 0]], grids[jobs[job, 1]], jobs[job, 2]
        at = jobs[job, 1], target
        rows, least, rss = max(n_rows[at], 0), floor[at], path.rss[at]
        # A first fit by forward selection gives the standard errors that the penalty is in.
        most = min(width, MAX_LINKS, rows // MIN_ROWS_PER_TERM)
        left, n_terms, _ = forward_select(
            products, products[:0], target, rows, least, given[:0], threshold, most, factor
        )
        variance = left / max(rows - n_terms - 1, 1) + least
        for k in range(width):
            unit[k] = np.sqrt(variance * abs(products[k, width]))
        # The lasso only proposes, so it need not be exact.
        path.converged[at] = lasso_path(
            products, target, grid, unit, width, 1e-7, max_sweeps, for_lasso, slopes, rss
        )
        refit_path(products, target, rows, least, grid, factor, given, root, slopes, rss)
        n_links, last = path.n_links[at], path.slopes[at]
        for step in range(len(grid)):
            for k in range(width):
                n_links[step] += slopes[step, k] != 0
                last[k] = slopes[step, k]
