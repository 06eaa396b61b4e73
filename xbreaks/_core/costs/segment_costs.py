"""The cost of any segment of a recording, from the sums that its tiles supply."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..cache import RangeCache
from ..ranges import distinct
from ..recording.recording import Recording
from ..recording.tiles import Tiles
from ..settings import Map
from .deviance import range_deviances
from .equations import Equations
from .tile import WeightedTile

Sums = Callable[[np.ndarray], np.ndarray]  # from (sample,) to the (sample, sum) up to each


class RunningSums:
    """The sums of a whole recording, at the samples where they have been needed."""

    def __init__(
        self, recording: Recording, tiles: Tiles[WeightedTile], equations: Equations
    ) -> None:
        self.recording, self.tiles, self.equations = recording, tiles, equations
        self._known = {0: np.zeros(equations.first_sum[-1])}

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """The (sample, sum) over all that comes before each. Only new samples read their tiles."""
        wanted = samples.tolist()
        new = sorted(set(wanted) - self._known.keys())
        if new:
            jobs = self.recording.group_by_tile(new, new)
            work = partial(WeightedTile.sums_up_to, equations=self.equations)
            for tile, sums in zip(jobs, self.tiles.map(work, jobs, "screening"), strict=True):
                self.remember(tile, jobs[tile], sums)
        return np.array([self._known[sample] for sample in wanted])

    def remember(self, tile: int, samples: list[int], sums: np.ndarray) -> None:
        """Keep the `sums` that a tile has given. Those up to its start must be known."""
        before = self._known[self.recording.edges[tile]]
        self._known.update(zip(samples, before + sums, strict=True))


@dataclass(frozen=True)
class SegmentCosts:
    """The cost of any (range, 2) of samples, each worked out once."""

    deviances: RangeCache  # weighted, for each target
    jumps: np.ndarray  # (jump, 2) target and sample
    per_jump: float  # what it costs to run a segment across one

    def __call__(self, ranges: np.ndarray) -> np.ndarray:
        return self.by_target(ranges).sum(axis=1)

    def by_target(self, ranges: np.ndarray) -> np.ndarray:
        costs = self.deviances(ranges)
        for target in set(self.jumps[:, 0].tolist()):
            at = self.jumps[self.jumps[:, 0] == target, 1]
            crossed = at.searchsorted(ranges[:, 1]) - at.searchsorted(ranges[:, 0], "right")
            costs[:, target] += self.per_jump * np.maximum(crossed, 0)
        return costs


def cached_deviances(sums_up_to: Sums, equations: Equations, run: Map) -> RangeCache:
    """Each target's weighted deviance on any range."""

    def evaluator(ranges: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        points = distinct(ranges.ravel())
        return partial(_by_target, points, sums_up_to(points), equations)

    return RangeCache(evaluator, (equations.target[-1] + 1,), equations.work, run)


def _by_target(
    points: np.ndarray, sums: np.ndarray, equations: Equations, ranges: np.ndarray
) -> np.ndarray:
    weighted = range_deviances(sums, points.searchsorted(ranges), equations) * equations.weight
    return np.add.reduceat(weighted, equations.first_of_target, axis=1)
