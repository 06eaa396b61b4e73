"""The search over subsets of the candidates, for any cost that is a sum over segments."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..kernel import kernel
from ..ranges import distinct, edges_of, gain_of, parts_of, segments_of, splits_of

Cost = Callable[[np.ndarray], np.ndarray]  # (range, 2) -> (range,)

EXHAUSTIVE = 100  # up to this many candidates, every segment between two of them is weighed
_REACH, _THINNED_TO = 5, 24


@dataclass(frozen=True)
class SegmentGraph:
    """The segments that a search may use, as arcs between points, sorted by where they stop."""

    points: np.ndarray  # the candidates and both ends
    arcs: np.ndarray  # (arc, 2) indices of points

    @classmethod
    def of(cls, points: np.ndarray, ranges: np.ndarray) -> SegmentGraph:
        """The graph of (range, 2) pairs of `points`, which may repeat."""
        start, stop = np.searchsorted(points, ranges).T
        stop, start = np.divmod(distinct(stop * len(points) + start), len(points))
        return cls(points, np.column_stack([start, stop]))

    @property
    def ranges(self) -> np.ndarray:
        return self.points[self.arcs]

    def cheapest(self, costs: np.ndarray, penalty: float) -> np.ndarray:
        """The breaks with the least total of segment costs plus `penalty` each."""
        total, before = self._start(), np.zeros(len(self.points), dtype=np.int64)
        _relax(self.arcs, costs + penalty, total, total, before)
        chosen = [before[-1]]
        while chosen[-1]:
            chosen.append(before[chosen[-1]])
        return self.points[chosen[-2::-1]]

    def cheapest_by_count(self, costs: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """The least cost with 0 to `most` breaks, which is infinite if so many do not fit.

        Also returns those breaks as (count, break), of which row `k` has `k` and then -1.
        """
        total, least = self._start(), np.empty(most + 1)
        before = np.zeros((most + 1, len(self.points)), dtype=np.int64)
        for count in range(most + 1):
            shorter, total = total, np.full(len(self.points), np.inf)
            _relax(self.arcs, costs, shorter, total, before[count])
            least[count] = total[-1]
        # Every count walks back from the end, and joins the others when its turn comes.
        breaks, reached = np.full((most + 1, most), -1), np.full(most + 1, len(self.points) - 1)
        for count in range(most, 0, -1):
            reached[count:] = before[count, reached[count:]]
            breaks[count:, count - 1] = self.points[reached[count:]]
        return least, breaks

    def _start(self) -> np.ndarray:
        return np.where(np.arange(len(self.points)) == 0, 0.0, np.inf)


@kernel
def _relax(
    arcs: np.ndarray, costs: np.ndarray, known: np.ndarray, total: np.ndarray, before: np.ndarray
) -> None:
    for arc in range(len(arcs)):
        start, stop = arcs[arc, 0], arcs[arc, 1]
        if known[start] + costs[arc] < total[stop]:
            total[stop], before[stop] = known[start] + costs[arc], start


def segment_graph(
    candidates: np.ndarray, n_samples: int, min_size: int, cost: Cost
) -> SegmentGraph:
    """The segments of at least `min_size` samples between candidates.

    Past `EXHAUSTIVE` candidates, all pairs would be quadratic in the length of the recording. The
    candidates are then thinned in rounds, weakest first, and a segment may pass over only a few
    of those that are left in some round.
    """
    inside = candidates[(candidates >= min_size) & (candidates <= n_samples - min_size)]
    points = edges_of(inside, n_samples)
    ranges = [np.column_stack([points[:-1], np.full(len(points) - 1, n_samples)])]
    few_enough = len(inside) if len(inside) <= EXHAUSTIVE else _THINNED_TO
    while len(inside) > few_enough:
        ranges.append(_ranges_ahead(edges_of(inside, n_samples), min_size, _REACH))
        inside = _thinned(inside, n_samples, cost)
    ranges.append(_ranges_ahead(edges_of(inside, n_samples), min_size, len(inside) + 1))
    return SegmentGraph.of(points, np.concatenate(ranges))


def widened(graph: SegmentGraph, min_size: int, cost: Cost, penalty: float) -> SegmentGraph:
    """`graph` with enough segments that moving, adding or dropping one best break gains nothing.

    Thinning may have passed over the very candidate at which a break belongs.
    """
    points, n_arcs = graph.points, 0
    while len(points) - 2 > EXHAUSTIVE and len(graph.arcs) > n_arcs:
        n_arcs = len(graph.arcs)
        edges = edges_of(graph.cheapest(cost(graph.ranges), penalty), points[-1])
        nearby = np.searchsorted(edges, points)[:, None] + np.arange(-2, 2)
        ends = edges[np.clip(nearby, 0, len(edges) - 1)].ravel()
        ranges = np.sort(np.column_stack([np.repeat(points, 4), ends]))
        ranges = ranges[ranges[:, 1] - ranges[:, 0] >= min_size]
        graph = SegmentGraph.of(points, np.concatenate([graph.ranges, ranges]))
    return graph


def _ranges_ahead(points: np.ndarray, min_size: int, reach: int) -> np.ndarray:
    stop = np.searchsorted(points, points + min_size)[:, None] + np.arange(reach)
    start, ahead = np.nonzero(stop < len(points))
    return np.column_stack([points[start], points[stop[start, ahead]]])


def _thinned(candidates: np.ndarray, n_samples: int, cost: Cost) -> np.ndarray:
    """Drop the candidates that gain less than most, and less than both their neighbours."""
    gain = gain_of(cost(parts_of(splits_of(candidates, n_samples))))
    # Ties alternate, so that a run of equal gains is halved.
    rank = np.lexsort([np.arange(len(gain)) % 2, gain]).argsort()
    beside = np.pad(rank, 1, constant_values=len(rank))
    return candidates[(rank > np.minimum(beside[:-2], beside[2:])) | (rank > 0.75 * len(rank))]


def eliminate_backward(
    candidates: np.ndarray,
    n_samples: int,
    min_size: int,
    cost: Cost,
    penalty: float,
    count: int | None = None,
) -> np.ndarray:
    """Drop the candidate that gains least until all gain more than `penalty`, or `count` are left.

    Candidates beside a segment shorter than `min_size` go first.
    """
    breaks = candidates[(candidates >= min_size) & (candidates <= n_samples - min_size)]
    for left, _, gain in weakest_first(breaks, n_samples, min_size, cost):
        has_room = np.diff(edges_of(left, n_samples)).min() >= min_size
        if has_room and (gain > penalty if count is None else len(left) <= count):
            return left
    return breaks[:0]


def weakest_first(
    breaks: np.ndarray, n_samples: int, min_size: int, cost: Cost
) -> Iterator[tuple[np.ndarray, int, float]]:
    """Drop the breaks one by one. Yields those that are left, which goes next, and its gain."""
    gain = gain_of(cost(parts_of(splits_of(breaks, n_samples))))
    while len(breaks):
        short = np.diff(segments_of(breaks, n_samples)).ravel() < min_size
        cramped = short[:-1] | short[1:]
        weakest = int(np.where(cramped | ~cramped.any(), gain, np.inf).argmin())
        yield breaks, weakest, gain[weakest]
        breaks, gain = np.delete(breaks, weakest), np.delete(gain, weakest)
        beside = slice(max(weakest - 1, 0), weakest + 1)
        gain[beside] = gain_of(cost(parts_of(splits_of(breaks, n_samples)[beside])))
