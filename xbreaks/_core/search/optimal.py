"""The best subset of the candidates, for any cost that is a sum over segments.

A segmentation is a path through a directed acyclic graph whose arcs are segments. Dynamic
programming finds the shortest: optimal partitioning for a given penalty, and segment neighbourhood
for a given count of breaks. Backward elimination is the greedy alternative.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..arrays import distinct, ragged_arange, rank_within
from ..data.samples import Numbering, gain_of, parts_of
from ..kernel import lean_kernel

Cost = Callable[[np.ndarray], np.ndarray]  # (range, 2) -> (range,)

MAX_EXHAUSTIVE = 100  # candidates up to which all segments are costed, in quadratic time
_MAX_AFTER_THINNING = 24  # candidates left when thinning stops, and all their segments are costed
_ARCS_PER_ROUND = 5  # segments from each candidate in a round of thinning, which keeps it linear
_MAX_WEAK_RANK = 0.75  # share of the candidates, by rising gain: a round spares those above it
_MAX_POINTERS = 2**20  # back-pointers that are held whole; more are recomputed, to save memory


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

    def optimal_partition(self, costs: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        """The breaks that minimise the (arc,) `costs` plus the (recording,) `penalty` for each.

        Optimal partitioning (Jackson et al., 2005), over the arcs from s to t:

            F(t) = min_s F(s) + cost(s, t) + penalty
        """
        total = self._initial_totals()
        previous = np.zeros(len(self.points), dtype=np.int64)
        by_point = penalty[self.numbering.owner(self.points)]
        _relax_arcs(self.arcs, costs + by_point[self.arcs[:, 0]], total, total, previous)
        is_break = np.zeros(len(self.points), dtype=bool)
        _backtrack(previous, self.points.searchsorted(self.numbering.stops), is_break)
        return self.numbering.inside(self.points[is_break], 1)

    def min_cost_by_count(self, costs: np.ndarray, max_breaks: int) -> np.ndarray:
        """The (recording, count) least cost of 0 to `max_breaks` breaks; infinite for no room."""
        ends = self.points.searchsorted(self.numbering.stops)
        rounds = islice(self._rounds(costs, self._initial_totals()), max_breaks + 1)
        return np.column_stack([total[ends] for total, _ in rounds])

    def segment_neighbourhood(
        self, costs: np.ndarray, owner: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """The best set of `counts` breaks in each recording `owner`, one set after the other.

        Segment neighbourhood (Auger and Lawrence, 1989). `costs` is (arc,), and `owner` and
        `counts` are (set,). Each count must fit.

        The table of back-pointers, (count, point), would be quadratic in the length of a recording.
        So only checkpoints are kept, and the rounds between two of them are repeated on the way
        back.
        """
        max_breaks = int(counts.max())
        stride = max(math.isqrt(max_breaks), _MAX_POINTERS // len(self.points), 1)
        rounds = islice(self._rounds(costs, self._initial_totals()), 0, max_breaks, stride)
        checkpoints = [total for total, _ in rounds]

        reached = self.points.searchsorted(self.numbering.stops)[owner]
        breaks, first = np.empty(counts.sum(), dtype=np.int64), counts.cumsum() - counts
        for start in reversed(range(0, max_breaks, stride)):
            rounds = islice(self._rounds(costs, checkpoints.pop()), min(stride, max_breaks - start))
            pointers = [previous for _, previous in rounds]
            # Every set walks back from the end, and joins the others when its turn comes.
            for number in reversed(range(start, start + len(pointers))):
                has_it = counts > number
                reached[has_it] = pointers.pop()[reached[has_it]]
                breaks[first[has_it] + number] = self.points[reached[has_it]]
        return breaks

    def _rounds(self, costs: np.ndarray, total: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The segment neighbourhood recursion, F[k](t) = min_s F[k - 1](s) + cost(s, t).

        Each round adds a segment to `total`. It yields the (point,) least totals, and the point at
        which the last segment of each starts.
        """
        while True:
            shorter, total = total, np.full(len(self.points), np.inf)
            previous = np.zeros(len(self.points), dtype=np.int64)
            _relax_arcs(self.arcs, costs, shorter, total, previous)
            yield total, previous

    def _initial_totals(self) -> np.ndarray:
        return np.where(self.numbering.within(self.points) == 0, 0.0, np.inf)


