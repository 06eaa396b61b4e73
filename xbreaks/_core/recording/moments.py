"""The cross-products of a segment's lagged regression, which add up over tiles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .design import build_design, rows_at
from .recording import Recording
from .series import Series

_SAMPLES_AT_ONCE = 2048  # so that their rows stay in the cache
_FLAT = 1e-11  # a variable with less than this share of its squares left is rounding
_GATHERED_BYTES, _FEWEST_TILES = 2**26, 32  # whose moments are held before they are added up


@dataclass(frozen=True)
class Moments:
    """Sums over rows of a constant, the known drivers, the lagged channels and the targets."""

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

    def groups(self, targets: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The places among `targets` of those that share their rows, each with their products."""
        lacking = self.lacked_by[targets].any(axis=1)
        if not lacking.all():
            yield np.flatnonzero(~lacking), self.total
        for place in np.flatnonzero(lacking).tolist():
            yield np.array([place]), self.of_target(targets[place])


def partialled(total: np.ndarray, n_fixed: int) -> tuple[np.ndarray, int]:
    """The products of what the first `n_fixed` variables leave of all, and the rank of those."""
    left, rank, least = total.copy(), 0, _FLAT * total.diagonal()
    for fixed in range(n_fixed):
        if left[fixed, fixed] > least[fixed]:
            left -= left[fixed, :, None] * (left[fixed] / left[fixed, fixed])
            rank += 1
    varies = left.diagonal() > least
    return left * (varies & varies[:, None]), rank


def for_solvers(total: np.ndarray, n_fixed: int, n_channels: int) -> np.ndarray:
    """The products with the predictors, and then the squares. The constant's are zeros."""
    left = partialled(total, n_fixed)[0][n_fixed - 1 :, n_fixed - 1 :]
    return np.column_stack([left[:, :-n_channels], left.diagonal()])


def segment_moments(recording: Recording, ranges: np.ndarray, lags: int) -> list[Moments]:
    """The moments of each of the (range, 2), in one pass."""
    pieces, parts = recording.by_tile(ranges), [[] for _ in ranges]  # type: ignore[var-annotated]
    width = 1 + recording.n_exog + recording.n_channels * (lags + 1)
    most_bytes = 8 * width**2 * (1 + recording.n_channels)  # of a tile with gaps in each channel
    tiles, step = list(pieces), max(_GATHERED_BYTES // most_bytes, _FEWEST_TILES)
    for first in range(0, len(tiles), step):
        jobs = {tile: pieces[tile] for tile in tiles[first : first + step]}
        found = recording.tiles.map(partial(_of_pieces, lags=lags), jobs, "estimation")
        for of_tile, moments in zip(jobs.values(), found, strict=True):
            for (number, _, _), one in zip(of_tile, moments, strict=True):
                parts[number].append(one)
        parts = [[combined(part)] if part else [] for part in parts]
    return [combined(part) for part in parts]


def regression_rows(
    series: Series, lags: int, pieces: list
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each piece the (row, variable) regression, and the (row, target) that take part."""
    design = build_design(series, lags)
    known = np.ones(series.values.shape, dtype=bool)
    known.flat[series.missing] = False
    for _, start, stop in pieces:
        low, high = series.rows_of(start, stop)
        rows, usable = rows_at(design, np.arange(low, high)), design.usable[low:high]
        if len(series.exog):
            rows = np.hstack([rows[:, :1], (series.exog[:, low:high] * usable).T, rows[:, 1:]])
        yield rows, (known[:, low:high] & usable).T


def _of_pieces(series: Series, pieces: list, lags: int) -> list[Moments]:
    cuts = [
        (place, first, min(first + _SAMPLES_AT_ONCE, stop))
        for place, (_, start, stop) in enumerate(pieces)
        for first in range(start, stop, _SAMPLES_AT_ONCE)
    ]
    parts: list[list[Moments]] = [[] for _ in pieces]
    usable, n_fixed = series.has_history(lags), 1 + len(series.exog)
    for (place, *span), (rows, known) in zip(
        cuts, regression_rows(series, lags, cuts), strict=True
    ):
        own = usable[slice(*series.rows_of(*span))]
        incomplete = np.flatnonzero(own & ~known.all(axis=1))
        lacking = _compressed(rows[incomplete], ~known[incomplete].T)
        moments = Moments(rows.T @ rows, n_fixed, int(own.sum()), known.sum(axis=0), *lacking)
        parts[place].append(moments)
    return [combined(part) for part in parts]


def combined(parts: list[Moments]) -> Moments:
    """The moments of all the rows of `parts`."""
    if len(parts) == 1:
        return parts[0]
    incomplete = np.vstack([part.incomplete for part in parts])
    lacking = _compressed(incomplete, np.hstack([part.lacked_by for part in parts]))
    total = np.sum([part.total for part in parts], axis=0)
    n_rows = np.sum([part.n_rows for part in parts], axis=0)
    return Moments(total, parts[0].n_fixed, sum(part.n_usable for part in parts), n_rows, *lacking)


def _compressed(rows: np.ndarray, lacked_by: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where that takes less room, put a triangular factor in place of each target's rows."""
    sizes = np.minimum(lacked_by.sum(axis=1), rows.shape[1])
    if len(rows) <= sizes.sum():
        return rows, lacked_by
    factors = [np.linalg.qr(rows[lacked], mode="r") for lacked in lacked_by if lacked.any()]
    return np.vstack(factors), np.eye(len(sizes), dtype=bool).repeat(sizes, axis=1)
