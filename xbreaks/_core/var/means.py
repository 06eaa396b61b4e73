"""The means of the input's channels between positions, as they were given: with their spikes."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..data.stack import Values
from ..data.tiles import ArraySource, tile_edges
from ..settings import Map, Source


class SummedSource:
    """A `Source` that sums each tile during the first pass, which has a span around each."""

    def __init__(self, source: Source, n_exog: int) -> None:
        self._source, self._n_exog, self.shape = source, n_exog, source.shape
        self.totals: dict[tuple[int, int], np.ndarray] = {}  # by the tile's start and stop

    def map(self, work: Callable[[Any, Any], Any], spans: Any, jobs: list, stage: str) -> list:
        if self.totals:
            return self._source.map(work, spans, jobs, stage)
        tiles = _tiles_of(self)
        both = list(zip(jobs, np.array(tiles) - spans[:, :1], strict=True))
        found = self._source.map(partial(_with_totals, work, self._n_exog), spans, both, stage)
        self.totals = {tile: totals for tile, (_, totals) in zip(tiles, found, strict=True)}
        return [outcome for outcome, _ in found]


def range_means(
    values: Values, owner: np.ndarray, ranges: np.ndarray, n_exog: int, run: Map
) -> np.ndarray:
    """The (range, variable) means over all trials, in (range, 2) positions of each `owner`.

    NaN is skipped, and so is a sample that lacks one of the last `n_exog` variables. Of a
    `SummedSource`, only the tiles in which a range ends are read again.
    """
    source = ArraySource(values, run) if isinstance(values, np.ndarray) else values
    known = source.totals if isinstance(source, SummedSource) else {}
    numbers, jobs = {}, {}
    for tile in _tiles_of(source):
        cut = ranges.clip(*tile)
        inside = np.flatnonzero(cut[:, 0] < cut[:, 1])
        if not len(inside):
            continue
        numbers[tile] = inside
        if tile not in known or cut[inside].tolist() != [list(tile)]:
            jobs[tile] = owner[inside], cut[inside] - tile[0]
    work = partial(_totals, n_exog)
    read = source.map(work, np.reshape(list(jobs), (-1, 2)), list(jobs.values()), "estimation")
    by_tile = known | dict(zip(jobs, read, strict=True))

    totals = np.zeros((2, len(ranges), source.shape[-1]))
    for tile, inside in numbers.items():
        totals[:, inside] += by_tile[tile]
    sums, counts = totals
    return sums / np.where(counts > 0, counts, np.nan)


def _tiles_of(source: Source) -> list[tuple[int, int]]:
    n_trials, n_positions, n_variables = source.shape
    return list(pairwise(tile_edges(n_positions, n_trials * n_variables).tolist()))


def _with_totals(
    work: Callable, n_exog: int, raw: np.ndarray, both: tuple
) -> tuple[Any, np.ndarray]:
    job, tile = both
    return work(raw, job), _totals(n_exog, raw, (np.zeros(1, np.int64), tile[None]))


def _totals(n_exog: int, raw: np.ndarray, pieces: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The sums and the counts, (2, piece, variable), of ([recording,] trial, time, variable) `raw`.

    The `pieces` are their (piece,) owners, and their (piece, 2) ranges, of which none is empty.
    """
    owner, ranges = pieces
    n_trials, n_positions, n_variables = raw.shape[-3:]
    bounds = (ranges + n_positions * owner[:, None]).ravel() * n_trials
    # One row more, since `reduceat` takes no bound at the very end.
    rows = np.zeros((raw.size // n_variables + 1, n_variables))
    by_time = raw.swapaxes(-3, -2)
    rows[:-1].reshape(by_time.shape)[...] = by_time
    is_missing = np.isnan(rows)
    counts = (np.diff(ranges) * n_trials).repeat(n_variables, axis=1)
    if is_missing.any():
        is_missing |= is_missing[:, n_variables - n_exog :].any(axis=1, keepdims=True)
        rows[is_missing] = 0
        counts -= np.add.reduceat(is_missing, bounds)[::2]
    return np.array([np.add.reduceat(rows, bounds)[::2], counts])
