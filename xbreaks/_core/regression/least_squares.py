"""Least squares on given segments, some of whose coefficients are shared.

The normal equations are solved by block elimination: first each segment's own terms, then the
seasons that neighbours share, and last the fixed terms. So the work is linear in the segments.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import diagonals
from ..kernel import lean_kernel
from ..outcomes import Kind, RecordingError, Status, common
from .observations import Observations
from .terms import MIN_OWN_SHARE, TREND

# The share of a column's sum of squares that the columns before it must leave, or it is dropped.
_MIN_PIVOT = 1e-11
# The samples' worth of information that a segment must have on each wave, to have its own season.
_MIN_SEASON_INFORMATION = 1.0


class Fit(NamedTuple):
    """The fit of some (segment, 2) ranges, on the scale of the `Observations`."""

    coefficients: np.ndarray  # (channel, segment, term)
    is_estimated: np.ndarray  # the same shape; a term that others explain is dropped, and is 0
    origin: np.ndarray  # (segment,) the sample at which the trend is 0
    season_group: np.ndarray  # (channel, segment) the segments of one group share their season
    fitted: np.ndarray  # (channel, sample), and NaN outside the ranges


def fit_segments(
    observations: Observations,
    values: np.ndarray,
    weights: np.ndarray,
    ranges: np.ndarray,
    *,
    borrows: bool = False,
) -> Fit:
    """Weighted least squares of the (channel, sample) `values` in each of the sorted `ranges`.

    If it `borrows`, a segment that cannot resolve its season shares that of a neighbour.
    """
    terms, numbering = observations.terms, observations.numbering
    origin = numbering.start_of(ranges[:, 0]) if "level" in terms.fixed else ranges[:, 0]
    products = cross_products(observations, values, weights, ranges, origin)
    shape = products.shape[:2]
    products = products.reshape(-1, *products.shape[2:])

    # Each channel of each recording is a regression of its own.
    is_first = np.diff(numbering.owner(ranges[:, 0]), prepend=-1) > 0
    starts_regression = np.tile(is_first, len(values))
    is_season = (terms.kinds == Kind.SEASON) & ~terms.is_fixed
    own, season, fixed = map(
        np.flatnonzero, (~terms.is_fixed & ~is_season, is_season, terms.is_fixed)
    )
    starts_group = np.ones(len(products), dtype=bool)
    if borrows and len(season):
        resolves = _resolves_season(products, own, season)
        starts_group = starts_of_groups(resolves, starts_regression)
    levels = [(own, starts_group), (season, starts_regression[starts_group])]
    coefficients, is_estimated = _solve(products, diagonals(products), [*levels, (fixed, None)])

    coefficients = np.ascontiguousarray(coefficients.reshape(*shape, -1))
    fitted = np.full(values.shape, np.nan)
    _predict(observations.design, ranges, _shifts(observations, origin), coefficients, fitted)
    groups = starts_group.cumsum().reshape(shape)
    return Fit(coefficients, is_estimated.reshape(*shape, -1), origin, groups, fitted)


def require_independent(observations: Observations) -> None:
    """Refuse a term that, at a recording's samples, is a combination of the terms before it."""
    terms, whole = observations.terms, observations.numbering.segments_of([])
    ones = np.ones((1, len(observations.time)))
    [products] = cross_products(observations, ones, ones, whole, whole[:, 0])
    _, pivots = eliminate(products, np.arange(len(terms.names)))
    floor = MIN_OWN_SHARE * (terms.kinds == Kind.SEASON) * products[:, :1, 0] / 2
    is_dependent = pivots <= floor
    term = common(np.where(is_dependent.any(axis=1), is_dependent.argmax(axis=1), -1))
    if term < 0:
        return
    message = (
        f"The driver {terms.names[term]!r} is constant, or collinear with the terms before it, "
        f"{terms.names[:term]}. Leave it out of exog=."
    )
    if terms.kinds[term] == Kind.SEASON:
        message = terms.waves[term - 1 - terms.trend].unresolved()
    raise RecordingError(message, Status.COLLINEAR_TERMS)


def cross_products(
    observations: Observations,
    values: np.ndarray,
    weights: np.ndarray,
    ranges: np.ndarray,
    origin: np.ndarray,
) -> np.ndarray:
    """[X y]'W[X y] as (channel, range, term + 1, term + 1). The trend is 0 at each `origin`."""
    size = observations.design.shape[1] + 1
    products = np.zeros((len(values), len(ranges), size, size))
    shifts = _shifts(observations, origin)
    ranges, weights = np.ascontiguousarray(ranges), np.ascontiguousarray(weights, np.float64)
    _add_products(observations.design, values, weights, ranges, shifts, np.empty(size), products)
    return products


