"""A segment's *moments*: the cross-products that suffice for its vector autoregression.

The variables are a constant, the known drivers, every channel at lag 1, at lag 2 and so on, and
then every channel at the sample itself, as the targets. Moments add up over tiles. All targets
share one matrix, from which each deletes the rows at which it is missing.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import diagonals, distinct, portions
from ..kernel import kernel
from .series import Series
from .stack import Pieces, Stack

ROWS_AT_ONCE = 512  # so that their variables stay in the cache
_PANEL = 48  # variables in one matrix product, enough for BLAS to run at full speed
_MIN_UNEXPLAINED = 1e-11  # share of a variable's squares, below which what is left is rounding
_MAX_HELD_BYTES = 2**26  # of tiles' moments, before they are added up
_MIN_TILES = 32  # whose moments are found in one go, whatever their size


class Lagged(NamedTuple):
    """What the kernels need of a `Series`."""

    values: np.ndarray  # (recording, channel, row)
    exog: np.ndarray  # (recording, regressor, row)
    lags: int
    n_trials: int  # the rows from one sample to the next
    constant: float  # 1, or 0 for a model without intercept

    @classmethod
    def of(cls, series: Series, lags: int) -> Lagged:
        return cls(
            series.values, series.exog, lags, series.n_trials, float(series.scaling.centered)
        )

    @property
    def n_fixed(self) -> int:
        """The constant and the drivers."""
        return 1 + self.exog.shape[1]

    @property
    def n_variables(self) -> int:
        return self.n_fixed + self.values.shape[1] * (self.lags + 1)

    def products(self, counted: np.ndarray, owner: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """The (range, variable, variable) sums over the (recording, row) that are `counted`."""
        totals = np.zeros((len(ranges), self.n_variables, self.n_variables))
        _add_products(self, counted, owner, ranges, np.empty(ROWS_AT_ONCE, np.int64), totals)
        return totals


@dataclass(frozen=True)
class Moments:
    """Sums over a segment's rows of the products of the variables."""

    total: np.ndarray  # (variable, variable) over all rows
    n_fixed: int  # the constant and the drivers, which are never selected or penalised
    n_usable: int  # the rows that have their lags
    n_rows: np.ndarray  # (target,) those that also have the target
    incomplete_rows: np.ndarray  # (row, variable) with the products of those that lack a target
    is_missing: np.ndarray  # (target, row) which of these to delete for each target

    def of_target(self, target: int) -> np.ndarray:
        """The products over the rows that `target` has."""
        if self.n_rows[target] == 0:
            return np.zeros_like(self.total)  # the difference would be rounding alone
        rows = self.incomplete_rows[self.is_missing[target]]
        return self.total - rows.T @ rows


class Regressions(NamedTuple):
    """Matrices of products. The targets of a segment that have all its rows share one."""

    total: np.ndarray  # (matrix, variable, variable)
    segment: np.ndarray  # (matrix,)
    serves: np.ndarray  # (matrix, target)


class Residuals(NamedTuple):
    """Residuals as linear combinations of the variables. Both are (segment, target, variable)."""

    weights: np.ndarray  # that give the residuals, with the best constant and effects of drivers
    cross: np.ndarray  # their products with each variable, over the rows that the target has

    @property
    def rss(self) -> np.ndarray:
        return (self.weights * self.cross).sum(axis=2)


