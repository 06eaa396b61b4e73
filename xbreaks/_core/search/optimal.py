"""The search over subsets of the candidates, for any cost that is a sum over segments."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..arrays import counting, distinct, rank_within
from ..data.samples import Numbering, gain_of, parts_of
from ..kernel import lean_kernel

Cost = Callable[[np.ndarray], np.ndarray]  # (range, 2) -> (range,)

EXHAUSTIVE = 100  # up to this many candidates, every segment between two of them is weighed
_REACH, _THINNED_TO = 5, 24
_MAX_POINTERS = 2**20  # a table of so many is held whole


@dataclass(frozen=True)
class SegmentGraph:
    """The segments that a search may use, as arcs between points, sorted by where they start."""

    numbering: Numbering
    points: np.ndarray  # the candidates, and both ends of every recording
    arcs: np.ndarray  # (arc, 2) indices of points

    @classmethod
    def of(cls, numbering: Numbering, points: np.ndarray, ranges: np.ndarray) -> SegmentGraph:
        """The graph of (range, 2) pairs of `points`, which may repeat."""
        start, stop = np.searchsorted(points, ranges).T
        start, stop = np.divmod(distinct(start * len(points) + stop), len(points))
        return cls(numbering, points, np.column_stack([start, stop]))

    @property
    def ranges(self) -> np.ndarray:
        return self.points[self.arcs]

    def cheapest(self, costs: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        """The breaks with the least total of segment costs plus their recording's `penalty`."""
        total, before = self._start(), np.zeros(len(self.points), dtype=np.int64)
        by_point = penalty[self.numbering.owner(self.points)]
        _relax(self.arcs, costs + by_point[self.arcs[:, 0]], total, total, before)
        is_break = np.zeros(len(self.points), dtype=bool)
        _walk_back(before, self.points.searchsorted(self.numbering.stops), is_break)
        return self.numbering.inside(self.points[is_break], 1)

    def least_by_count(self, costs: np.ndarray, most: int) -> np.ndarray:
        """The (recording, count) least cost with 0 to `most` breaks, or infinity for no room."""
        ends = self.points.searchsorted(self.numbering.stops)
        rounds = islice(self._rounds(costs, self._start()), most + 1)
        return np.column_stack([total[ends] for total, _ in rounds])

    def cheapest_with(self, costs: np.ndarray, owner: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The cheapest `counts` breaks of each recording in `owner`, one set after the other.

        The table of back-pointers, (count, point), would be quadratic in the length of a
        recording. So only checkpoints are kept, and the rounds between two of them are repeated
        on the way back. Each count must fit.
        """
        most = int(counts.max())
        stride = max(math.isqrt(most), _MAX_POINTERS // len(self.points), 1)
        rounds = islice(self._rounds(costs, self._start()), 0, most, stride)
        checkpoints = [total for total, _ in rounds]

        reached = self.points.searchsorted(self.numbering.stops)[owner]
        breaks, first = np.empty(counts.sum(), dtype=np.int64), counts.cumsum() - counts
        for start in reversed(range(0, most, stride)):
            rounds = islice(self._rounds(costs, checkpoints.pop()), min(stride, most - start))
            pointers = [before for _, before in rounds]
            # Every set walks back from the end, and joins the others when its turn comes.
            for number in reversed(range(start, start + len(pointers))):
                has_it = counts > number
                reached[has_it] = pointers.pop()[reached[has_it]]
                breaks[first[has_it] + number] = self.points[reached[has_it]]
        return breaks

    def _rounds(self, costs: np.ndarray, total: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The segment neighbourhood recursion, which adds a segment to `total` in each round.

        Yields the least total up to each point, and the point at which its last segment starts.
        """
        while True:
            shorter, total = total, np.full(len(self.points), np.inf)
            before = np.zeros(len(self.points), dtype=np.int64)
            _relax(self.arcs, costs, shorter, total, before)
            yield total, before

    def _start(self) -> np.ndarray:
        return np.where(self.numbering.within(self.points) == 0, 0.0, np.inf)


@lean_kernel
def _relax(
    arcs: np.ndarray, costs: np.ndarray, known: np.ndarray, total: np.ndarray, before: np.ndarray
) -> None:
    for arc in range(len(arcs)):
        start, stop = arcs[arc, 0], arcs[arc, 1]
        if known[start] + costs[arc] < total[stop]:
            total[stop], before[stop] = known[start] + costs[arc], start


@lean_kernel
def _walk_back(before: np.ndarray, ends: np.ndarray, is_passed: np.ndarray) -> None:
    for recording in range(len(ends)):
        point = ends[recording]
        while point:
            is_passed[point], point = True, before[point]


def segment_graph(
    candidates: np.ndarray, numbering: Numbering, min_size: int, cost: Cost
) -> SegmentGraph:
    """The segments of at least `min_size` samples between candidates.

    Past `EXHAUSTIVE` candidates, all pairs would be quadratic in the length of the recording. The
    candidates are then thinned in rounds, weakest first, and a segment may pass over only a few
    of those that are left in some round.
    """
    left = numbering.inside(candidates, min_size)
    points, is_crowded = numbering.edges_of(left), numbering.count(left) > EXHAUSTIVE
    if not is_crowded.any():
        return SegmentGraph(
            numbering, points, _arcs_ahead(points, numbering, min_size, len(points))
        )

    ranges = [np.column_stack([left, numbering.stops[numbering.owner(left)]])]
    while is_crowded.any():
        crowded = left[is_crowded[numbering.owner(left)]]
        edges = numbering.edges_of(crowded)
        ranges.append(edges[_arcs_ahead(edges, numbering, min_size, _REACH)])
        left = np.delete(left, left.searchsorted(_weak(crowded, numbering, cost)))
        is_crowded &= numbering.count(left) > _THINNED_TO
    edges = numbering.edges_of(left)
    ranges.append(edges[_arcs_ahead(edges, numbering, min_size, len(edges))])
    ranges.append(numbering.segments_of([]))
    return SegmentGraph.of(numbering, points, np.concatenate(ranges))


def best_breaks(
    candidates: np.ndarray, numbering: Numbering, min_size: int, cost: Cost, penalty: np.ndarray
) -> np.ndarray:
    """The `candidates` with the least total of segment costs and each recording's `penalty`."""
    graph = segment_graph(candidates, numbering, min_size, cost)
    return graph.cheapest(cost(graph.ranges), penalty)


def widened(graph: SegmentGraph, min_size: int, cost: Cost, penalty: np.ndarray) -> SegmentGraph:
    """`graph` with enough segments that moving, adding or dropping one best break gains nothing.

    Thinning may have passed over the very candidate at which a break belongs. The graph is that of
    a single recording.
    """
    numbering, points, n_arcs = graph.numbering, graph.points, 0
    while len(points) - 2 > EXHAUSTIVE and len(graph.arcs) > n_arcs:
        n_arcs = len(graph.arcs)
        edges = numbering.edges_of(graph.cheapest(cost(graph.ranges), penalty))
        nearby = np.searchsorted(edges, points)[:, None] + np.arange(-2, 2)
        ends = edges[np.clip(nearby, 0, len(edges) - 1)].ravel()
        ranges = np.sort(np.column_stack([np.repeat(points, 4), ends]))
        ranges = ranges[ranges[:, 1] - ranges[:, 0] >= min_size]
        graph = SegmentGraph.of(numbering, points, np.concatenate([graph.ranges, ranges]))
    return graph


def _arcs_ahead(points: np.ndarray, numbering: Numbering, min_size: int, reach: int) -> np.ndarray:
    """From each point to the first `reach` of its recording that are at least `min_size` ahead."""
    first, end = points.searchsorted(points + min_size), numbering.count(points).cumsum()
    counts = np.clip(end[numbering.owner(points)] - first, 0, reach)
    return np.column_stack([np.arange(len(points)).repeat(counts), counting(first, counts)])


def _weak(candidates: np.ndarray, numbering: Numbering, cost: Cost) -> np.ndarray:
    """The candidates that gain less than most, and less than both their neighbours."""
    owner = numbering.owner(candidates)
    gain = gain_of(cost(parts_of(numbering.splits_of(candidates))))
    # Ties alternate, so that a run of equal gains is halved.
    rank = rank_within(owner, gain, rank_within(owner) % 2)
    is_weak = rank <= 0.75 * numbering.count(candidates)[owner]
    is_beside = owner[1:] == owner[:-1]
    is_weak[1:] &= ~is_beside | (rank[1:] < rank[:-1])
    is_weak[:-1] &= ~is_beside | (rank[:-1] < rank[1:])
    return candidates[is_weak]


def eliminate_backward(
    candidates: np.ndarray,
    numbering: Numbering,
    min_size: int,
    cost: Cost,
    penalty: float,
    count: int | None = None,
) -> np.ndarray:
    """Drop the candidate that gains least until all gain more than `penalty`, or `count` are left.

    They are those of one recording. Any beside a segment shorter than `min_size` go first.
    """
    breaks = numbering.inside(candidates, min_size)
    for left, _, gain in weakest_first(breaks, numbering, min_size, cost):
        has_room = np.diff(numbering.splits_of(left)).min() >= min_size
        if has_room and (gain > penalty if count is None else len(left) <= count):
            return left
    return breaks[:0]


def weakest_first(
    breaks: np.ndarray, numbering: Numbering, min_size: int, cost: Cost
) -> Iterator[tuple[np.ndarray, int, float]]:
    """Drop a recording's breaks one by one. Yields those left, which goes next, and its gain."""
    splits = numbering.splits_of(breaks)
    gain = gain_of(cost(parts_of(splits)))
    while len(breaks):
        cramped = np.diff(splits).min(axis=1) < min_size
        weakest = int(np.where(cramped | ~cramped.any(), gain, np.inf).argmin())
        yield breaks, weakest, gain[weakest]
        breaks, gain = np.delete(breaks, weakest), np.delete(gain, weakest)
        splits, beside = numbering.splits_of(breaks), slice(max(weakest - 1, 0), weakest + 1)
        gain[beside] = gain_of(cost(parts_of(splits[beside])))
