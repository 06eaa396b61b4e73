"""Stage three with a `structure`: one level of significance for all segments."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtri

from ..outcomes import Curve
from ..recording.moments import Moments, partialled
from ..settings import Map, Structure
from ..solvers.segment_products import RIDGE, SegmentProducts, lacked_given
from .models import Slopes
from .structures import SegmentFit, fit_segment, groups_of

FALSE_DISCOVERIES = 0.05  # the share of the kept groups that may be there by chance


def structured_slopes(
    segments: list[Moments],
    owner: np.ndarray,
    floor: np.ndarray,
    structure: Structure,
    rho: float | None,
    run: Map,
) -> Slopes:
    """Select and estimate the links of each segment. `floor` is (recording, target)."""
    rhos, fits = [], []
    for recording, own_floor in enumerate(floor):
        own = [segments[number] for number in np.flatnonzero(owner == recording)]
        own_rho, own_fits = _of_recording(own, own_floor, structure, rho, run)
        rhos.append(own_rho)
        fits += own_fits
    slopes, low_rank, n_parameters, _, converged = map(np.array, zip(*fits, strict=True))
    return Slopes(
        slopes=slopes,
        low_rank=low_rank if structure == "low_rank" else None,
        n_parameters=n_parameters,
        rho=np.array(rhos),
        bic=[Curve.empty()] * len(floor),
        converged=np.bincount(owner, ~converged) == 0,
    )


def _of_recording(
    segments: list[Moments], floor: np.ndarray, structure: Structure, rho: float | None, run: Map
) -> tuple[float, list[SegmentFit]]:
    """One recording's rho, and the fits of its segments."""

    def fit_all(rho: float) -> list[SegmentFit]:
        return run(partial(_fit, floor, structure, rho), segments, "estimation")

    if rho is not None:
        return rho, fit_all(rho)
    n_predictors = len(segments[0].total) - segments[0].n_fixed - len(floor)
    groups = groups_of(structure, len(floor), n_predictors)
    return _step_down(fit_all, len(segments) * (int(groups.max()) + 1))


def _fit(floor: np.ndarray, structure: Structure, rho: float, moments: Moments) -> SegmentFit:
    lagged, targets = slice(moments.n_fixed, -len(floor)), slice(-len(floor), None)
    shared, rank = partialled(moments.total, moments.n_fixed)
    cross, squares = shared[targets, lagged].copy(), shared.diagonal()[targets].copy()
    fixed, varies, lacked = slice(moments.n_fixed), shared.diagonal() > 0, {}
    inverse = np.linalg.pinv(moments.total[fixed, fixed], 1e-11, hermitian=True)
    for target in np.flatnonzero(moments.n_rows < moments.n_usable).tolist():
        rows = moments.incomplete[moments.lacked_by[target]]
        if len(rows) > len(shared):
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        rows = varies * lacked_given(rows, rows[:, fixed], inverse, moments.total[fixed])
        lacked[target], own = rows[:, lagged], rows[:, targets][:, target]
        cross[target] -= own @ lacked[target]
        squares[target] -= own @ own
    # What is left of a target that has no rows, or is constant on them, is rounding.
    is_flat = squares <= RIDGE * shared.diagonal()[targets]
    cross[is_flat], squares[is_flat] = 0, 0
    products = SegmentProducts(
        gram=shared[lagged, lagged],
        cross=cross,
        squares=squares,
        freedom=np.maximum(moments.n_rows - rank, 0),
        floor=floor,
        lacked=lacked,
        among_targets=shared[targets, targets],
    )
    return fit_segment(products, structure, rho)


def _step_down(
    fit_all: Callable[[float], list[SegmentFit]], n_tests: int
) -> tuple[float, list[SegmentFit]]:
    """Lower rho to the level of Benjamini and Hochberg for the groups found, until it stays."""

    def level(n_found: int) -> float:
        chance = FALSE_DISCOVERIES * min((n_found + 1) / n_tests, 1)
        return float(np.ceil(-10 * ndtri(chance / 2)) / 10)  # in tenths, so that few fits are made

    rho = level(0)
    while True:
        fits = fit_all(rho)
        lower = level(sum(fit.n_groups for fit in fits))
        if lower >= rho:
            return rho, fits
        rho = lower
