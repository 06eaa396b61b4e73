"""The regression of each channel on its lags, for any rows of a stack.

Its variables are a constant, the known drivers, every channel at lag 1, at lag 2 and so on, and
then every channel at the sample itself, as the targets.

The cross-products of a segment's lagged regression, which add up over tiles.

The residuals of given slopes, as far as a segment's moments tell of them.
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
_PANEL = 48  # variables, enough for BLAS to run at full speed


_FLAT = 1e-11  # a variable with less than this share of its squares left is rounding
_GATHERED_BYTES, _MIN_TILES = 2**26, 32  # whose moments are held before they are added up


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


@kernel
def variables_at(lagged: Lagged, recording: int, rows: np.ndarray) -> np.ndarray:
    """The (variable, row) values in some sorted `rows` that have their lags."""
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


@dataclass(frozen=True)
class Moments:
    """Sums over rows of the products of the variables in `lagged.py`."""

    total: np.ndarray  # (variable, variable) over all rows
    n_fixed: int  # the constant and the drivers, which are never selected or penalised
    n_usable: int  # the rows that have their lags
    n_rows: np.ndarray  # (target,) those that also have the target
    incomplete: np.ndarray  # (row, variable): rows with the products of those that a target lacks
    lacked_by: np.ndarray  # (target, row)

    def of_target(self, target: int) -> np.ndarray:
        """The products over the rows that `target` has."""
        if self.n_rows[target] == 0:
            return np.zeros_like(self.total)  # the difference would be rounding alone
        rows = self.incomplete[self.lacked_by[target]]
        return self.total - rows.T @ rows


class Regressions(NamedTuple):
    """Matrices of products. The targets of a segment that have all its rows share one."""

    total: np.ndarray  # (matrix, variable, variable)
    segment: np.ndarray  # (matrix,)
    serves: np.ndarray  # (matrix, target)


def regressions_of(segments: list[Moments], targets: np.ndarray) -> Iterator[Regressions]:
    """The products that some `targets` are fitted on in each segment, a portion at a time."""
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


def partialled(total: np.ndarray, n_fixed: int) -> tuple[np.ndarray, np.ndarray]:
    """The products of what the first `n_fixed` variables leave of all, and the rank of those.

    `total` is (..., variable, variable).
    """
    left, rank, least = total, np.zeros(total.shape[:-2], np.int64), _FLAT * diagonals(total)
    for fixed in range(n_fixed):
        row = left[..., fixed, :]
        is_new = row[..., fixed] > least[..., fixed]
        slopes = row / np.where(is_new, row[..., fixed], np.inf)[..., None]
        left = left - row[..., None] * slopes[..., None, :]
        rank += is_new
    is_flat = diagonals(left) <= least
    left[is_flat] = left.mT[is_flat] = 0
    return left, rank


def for_solvers(total: np.ndarray, n_fixed: int, n_channels: int) -> np.ndarray:
    """The products with the predictors, and then the squares. The constant's are zeros."""
    left = partialled(total, n_fixed)[0][..., n_fixed - 1 :, n_fixed - 1 :]
    return np.concatenate([left[..., :-n_channels], diagonals(left)[..., None]], axis=-1)


