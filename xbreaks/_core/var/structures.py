"""Stage three with a `structure`: links in groups, or sparse links plus a low-rank part.

In each segment, a convex fit proposes the links and the rank, tests at the level `rho` settle them,
and least squares gives estimates that are free of shrinkage. One `rho` serves all segments of a
recording, and by default controls the false discovery rate.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..data.moments import Moments, partial_out
from ..outcomes import Curve
from ..settings import Map, Structure
from ..solvers.group_selection import (
    RIDGE,
    SegmentProducts,
    case_deletion_residuals,
    critical_deviance,
    least_squares,
    max_links,
    select_groups,
)
from ..solvers.proximal import ReducedRank, group_lasso, marchenko_pastur_edge, sparse_plus_low_rank
from .estimation import Slopes

_FALSE_DISCOVERY_RATE = 0.05  # the share of the kept groups that may be there by chance
_MAX_ROUNDS = 200  # of fitting the links and the factors in turn
# Deviance that a round must gain per parameter. Moving each by a standard error changes it by 1.
_MIN_IMPROVEMENT = 0.002


class _SegmentFit(NamedTuple):
    """The slopes of a segment."""

    slopes: np.ndarray  # (target, predictor), with the low-rank part
    low_rank: np.ndarray  # (target, predictor)
    n_parameters: np.ndarray  # (target,)
    n_groups: int  # that passed the test, other than own lags
    converged: bool


def structured_slopes(
    segments: list[Moments],
    owner: np.ndarray,
    floor: np.ndarray,
    structure: Structure,
    rho: float | None,
    run: Map,
) -> Slopes:
    """Select and estimate the links of each segment.

    `owner` is each segment's recording, and `floor` the (recording, target) least noise variance.
    """
    rhos, fits = [], []
    for recording, own_floor in enumerate(floor):
        own = [segments[number] for number in np.flatnonzero(owner == recording)]
        own_rho, own_fits = _fit_recording(own, own_floor, structure, rho, run)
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


def _fit_recording(
    segments: list[Moments], floor: np.ndarray, structure: Structure, rho: float | None, run: Map
) -> tuple[float, list[_SegmentFit]]:
    """One recording's rho, and the fits of its segments."""

    def fit_all(rho: float) -> list[_SegmentFit]:
        return run(partial(_fit_moments, floor, structure, rho), segments, "estimation")

    if rho is not None:
        return rho, fit_all(rho)
    n_predictors = len(segments[0].total) - segments[0].n_fixed - len(floor)
    groups = _group_labels(structure, len(floor), n_predictors)
    return _benjamini_hochberg(fit_all, len(segments) * (int(groups.max()) + 1))


def _benjamini_hochberg(
    fit_all: Callable[[float], list[_SegmentFit]], n_tests: int
) -> tuple[float, list[_SegmentFit]]:
    """Lower rho until no more groups are found, and return it with its fits.

    With k discoveries among m tests, the next is tested at the level q (k + 1) / m. These are the
    levels of Benjamini and Hochberg (1995), taken step-down, with a new fit at each.
    """

    def critical_rho(n_found: int) -> float:
        p_value = _FALSE_DISCOVERY_RATE * min((n_found + 1) / n_tests, 1)
        return float(np.ceil(-10 * ndtri(p_value / 2)) / 10)  # in tenths, to save fits

    rho = critical_rho(0)
    while True:
        fits = fit_all(rho)
        lower = critical_rho(sum(fit.n_groups for fit in fits))
        if lower >= rho:
            return rho, fits
        rho = lower


