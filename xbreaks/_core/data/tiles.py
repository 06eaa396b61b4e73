"""A stack as overlapping tiles, so that no step needs all of it at once.

The tiles follow from the recording's shape alone. So the result is the same in memory and out of
core, whatever the chunks. Most recordings are one tile.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..settings import Map, Source

TILE_OVERLAP = 1024  # positions on each side, for the lags and for placing a break near an edge
_TILE_VALUES = 2**20  # that a tile should hold, as far as the next two bounds allow
_MIN_TILE, _MAX_TILE = 2**13, 2**16  # positions
_MAX_HELD_VALUES = 2**25  # in a recording whose tiles stay in memory between the passes


def tile_edges(n_positions: int, n_series: int) -> np.ndarray:
    """The positions that cut a recording of so many series into equal tiles."""
    length = min(max(_TILE_VALUES // n_series, _MIN_TILE), _MAX_TILE)
    n_tiles = math.ceil(n_positions / length)
    return np.arange(n_tiles + 1) * n_positions // n_tiles


def is_held(n_values: int) -> bool:
    """Whether a recording is small enough to keep its tiles in memory between the passes."""
    return n_values <= _MAX_HELD_VALUES


class Tiles[Tile]:
    """Tiles by number, and a way to work on them in parallel."""

    def map(self, work: Callable[[Tile, Any], Any], jobs: Mapping[int, Any], stage: str) -> list:
        """Call `work` with each tile in `jobs` and its job."""
        raise NotImplementedError

    def then[Other](
        self, step: Callable[[Tile, Any], Other], jobs: Mapping[int, Any], stage: str
    ) -> Tiles[Other]:
        """The tiles that `step` makes of those in `jobs`."""
        raise NotImplementedError


@dataclass(frozen=True)
class HeldTiles[Tile](Tiles[Tile]):
    """Tiles in memory, each made once."""

    tiles: Mapping[int, Tile]
    run: Map

    def map(self, work: Callable[[Tile, Any], Any], jobs: Mapping[int, Any], stage: str) -> list:
        pairs = [(self.tiles[number], job) for number, job in jobs.items()]
        return self.run(partial(_on_pair, work), pairs, stage)

    def then[Other](
        self, step: Callable[[Tile, Any], Other], jobs: Mapping[int, Any], stage: str
    ) -> Tiles[Other]:
        return HeldTiles(dict(zip(jobs, self.map(step, jobs, stage), strict=True)), self.run)


@dataclass(frozen=True)
class StreamedTiles[Tile](Tiles[Tile]):
    """Tiles that are read and made afresh whenever they are needed."""

    source: Source
    spans: np.ndarray  # (tile, 2) positions
    steps: tuple[tuple[Callable, Mapping[int, Any]], ...] = ()

    def map(self, work: Callable[[Tile, Any], Any], jobs: Mapping[int, Any], stage: str) -> list:
        steps = (*self.steps, (work, jobs))
        chain = partial(_in_turn, [step for step, _ in steps])
        own_jobs = [[each[number] for _, each in steps] for number in jobs]
        return self.source.map(chain, self.spans[list(jobs)], own_jobs, stage)

    def then[Other](
        self, step: Callable[[Tile, Any], Other], jobs: Mapping[int, Any], stage: str
    ) -> Tiles[Other]:
        return StreamedTiles(self.source, self.spans, (*self.steps, (step, jobs)))


@dataclass(frozen=True)
class ArraySource:
    """The `Source` of a ([recording,] trial, time, variable) array."""

    values: np.ndarray
    run: Map

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[-3:]

    def map(self, work: Callable, spans: np.ndarray, jobs: list, stage: str) -> list:
        parts = [self.values[..., start:stop, :] for start, stop in spans]
        return self.run(partial(_on_pair, work), list(zip(parts, jobs, strict=True)), stage)


def itself[Tile](tile: Tile, _: Any) -> Tile:
    """The work that fetches a tile."""
    return tile


def _on_pair(work: Callable[[Any, Any], Any], pair: tuple) -> Any:
    return work(*pair)


def _in_turn(steps: list[Callable], tile: Any, jobs: list) -> Any:
    for step, job in zip(steps, jobs, strict=True):
        tile = step(tile, job)
    return tile