def segment_moments(stack: Stack, ranges: np.ndarray, lags: int) -> list[Moments]:
    """The moments of each of the (range, 2) of samples, in one pass over the tiles."""
    pieces = stack.by_tile(ranges)
    parts: list[list[Moments]] = [[] for _ in range(len(ranges))]
    width = 1 + stack.n_exog + stack.n_channels * (lags + 1)
    tile_bytes = 8 * width**2 * (1 + stack.n_channels)  # of a tile with gaps in each channel
    tiles, step = list(pieces), max(_MAX_HELD_BYTES // tile_bytes, _MIN_TILES)
    for first in range(0, len(tiles), step):
        jobs = {tile: pieces[tile] for tile in tiles[first : first + step]}
        found = stack.tiles.map(partial(_moments_of_pieces, lags=lags), jobs, "estimation")
        for of_tile, moments in zip(jobs.values(), found, strict=True):
            for number, one in zip(of_tile.number.tolist(), moments, strict=True):
                parts[number].append(one)
        parts = [[pooled_moments(part)] if part else [] for part in parts]
    return [pooled_moments(part) for part in parts]


def pooled_moments(parts: list[Moments]) -> Moments:
    """The moments of all the rows of `parts`."""
    if len(parts) == 1:
        return parts[0]
    first, *rest = parts
    return Moments(
        sum((part.total for part in rest), first.total),
        first.n_fixed,
        sum(part.n_usable for part in parts),
        sum((part.n_rows for part in rest), first.n_rows),
        *_join_rows([(part.incomplete_rows, part.is_missing) for part in parts]),
    )


def regressions_of(segments: list[Moments], targets: np.ndarray) -> Iterator[Regressions]:
    """The products that some `targets` are fitted on in each segment, a portion at a time.

    A target with missing values gets a matrix of its own. A portion is small enough for the cache.
    """
    is_wanted = np.zeros(len(segments[0].n_rows), dtype=bool)
    is_wanted[targets] = True
    n_usable = np.array([one.n_usable for one in segments])
    lacks_rows = np.array([one.n_rows for one in segments]) < n_usable[:, None]
    # The first column stands for the shared matrix.
    is_needed = np.column_stack([(is_wanted & ~lacks_rows).any(axis=1), is_wanted & lacks_rows])
    segment, column = np.divmod(np.flatnonzero(is_needed), is_needed.shape[1])
    serves = np.arange(len(is_wanted)) == column[:, None] - 1
    serves[column == 0] = is_wanted & ~lacks_rows[segment[column == 0]]
    for part in portions(len(segment), segments[0].total.nbytes):
        totals = [
            segments[number].of_target(own - 1) if own else segments[number].total
            for number, own in zip(segment[part].tolist(), column[part].tolist(), strict=True)
        ]
        yield Regressions(np.array(totals), segment[part], serves[part])


def partial_out(total: np.ndarray, n_fixed: int) -> tuple[np.ndarray, np.ndarray]:
    """Partial the first `n_fixed` variables out of (..., variable, variable) products.

    Returns the products of the residuals, which are the Schur complement, and the rank of those
    variables. A variable that they explain but for rounding gets zeros.
    """
    residual, rank = total, np.zeros(total.shape[:-2], np.int64)
    min_squares = _MIN_UNEXPLAINED * diagonals(total)
    for fixed in range(n_fixed):
        row = residual[..., fixed, :]
        is_new = row[..., fixed] > min_squares[..., fixed]
        slopes = row / np.where(is_new, row[..., fixed], np.inf)[..., None]
        residual = residual - row[..., None] * slopes[..., None, :]
        rank += is_new
    is_flat = diagonals(residual) <= min_squares
    residual[is_flat] = residual.mT[is_flat] = 0
    return residual, rank


def for_solvers(total: np.ndarray, n_fixed: int, n_channels: int) -> np.ndarray:
    """The (..., variable, predictor + 1) partial products, as the solvers take them.

    The last column has the sums of squares. The first predictor stands for the constant, and has
    zeros.
    """
    left = partial_out(total, n_fixed)[0][..., n_fixed - 1 :, n_fixed - 1 :]
    return np.concatenate([left[..., :-n_channels], diagonals(left)[..., None]], axis=-1)


def residuals_of(segments: list[Moments], slopes: np.ndarray) -> Residuals:
    """The residuals of (segment, target, predictor) `slopes`, from the moments alone.

    The constant and the drivers are fitted by least squares, given the slopes.
    """
    totals, n_fixed = np.array([one.total for one in segments]), segments[0].n_fixed
    n_channels, fixed = slopes.shape[1], slice(n_fixed)
    gappy = [(number, one) for number, one in enumerate(segments) if len(one.incomplete_rows)]

    def cross_with(weights: np.ndarray, variables: slice) -> np.ndarray:
        found = weights @ totals[..., variables]
        for number, one in gappy:
            deleted = (weights[number] @ one.incomplete_rows.T) * one.is_missing
            found[number] -= deleted @ one.incomplete_rows[:, variables]
            found[number, one.n_rows == 0] = 0  # the difference is rounding alone
        return found

    gram = totals[:, None, fixed, fixed].repeat(n_channels, axis=1)
    for number, one in gappy:
        rows = one.incomplete_rows[:, fixed]
        gram[number] -= (rows.T * one.is_missing[:, None]) @ rows
        gram[number, one.n_rows == 0] = 0
    weights = np.zeros((*slopes.shape[:2], totals.shape[1]))
    weights[..., n_fixed:-n_channels], weights[..., -n_channels:] = -slopes, np.eye(n_channels)
    weights[..., fixed] = -_fixed_effects(gram, cross_with(weights, fixed))
    return Residuals(weights, cross_with(weights, slice(None)))


@kernel
def variables_at(lagged: Lagged, recording: int, rows: np.ndarray) -> np.ndarray:
    """The transposed design matrix, (variable, row), at some sorted `rows` that have their lags."""
    values, exog = lagged.values[recording], lagged.exog[recording]
    n_fixed, n_channels = 1 + len(exog), len(values)
    variables = np.empty((n_fixed + n_channels * (lagged.lags + 1), len(rows)))
    for i in range(len(rows)):
        variables[0, i] = lagged.constant
    for variable in range(1, len(variables)):
        if variable < n_fixed:
            source, lag = exog[variable - 1], 0
        else:
            source = values[(variable - n_fixed) % n_channels]
            lag = (1 + (variable - n_fixed) // n_channels) % (lagged.lags + 1)
        shift, variable_row = lag * lagged.n_trials, variables[variable]
        if rows[-1] - rows[0] < len(rows):  # consecutive, which is faster to copy
            source = source[rows[0] - shift :]
            for i in range(len(rows)):
                variable_row[i] = source[i]
        else:
            for i in range(len(rows)):
                variable_row[i] = source[rows[i] - shift]
    return variables


@kernel
def _add_products(
    lagged: Lagged,
    counted: np.ndarray,
    owner: np.ndarray,
    ranges: np.ndarray,
    rows: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Add X'X over the `counted` rows of each (range, 2) to (range, variable, variable) `totals`.

    `rows` is scratch space, whose length is the number of rows that are multiplied at once.
    """
    for i in range(len(ranges)):
        n_rows = 0
        for row in range(ranges[i, 0], ranges[i, 1]):
            rows[n_rows] = row
            n_rows += counted[owner[i], row]
            if n_rows == len(rows) or (n_rows and row == ranges[i, 1] - 1):
                variables = variables_at(lagged, owner[i], rows[:n_rows])
                n_rows = 0
                # The products are symmetric, so each panel of variables needs only those up to it.
                for low in range(0, len(variables), _PANEL):
                    high = min(low + _PANEL, len(variables))
                    products = np.dot(variables[low:high], variables[:high].T)
                    for one in range(low, high):
                        for other in range(one + 1):
                            totals[i, one, other] += products[one - low, other]
                            totals[i, other, one] = totals[i, one, other]


def _moments_of_pieces(series: Series, pieces: Pieces, lags: int) -> list[Moments]:
    """The moments of each piece of a segment that lies in the tile `series`."""
    lagged, usable = Lagged.of(series, lags), series.has_history(lags)
    ranges = series.rows_of(pieces.ranges)
    n_channels = series.n_channels
    totals = lagged.products(usable, pieces.owner, ranges)
    # From here on, rows are counted through all the recordings.
    ranges += pieces.owner[:, None] * usable.shape[1]
    n_usable = np.diff(np.flatnonzero(usable).searchsorted(ranges))[:, 0]

    owner, _, row = np.unravel_index(series.missing, series.values.shape)
    incomplete = distinct((owner * usable.shape[1] + row)[usable[owner, row]])
    known = series.known if len(incomplete) else None
    n_rows = n_usable[:, None].repeat(n_channels, axis=1)
    no_gaps = np.empty((0, lagged.n_variables)), np.empty((n_channels, 0), dtype=bool)

    found = []
    for place, (low, high) in enumerate(incomplete.searchsorted(ranges).tolist()):
        gaps = no_gaps
        if known is not None and low < high:
            recording, rows = pieces.owner[place], incomplete[low:high] % usable.shape[1]
            is_missing = ~known[recording][:, rows]
            n_rows[place] -= is_missing.sum(axis=1)
            gaps = _gather_incomplete_rows(lagged, recording, rows, is_missing)
        moments = Moments(totals[place], lagged.n_fixed, n_usable[place], n_rows[place], *gaps)
        found.append(moments)
    return found


def _gather_incomplete_rows(
    lagged: Lagged, recording: int, rows: np.ndarray, is_missing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `incomplete_rows` and `is_missing` of `Moments`, for these `rows` of a recording."""
    parts, step = [], 4 * ROWS_AT_ONCE
    for first in range(0, len(rows), step):
        variables = variables_at(lagged, recording, rows[first : first + step])
        parts.append(_compress_by_qr(variables.T, is_missing[:, first : first + step]))
    return _join_rows(parts)


def _join_rows(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Join several pairs of `incomplete_rows` and `is_missing`."""
    with_rows = [part for part in parts if len(part[0])] or parts[:1]
    if len(with_rows) == 1:
        return with_rows[0]
    rows, is_missing = zip(*with_rows, strict=True)
    return _compress_by_qr(np.vstack(rows), np.hstack(is_missing))


def _compress_by_qr(rows: np.ndarray, is_missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where it saves room, replace each target's rows X by the R of X = QR, since R'R = X'X."""
    sizes = np.minimum(is_missing.sum(axis=1), rows.shape[1])
    if len(rows) <= sizes.sum():
        return rows, is_missing
    factors = [np.linalg.qr(rows[own], mode="r") for own in is_missing if own.any()]
    return np.vstack(factors), np.eye(len(sizes), dtype=bool).repeat(sizes, axis=1)


def _fixed_effects(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """The (..., fixed) least-squares coefficients of the constant and the drivers.

    A driver that is constant in the segment leaves its effect to the constant.
    """
    count = np.where(gram[..., 0, :1] > 0.5, gram[..., 0, :1], np.inf)
    level, means = cross[..., :1] / count, gram[..., 0, 1:] / count
    if not means.size:
        return level
    about_means = gram[..., 1:, 1:] - means[..., None] * gram[..., :1, 1:]
    varies = diagonals(about_means) > 1e-9 * diagonals(gram)[..., 1:]
    about_means *= varies[..., None] & varies[..., None, :]
    inverse = np.linalg.pinv(about_means, 1e-10, hermitian=True)
    effects = np.vecdot(inverse, (cross[..., 1:] - cross[..., :1] * means)[..., None, :])
    return np.concatenate([level - np.vecdot(effects, means)[..., None], effects], axis=-1)