def eliminate(
    products: np.ndarray, columns: np.ndarray, squares: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Jordan elimination of some `columns` from (..., column, column) cross-products.

    Their rows become the coefficients of the other columns on them, and the other rows the Schur
    complement. Also returns the (..., columns) pivots, which are 0 for a column that is dropped.
    `squares` are the columns' first sums of squares, if some have been eliminated before.
    """
    squares = diagonals(products) if squares is None else squares
    products, pivots = products.copy(), np.zeros((*products.shape[:-2], len(columns)))
    for place, column in enumerate(columns):
        pivot = products[..., column, column]
        pivots[..., place] = np.where(pivot > _MIN_PIVOT * squares[..., column], pivot, 0)
        row = products[..., column, :] / np.where(pivots[..., place], pivot, np.inf)[..., None]
        products -= products[..., column, None] * row[..., None, :]
        products[..., column, :] = row
    return products, pivots


def _solve(
    products: np.ndarray, squares: np.ndarray, levels: list[tuple[np.ndarray, np.ndarray | None]]
) -> tuple[np.ndarray, np.ndarray]:
    """The (block, term) coefficients, and which were estimated, by nested block elimination.

    Each level has the columns that its blocks own, and which blocks start one of the next level.
    """
    (columns, starts), *outer = levels
    products, pivots = eliminate(products, columns, squares)
    coefficients = np.zeros((len(products), products.shape[1] - 1))
    is_estimated = np.zeros(coefficients.shape, dtype=bool)
    if starts is not None and any(len(shared) for shared, _ in outer):
        sums = (np.add.reduceat(one, np.flatnonzero(starts)) for one in (products, squares))
        found = _solve(next(sums), next(sums), outer)
        coefficients, is_estimated = (one[starts.cumsum() - 1] for one in found)
    rows = products[:, columns]
    coefficients[:, columns] = rows[..., -1] - (rows[..., :-1] * coefficients[:, None]).sum(axis=-1)
    is_estimated[:, columns] = pivots > 0
    return coefficients, is_estimated


def _resolves_season(products: np.ndarray, own: np.ndarray, season: np.ndarray) -> np.ndarray:
    """Whether each segment knows every combination of its waves well, given its `own` terms."""
    partial = eliminate(products, own)[0][:, season[:, None], season]
    return np.linalg.eigvalsh(partial)[:, 0] >= _MIN_SEASON_INFORMATION


def starts_of_groups(resolves: np.ndarray, starts_regression: np.ndarray) -> np.ndarray:
    """A segment that `resolves` starts a group. Another joins the last one, or else the next."""
    n_before = resolves.cumsum() - resolves
    n_before_regression = np.maximum.accumulate(np.where(starts_regression, n_before, 0))
    return starts_regression | (resolves & (n_before > n_before_regression))


def _shifts(observations: Observations, origin: np.ndarray) -> np.ndarray:
    """What to take from each (range, term) of the design, for the trend to be 0 at `origin`."""
    shifts = np.zeros((len(origin), observations.design.shape[1]))
    if observations.terms.trend:
        shifts[:, TREND] = observations.design[origin, TREND]
    return shifts


@lean_kernel
def _add_products(
    design: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    ranges: np.ndarray,
    shifts: np.ndarray,
    row: np.ndarray,
    products: np.ndarray,
) -> None:
    """The work of `cross_products`. `row` is scratch space."""
    for channel in range(len(values)):
        for i in range(len(ranges)):
            total = products[channel, i]
            for t in range(ranges[i, 0], ranges[i, 1]):
                if weights[channel, t] > 0:
                    for j in range(len(row) - 1):
                        row[j] = design[t, j] - shifts[i, j]
                    row[-1] = values[channel, t]
                    for j in range(len(row)):
                        weighted = weights[channel, t] * row[j]
                        for k in range(len(row)):
                            total[j, k] += weighted * row[k]


@lean_kernel
def _predict(
    design: np.ndarray,
    ranges: np.ndarray,
    shifts: np.ndarray,
    coefficients: np.ndarray,
    fitted: np.ndarray,
) -> None:
    for channel in range(len(fitted)):
        for i in range(len(ranges)):
            for t in range(ranges[i, 0], ranges[i, 1]):
                total = 0.0
                for j in range(design.shape[1]):
                    total += coefficients[channel, i, j] * (design[t, j] - shifts[i, j])
                fitted[channel, t] = total