def _fit_moments(
    floor: np.ndarray, structure: Structure, rho: float, moments: Moments
) -> _SegmentFit:
    """Fit a segment, with the constant and the drivers partialled out. `floor` is (target,).

    The rows at which a target is missing are taken out of its products by case deletion.
    """
    fixed, targets = slice(moments.n_fixed), slice(-len(floor), None)
    lagged = slice(fixed.stop, targets.start)
    shared, rank = partial_out(moments.total, moments.n_fixed)
    cross, squares = shared[targets, lagged].copy(), shared.diagonal()[targets].copy()
    varies = shared.diagonal() > 0
    deleted = {}
    inverse = np.linalg.pinv(moments.total[fixed, fixed], 1e-11, hermitian=True)
    for target in np.flatnonzero(moments.n_rows < moments.n_usable).tolist():
        rows = moments.incomplete_rows[moments.is_missing[target]]
        if len(rows) > len(shared):
            rows = np.asarray(np.linalg.qr(rows, mode="r"))
        rows = varies * case_deletion_residuals(rows, rows[:, fixed], inverse, moments.total[fixed])
        deleted[target], own = rows[:, lagged], rows[:, targets][:, target]
        cross[target] -= own @ deleted[target]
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
        deleted=deleted,
        target_products=shared[targets, targets],
    )
    return _fit_segment(products, structure, rho)


def _fit_segment(products: SegmentProducts, structure: Structure, rho: float) -> _SegmentFit:
    """Keep what is as significant as one link of `rho` standard errors."""
    # With unit predictors and about unit noise, slopes and penalties are in standard errors.
    size = np.sqrt(np.diag(products.gram))
    size[size == 0] = 1
    noise = _pilot_deviation(products.scaled(size, np.ones(len(products.cross))))
    unit = products.scaled(size, noise)
    fit = _fit_low_rank(unit, rho) if structure == "low_rank" else _fit_groups(unit, structure, rho)
    to_own_units = noise[:, None] / size
    return fit._replace(slopes=fit.slopes * to_own_units, low_rank=fit.low_rank * to_own_units)


def _pilot_deviation(products: SegmentProducts) -> np.ndarray:
    """The noise that each channel's own lags leave, which errs on the high side."""
    support = _own_lags(products)
    support &= (support.sum(axis=1) <= max_links(products.freedom))[:, None]
    return products.deviation(least_squares(products, support), support.sum(axis=1))


def _fit_groups(products: SegmentProducts, structure: Structure, rho: float) -> _SegmentFit:
    """Propose groups by the group lasso, test them stepwise, and refit by least squares.

    A group's penalty is the root of its critical deviance. A *hub* is a channel whose group of
    outgoing or incoming links is kept. `products` are scaled as in `_fit_segment`.
    """
    n_channels = len(products.cross)
    groups = _group_labels(structure, *products.cross.shape)
    sizes = np.bincount(groups.ravel())
    inflation = np.ones(len(sizes))
    proposal = group_lasso(products, groups, np.sqrt(critical_deviance(rho, sizes, inflation)))
    if structure == "by_source" and n_channels > 1:
        # Targets with correlated noise gain from an irrelevant source together.
        squares = products.noise_correlation(proposal)[~np.eye(n_channels, dtype=bool)] ** 2
        by_chance = 1 / max(products.freedom.max(), 1)
        inflation[n_channels:] += (n_channels - 2) * max(squares.mean() - by_chance, 0)
    support = select_groups(products, groups, proposal, rho, inflation)
    n_groups = _count_discoveries(products, groups, support)
    if structure != "by_pair":  # a hub's links include those to itself
        is_hub = np.isin(n_channels + np.arange(n_channels), groups[support])
        whole = support | (_own_lags(products) & is_hub[:, None])
        has_room = whole.sum(axis=1) <= max_links(products.freedom)
        support[has_room] = whole[has_room]
    slopes = least_squares(products, support)
    return _SegmentFit(slopes, np.zeros_like(slopes), support.sum(axis=1), n_groups, True)


