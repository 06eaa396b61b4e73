"""Stage three: the links of each trimmed segment, with rho by BIC."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernel import kernel
from ..limits import BIC_STEPS
from ..outcomes import Curve
from ..ranges import in_tasks
from ..recording.moments import Moments, for_solvers
from ..settings import Map, Settings
from ..solvers import lasso
from ..solvers.lasso import lasso_path
from ..solvers.refit import refit_path
from ..solvers.stepwise import MOST_LINKS, ROWS_PER_TERM, link_threshold, new_factor, select
from .joint_links import with_joint_links
from .models import Slopes

_REFIT_GRID = np.array([6.0, 5.0, 4.4, 4.0, 3.7, 3.5, 3.3, 3.2, 3.1, 3.0, 2.8, 2.5])


def segment_slopes(
    segments: list[Moments], floor: np.ndarray, settings: Settings, run: Map
) -> Slopes:
    """Select and estimate the links of each segment."""
    rho = settings.tuning.rho
    if settings.structure != "sparse":
        from .structured import structured_slopes  # here, so that the default loads none of it

        return structured_slopes(segments, floor, settings.structure, rho, run)
    models = _SparseModels(segments, floor, refit=settings.method == "adaptive")
    bic, converged = Curve.empty(), True
    if rho is None:
        bic, converged = models.bic(run)
        rho = bic.best
    path = models.along(np.array([float(rho)]), run)
    slopes = path.slopes[..., 1:]
    if models.refit:
        for number, moments in enumerate(segments):
            slopes[number] = with_joint_links(moments, slopes[number], floor)
    return Slopes(
        slopes, None, np.count_nonzero(slopes, axis=2), rho, bic, converged and path.converged
    )


class _Path(NamedTuple):
    """Fits along a grid of rho."""

    rss: np.ndarray  # (rho, segment, target)
    n_links: np.ndarray  # (rho, segment, target)
    slopes: np.ndarray  # (segment, target, 1 + predictor) at the last rho; the first is zero
    converged: bool


@dataclass(frozen=True)
class _SparseModels:
    """The lasso of every target on every segment, with one rho for them all.

    Without `refit`, rho is the paper's. With it, rho is in standard errors: the lasso proposes
    links, and least squares keeps those whose t statistic reaches rho.
    """

    segments: list[Moments]
    floor: np.ndarray
    refit: bool

    @property
    def _n_predictors(self) -> int:
        return len(self.segments[0].total) - self.segments[0].n_fixed - len(self.floor)

    @property
    def _n_total(self) -> int:
        return max(sum(segment.n_usable for segment in self.segments), 1)

    def bic(self, run: Map) -> tuple[Curve, bool]:
        """The criterion along a grid of rho, and whether every fit converged."""
        grid = _REFIT_GRID if self.refit else self._lasso_grid()
        path = self.along(grid, run)
        n_rows = np.maximum([segment.n_rows for segment in self.segments], 2)
        misfit = np.log(path.rss / n_rows + self.floor)
        # A link also pays for being picked from many, and more once it is free of shrinkage.
        choice = self._n_predictors
        charge = np.log(n_rows * (10 * choice if self.refit else np.sqrt(choice)))
        total = (n_rows * misfit + charge * path.n_links).sum(axis=(1, 2))
        return Curve(grid[np.isfinite(total)], total[np.isfinite(total)]), path.converged

    def along(self, grid: np.ndarray, run: Map) -> _Path:
        """Fit at each rho of a falling `grid`."""
        task = partial(self._of_targets, grid if self.refit else grid * self._n_total / 2)
        work_each = 30 * len(grid) * len(self.segments) * self._n_predictors
        groups = in_tasks(np.arange(len(self.floor)), work_each, most=4)
        rss, n_links, slopes, converged = zip(*run(task, groups, "estimation"), strict=True)
        return _Path(
            np.concatenate(rss, axis=2),
            np.concatenate(n_links, axis=2),
            np.concatenate(slopes, axis=1),
            all(converged),
        )

    def _lasso_grid(self) -> np.ndarray:
        """From the rho that leaves no link, down to a hundredth of it."""
        n_channels = len(self.floor)
        largest = max(
            np.abs(for_solvers(segment.total, segment.n_fixed, n_channels)[-n_channels:, :-1]).max()
            for segment in self.segments
        )
        return 2 * largest / self._n_total * np.geomspace(1, 0.01, BIC_STEPS)

    def _of_targets(self, grid: np.ndarray, targets: np.ndarray) -> _Path:
        rss, n_links = np.empty((2, len(grid), len(self.segments), len(targets)))
        width = 1 + self._n_predictors
        slopes, converged = np.empty((*rss.shape[1:], width)), True
        fit = partial(_refitted_paths, link_threshold(width)) if self.refit else _lasso_paths
        for number, segment in enumerate(self.segments):
            for places, total in segment.groups(targets):
                products = for_solvers(total, segment.n_fixed, len(self.floor))
                n_rows = segment.n_rows - (segment.n_fixed - 1)
                path = fit(products, targets[places], n_rows, self.floor, grid, lasso.MOST_SWEEPS)
                rss[:, number, places], n_links[:, number, places] = path[:2]
                slopes[number, places] = path[2]
                converged &= path[3]
        return _Path(rss, n_links, slopes, converged)


def _lasso_paths(
    products: np.ndarray,
    targets: np.ndarray,
    n_rows: np.ndarray,
    floor: np.ndarray,
    grid: np.ndarray,
    most_sweeps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    unit, tolerance = np.ones(products.shape[1] - 1), 1e-14 if len(grid) == 1 else 1e-8
    # As a fit nears interpolation its misfit falls without bound, which BIC would reward.
    paths = [
        lasso_path(
            products, target, grid, unit, max(int(n_rows[target]) // 2, 5), tolerance, most_sweeps
        )
        for target in targets.tolist()
    ]
    slopes, rss, converged = map(np.array, zip(*paths, strict=True))
    return rss.T, np.count_nonzero(slopes, axis=2).T, slopes[:, -1], bool(converged.all())


@kernel
def _refitted_paths(
    threshold: float,
    products: np.ndarray,
    targets: np.ndarray,
    n_rows: np.ndarray,
    floor: np.ndarray,
    grid: np.ndarray,
    most_sweeps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    width, all_converged = products.shape[1] - 1, True
    rss, n_links = np.zeros((2, len(grid), len(targets)))
    last, unit = np.zeros((len(targets), width)), np.zeros(width)
    factor = new_factor(min(width, MOST_LINKS), width)
    no_rows, none_given = np.zeros((0, len(products))), np.empty(0, dtype=np.int64)
    for place in range(len(targets)):
        target = targets[place]
        rows, least = max(n_rows[target], 0), floor[target]
        # A first fit by forward selection gives the standard errors that the penalty is in.
        most = min(len(factor.terms), rows // ROWS_PER_TERM)
        left, n_terms, _ = select(
            products, no_rows, target, rows, least, none_given, threshold, most, factor
        )
        variance = left / max(rows - n_terms - 1, 1) + least
        for k in range(width):
            unit[k] = np.sqrt(variance * abs(products[k, width]))
        # The lasso only proposes, so it need not be exact.
        slopes, own, converged = lasso_path(products, target, grid, unit, width, 1e-7, most_sweeps)
        refit_path(products, target, rows, least, grid, slopes, own)
        all_converged &= converged
        for step in range(len(grid)):
            rss[step, place] = own[step]
            for k in range(width):
                n_links[step, place] += slopes[step, k] != 0
                last[place, k] = slopes[step, k]
    return rss, n_links, last, all_converged