def segment_moments(stack: Stack, ranges: np.ndarray, lags: int) -> list[Moments]:
    """The moments of each of the (range, 2), in one pass."""
    pieces = stack.by_tile(ranges)
    parts: list[list[Moments]] = [[] for _ in range(len(ranges))]
    width = 1 + stack.n_exog + stack.n_channels * (lags + 1)
    most_bytes = 8 * width**2 * (1 + stack.n_channels)  # of a tile with gaps in each channel
    tiles, step = list(pieces), max(_GATHERED_BYTES // most_bytes, _MIN_TILES)
    for first in range(0, len(tiles), step):
        jobs = {tile: pieces[tile] for tile in tiles[first : first + step]}
        found = stack.tiles.map(partial(_of_pieces, lags=lags), jobs, "estimation")
        for of_tile, moments in zip(jobs.values(), found, strict=True):
            for number, one in zip(of_tile.number.tolist(), moments, strict=True):
                parts[number].append(one)
        parts = [[combined(part)] if part else [] for part in parts]
    return [combined(part) for part in parts]


def _of_pieces(series: Series, pieces: Pieces, lags: int) -> list[Moments]:
    lagged, usable = Lagged.of(series, lags), series.has_history(lags)
    ranges, n_channels = series.rows_of(pieces.ranges), series.n_channels
    totals = lagged.products(usable, pieces.owner, ranges)
    # From here on, rows are counted through all the recordings.
    ranges += pieces.owner[:, None] * usable.shape[1]
    n_usable = np.diff(np.flatnonzero(usable).searchsorted(ranges))[:, 0]

    owner, _, row = np.unravel_index(series.missing, series.values.shape)
    incomplete = distinct((owner * usable.shape[1] + row)[usable[owner, row]])
    known = series.known if len(incomplete) else None
    n_rows = n_usable[:, None].repeat(n_channels, axis=1)
    none_lacking = np.empty((0, lagged.n_variables)), np.empty((n_channels, 0), dtype=bool)

    found = []
    for place, (low, high) in enumerate(incomplete.searchsorted(ranges).tolist()):
        lacking = none_lacking
        if known is not None and low < high:
            recording, rows = pieces.owner[place], incomplete[low:high] % usable.shape[1]
            lacked_by = ~known[recording][:, rows]
            n_rows[place] -= lacked_by.sum(axis=1)
            lacking = _incomplete_rows(lagged, recording, rows, lacked_by)
        moments = Moments(totals[place], lagged.n_fixed, n_usable[place], n_rows[place], *lacking)
        found.append(moments)
    return found


def _incomplete_rows(
    lagged: Lagged, recording: int, rows: np.ndarray, lacked_by: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    parts, step = [], 4 * ROWS_AT_ONCE
    for first in range(0, len(rows), step):
        variables = variables_at(lagged, recording, rows[first : first + step])
        parts.append(_compressed(variables.T, lacked_by[:, first : first + step]))
    return _joined(parts)


def combined(parts: list[Moments]) -> Moments:
    """The moments of all the rows of `parts`."""
    if len(parts) == 1:
        return parts[0]
    first, *rest = parts
    return Moments(
        sum((part.total for part in rest), first.total),
        first.n_fixed,
        sum(part.n_usable for part in parts),
        sum((part.n_rows for part in rest), first.n_rows),
        *_joined([(part.incomplete, part.lacked_by) for part in parts]),
    )


def _joined(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """All the incomplete rows of `parts`, and which targets lack them."""
    with_rows = [part for part in parts if len(part[0])] or parts[:1]
    if len(with_rows) == 1:
        return with_rows[0]
    rows, lacked_by = zip(*with_rows, strict=True)
    return _compressed(np.vstack(rows), np.hstack(lacked_by))


def _compressed(rows: np.ndarray, lacked_by: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where that takes less room, put a triangular factor in place of each target's rows."""
    sizes = np.minimum(lacked_by.sum(axis=1), rows.shape[1])
    if len(rows) <= sizes.sum():
        return rows, lacked_by
    factors = [np.linalg.qr(rows[lacked], mode="r") for lacked in lacked_by if lacked.any()]
    return np.vstack(factors), np.eye(len(sizes), dtype=bool).repeat(sizes, axis=1)


class Residuals(NamedTuple):
    """Both are (segment, target, variable)."""

    weights: np.ndarray  # that give the residuals, with the best constant and effects of drivers
    overlap: np.ndarray  # their products with each variable, over the rows that the target has

    @property
    def rss(self) -> np.ndarray:
        return (self.weights * self.overlap).sum(axis=2)


def residuals_of(segments: list[Moments], slopes: np.ndarray) -> Residuals:
    """Those of (segment, target, predictor) `slopes`."""
    totals, n_fixed = np.array([one.total for one in segments]), segments[0].n_fixed
    n_channels, fixed = slopes.shape[1], slice(n_fixed)
    gappy = [(number, one) for number, one in enumerate(segments) if len(one.incomplete)]

    def overlap(weights: np.ndarray, variables: slice) -> np.ndarray:
        found = weights @ totals[..., variables]
        for number, one in gappy:
            lacked = (weights[number] @ one.incomplete.T) * one.lacked_by
            found[number] -= lacked @ one.incomplete[:, variables]
            found[number, one.n_rows == 0] = 0  # the difference is rounding alone
        return found

    gram = totals[:, None, fixed, fixed].repeat(n_channels, axis=1)
    for number, one in gappy:
        rows = one.incomplete[:, fixed]
        gram[number] -= (rows.T * one.lacked_by[:, None]) @ rows
        gram[number, one.n_rows == 0] = 0
    weights = np.zeros((*slopes.shape[:2], totals.shape[1]))
    weights[..., n_fixed:-n_channels], weights[..., -n_channels:] = -slopes, np.eye(n_channels)
    weights[..., fixed] = -_fixed_effects(gram, overlap(weights, fixed))
    return Residuals(weights, overlap(weights, slice(None)))


def _fixed_effects(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Least squares, in which a driver that is constant here leaves its effect to the constant."""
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