def _fit_low_rank(products: SegmentProducts, rho: float) -> _SegmentFit:
    """Fit sparse plus low-rank slopes from a convex start, then eliminate factors backwards.

    The weakest factor goes while that loses no more deviance than a factor of noise would gain.
    `products` are scaled as in `_fit_segment`.
    """
    reduced = ReducedRank(products)
    penalty = marchenko_pastur_edge(*products.cross.shape) + rho / np.sqrt(2)
    sparse, low_rank = sparse_plus_low_rank(products, rho, penalty)
    fit = _alternate(products, reduced, sparse, reduced.factors_of(low_rank), rho)
    # A factor can pass its test by standing in for a few links, which then fail theirs.
    factors = reduced.factors_of(fit.low_rank)
    while len(factors):
        other = _alternate(products, reduced, fit.slopes - fit.low_rank, factors[:-1], rho)
        loss = _penalised_deviance(products, other, rho) - _penalised_deviance(products, fit, rho)
        loadings = fit.low_rank @ products.gram @ factors[-1]
        noise = loadings @ products.noise_correlation(fit.slopes) @ loadings / (loadings @ loadings)
        fewer = reduced.factors_of(other.low_rank)
        if len(fewer) >= len(factors) or loss > penalty**2 * max(noise, 1):
            break
        fit, factors = other, fewer
    return fit


def _alternate(
    products: SegmentProducts,
    reduced: ReducedRank,
    sparse: np.ndarray,
    factors: np.ndarray,
    rho: float,
) -> _SegmentFit:
    """Alternating least squares: the links given the factors, then the factors given the links.

    It starts from the (target, predictor) `sparse` slopes and the (factor, predictor) `factors`.
    Each round selects the links and the rank anew.
    """
    n_channels, n_predictors = products.cross.shape
    groups = _group_labels("low_rank", n_channels, n_predictors)
    last_criterion: dict[int, float] = {}  # the criterion so far, by rank
    for _ in range(_MAX_ROUNDS):
        rank = len(factors)
        rest = products.partial_out(factors)
        support = select_groups(rest, groups, sparse, rho, np.ones(groups.size))
        sparse = least_squares(rest, support)
        low_rank = products.loadings(factors, products.residual_cross(sparse)) @ factors
        slopes = sparse + low_rank
        n_parameters = support.sum(axis=1) + rank * (1 + (n_predictors - rank) / n_channels)
        n_groups = _count_discoveries(products, groups, support)
        fit = _SegmentFit(slopes, low_rank, n_parameters, n_groups, converged=True)
        criterion = _penalised_deviance(products, fit, rho)
        if last_criterion.get(rank, np.inf) - criterion <= _MIN_IMPROVEMENT * n_parameters.sum():
            return fit
        last_criterion[rank] = criterion
        factors = reduced.refitted(sparse, low_rank, products.deviation(slopes, n_parameters), rho)
    return fit._replace(converged=False)


def _penalised_deviance(products: SegmentProducts, fit: _SegmentFit, rho: float) -> float:
    """The deviance, with each link charged what it must gain."""
    n_links = np.count_nonzero(fit.slopes - fit.low_rank)
    return float(products.freedom @ np.log(products.rss(fit.slopes)) + rho**2 * n_links)


def _group_labels(structure: Structure, n_channels: int, n_predictors: int) -> np.ndarray:
    """The (target, predictor) number of each slope's group, counted from 0.

    A channel's own lags are always a group apart. Nearly every channel has them, so otherwise
    each would count as a hub.
    """
    target, predictor = np.indices((n_channels, n_predictors))
    source = predictor % n_channels
    if structure == "by_pair":
        return target * n_channels + source
    if structure in ("by_source", "by_target"):
        hub = source if structure == "by_source" else target
        return np.where(source == target, target, n_channels + hub)
    return target * n_predictors + predictor


def _own_lags(products: SegmentProducts) -> np.ndarray:
    target, predictor = np.indices(products.cross.shape)
    return predictor % len(products.cross) == target


def _count_discoveries(products: SegmentProducts, groups: np.ndarray, support: np.ndarray) -> int:
    """Own lags are no discovery. Counted as such, they would lower the bar for false hubs."""
    return len(np.unique(groups[support & ~_own_lags(products)]))