def segment_graph(
    candidates: np.ndarray,
    numbering: Numbering,
    min_size: int,
    cost: Cost,
    max_exhaustive: int = MAX_EXHAUSTIVE,
) -> SegmentGraph:
    """The graph of the segments of at least `min_size` samples between sorted `candidates`.

    Past `max_exhaustive` candidates in a recording, all pairs would be quadratic in its length. The
    candidates are then thinned in rounds, weakest first, and a segment may pass over only a few of
    those that are left in some round. Every candidate stays a point, but the search is no longer
    sure to be exact.
    """
    left = numbering.inside(candidates, min_size)
    points = numbering.edges_of(left)
    is_crowded = numbering.count(left) > max_exhaustive
    if not is_crowded.any():
        arcs = _arcs_ahead(points, numbering, min_size, len(points))
        return SegmentGraph(numbering, points, arcs)

    ranges = [np.column_stack([left, numbering.stops[numbering.owner(left)]])]
    while is_crowded.any():
        crowded = left[is_crowded[numbering.owner(left)]]
        edges = numbering.edges_of(crowded)
        ranges.append(edges[_arcs_ahead(edges, numbering, min_size, _ARCS_PER_ROUND)])
        left = np.delete(left, left.searchsorted(_weak_candidates(crowded, numbering, cost)))
        is_crowded &= numbering.count(left) > _MAX_AFTER_THINNING
    edges = numbering.edges_of(left)
    ranges.append(edges[_arcs_ahead(edges, numbering, min_size, len(edges))])
    ranges.append(numbering.segments_of([]))
    return SegmentGraph.of(numbering, points, np.concatenate(ranges))


def best_breaks(
    candidates: np.ndarray, numbering: Numbering, min_size: int, cost: Cost, penalty: np.ndarray
) -> np.ndarray:
    """Optimal partitioning of the `candidates`, with a (recording,) `penalty` for each break."""
    graph = segment_graph(candidates, numbering, min_size, cost)
    return graph.optimal_partition(cost(graph.ranges), penalty)


def widen_graph(
    graph: SegmentGraph, min_size: int, cost: Cost, penalty: np.ndarray
) -> SegmentGraph:
    """`graph` with enough segments that moving, adding or dropping one best break gains nothing.

    Thinning may have passed over the very candidate at which a break belongs. The graph is that of
    a single recording.
    """
    numbering, points, n_arcs = graph.numbering, graph.points, 0
    while len(points) - 2 > MAX_EXHAUSTIVE and len(graph.arcs) > n_arcs:
        n_arcs = len(graph.arcs)
        edges = numbering.edges_of(graph.optimal_partition(cost(graph.ranges), penalty))
        nearby = np.searchsorted(edges, points)[:, None] + np.arange(-2, 2)
        ends = edges[np.clip(nearby, 0, len(edges) - 1)].ravel()
        ranges = np.sort(np.column_stack([np.repeat(points, 4), ends]))
        ranges = ranges[ranges[:, 1] - ranges[:, 0] >= min_size]
        graph = SegmentGraph.of(numbering, points, np.concatenate([graph.ranges, ranges]))
    return graph


def eliminate_backward(
    candidates: np.ndarray,
    numbering: Numbering,
    min_size: int,
    cost: Cost,
    penalty: float,
    count: int | None = None,
) -> np.ndarray:
    """Backward elimination among one recording's candidates (Safikhani and Shojaie, 2022).

    Drops the one that gains least until all gain more than `penalty`, or until `count` are left.
    Any beside a segment shorter than `min_size` go first.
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
        splits = numbering.splits_of(breaks)
        beside = slice(max(weakest - 1, 0), weakest + 1)
        gain[beside] = gain_of(cost(parts_of(splits[beside])))


def _arcs_ahead(points: np.ndarray, numbering: Numbering, min_size: int, reach: int) -> np.ndarray:
    """From each point to the first `reach` of its recording that are at least `min_size` ahead."""
    first, end = points.searchsorted(points + min_size), numbering.count(points).cumsum()
    counts = np.clip(end[numbering.owner(points)] - first, 0, reach)
    return np.column_stack([np.arange(len(points)).repeat(counts), ragged_arange(first, counts)])


def _weak_candidates(candidates: np.ndarray, numbering: Numbering, cost: Cost) -> np.ndarray:
    """The candidates that gain less than both their neighbours, and are not among the strongest."""
    owner = numbering.owner(candidates)
    gain = gain_of(cost(parts_of(numbering.splits_of(candidates))))
    # Ties alternate, so that a run of equal gains is halved.
    rank = rank_within(owner, gain, rank_within(owner) % 2)
    is_weak = rank <= _MAX_WEAK_RANK * numbering.count(candidates)[owner]
    is_beside = owner[1:] == owner[:-1]
    is_weak[1:] &= ~is_beside | (rank[1:] < rank[:-1])
    is_weak[:-1] &= ~is_beside | (rank[:-1] < rank[1:])
    return candidates[is_weak]


@lean_kernel
def _relax_arcs(
    arcs: np.ndarray, costs: np.ndarray, known: np.ndarray, total: np.ndarray, previous: np.ndarray
) -> None:
    """Lower `total` wherever `known` plus an arc's cost is less, and note its start in `previous`.

    All three are (point,). If `known` is `total` itself, paths of any number of arcs are found.
    """
    for arc in range(len(arcs)):
        start, stop = arcs[arc, 0], arcs[arc, 1]
        if known[start] + costs[arc] < total[stop]:
            total[stop], previous[stop] = known[start] + costs[arc], start


@lean_kernel
def _backtrack(previous: np.ndarray, ends: np.ndarray, is_passed: np.ndarray) -> None:
    """Mark in `is_passed` the points on the path back from each of the `ends`."""
    for recording in range(len(ends)):
        point = ends[recording]
        while point:
            is_passed[point], point = True, previous[point]
