"""The cost of any segment in a stack, from the sums that its tiles supply."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import distinct
from ..cache import RangeCache, Table
from ..ranges import Numbering
from ..recording.stack import Stack
from ..recording.tiles import Tiles
from ..settings import Map
from .deviance import range_deviances
from .equations import Equations
from .tile import WeightedTile

Sums = Callable[[np.ndarray], np.ndarray]  # from (sample,) to the (sample, sum) up to each


class RunningSums:
    """The sums of whole recordings, at the samples where they have been needed."""

    def __init__(self, stack: Stack, tiles: Tiles[WeightedTile], equations: Equations) -> None:
        self.stack, self.tiles, self.equations = stack, tiles, equations
        self._known, starts = Table((equations.n_sums,)), stack.numbering.starts
        self._known.add(starts, np.zeros((len(starts), equations.n_sums)))

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """The (sample, sum) over all of its recording that comes before each sample.

        Only new samples read their tiles.
        """
        new = self._known.lacking(samples)
        if len(new):
            jobs = {tile: new[places] for tile, places in self.stack.places_by_tile(new).items()}
            work = partial(WeightedTile.sums_up_to, equations=self.equations)
            for tile, sums in zip(jobs, self.tiles.map(work, jobs, "screening"), strict=True):
                self.remember(tile, jobs[tile], sums)
        return self._known[samples]

    def of_ranges(self, ranges: np.ndarray) -> np.ndarray:
        """The (range, sum) over each (range, 2)."""
        at_ends = self(ranges.ravel())
        return at_ends[1::2] - at_ends[::2]

    def remember(self, tile: int, samples: np.ndarray, sums: np.ndarray) -> None:
        """Keep the `sums` that a tile has given. Those up to its start must be known."""
        tile_start = self.stack.numbering.start_of(samples) + self.stack.edges[tile]
        self._known.add(samples, self._known[tile_start] + sums)


@dataclass(frozen=True)
class SegmentCosts:
    """The cost of any (range, 2) of samples, each worked out once."""

    deviances: RangeCache  # weighted, for each target
    numbering: Numbering
    jumps: np.ndarray  # (jump, 2) target and sample
    per_jump: np.ndarray  # (recording,) what it costs to run a segment across one

    def __call__(self, ranges: np.ndarray) -> np.ndarray:
        return self.by_target(ranges).sum(axis=1)

    def by_target(self, ranges: np.ndarray) -> np.ndarray:
        costs = self.deviances(ranges)
        for target in set(self.jumps[:, 0].tolist()):
            at = self.jumps[self.jumps[:, 0] == target, 1]
            crossed = at.searchsorted(ranges[:, 1]) - at.searchsorted(ranges[:, 0], "right")
            per_jump = self.per_jump[self.numbering.owner(ranges[:, 0])]
            costs[:, target] += per_jump * np.maximum(crossed, 0)
        return costs


def cached_deviances(
    sums_up_to: Sums, equations: Equations, numbering: Numbering, run: Map
) -> RangeCache:
    """Each target's weighted deviance on any range."""

    def evaluator(ranges: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        points = distinct(ranges.ravel())
        return partial(_by_target, points, sums_up_to(points), equations, numbering)

    return RangeCache(evaluator, (equations.n_targets,), float(equations.work.mean()), run)


def _by_target(
    points: np.ndarray,
    sums: np.ndarray,
    equations: Equations,
    numbering: Numbering,
    ranges: np.ndarray,
) -> np.ndarray:
    owner = numbering.owner(ranges[:, 0])
    return range_deviances(sums, sums, points.searchsorted(ranges), owner, equations)
