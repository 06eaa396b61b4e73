"""Bottom-up segmentation: merge the two neighbours that lose least, until one segment is left."""

from typing import NamedTuple

import numpy as np

from ..costs.deviance import AFTER, BEFORE, EQUATION, INDEX, RECORDING, Fits, add_deviances
from ..costs.equations import Equations
from ..kernel import lean_kernel, subroutine
from ..lanes import LANES

# To the kernel, a model is these entries. Its equations start at `_EQUATION`.
_NUMBER, _RECORDING, _EQUATION, _FIRST_EDGE, _N_BLOCKS = range(5)


class Merges(NamedTuple):
    """For each model, the merges from the last to the first, and then padding."""

    edge: np.ndarray  # (model, merge) the row of the sums that went, or -1
    gain: np.ndarray  # (model, merge) what a break at that edge gained, or minus infinity
    cost: np.ndarray  # (model,) with no break

    def falling_gains(self) -> np.ndarray:
        """The gains made to fall, with zeros as padding.

        The two ends of a burst gain only together, and so share.
        """
        falling = np.zeros(self.gain.shape)
        _pool_rising(self.gain, np.zeros(self.gain.shape[1], dtype=np.int64), falling)
        return falling


class _State(NamedTuple):
    """Scratch space for the models that merge side by side. Most arrays are (lane, edge)."""

    before: np.ndarray  # each edge's neighbours
    after: np.ndarray
    own: np.ndarray  # the cost of the segment that starts at the edge
    joined: np.ndarray  # that of both segments around it
    # A tournament of the edges' gains: node i holds the lesser of nodes 2i and 2i + 1, and the
    # leaves come after as many nodes as there are blocks.
    gain: np.ndarray
    stale: np.ndarray  # (range, 2) the lane and the edge whose costs are asked for
    ranges: np.ndarray  # as `add_deviances` takes them
    costs: np.ndarray  # (range, 1)

    @classmethod
    def of(cls, n_blocks: int) -> _State:
        shape, n_ranges = (LANES, n_blocks + 1), 2 * max(n_blocks, LANES)
        (before, after), (own, joined) = np.zeros((2, *shape), np.int64), np.zeros((2, *shape))
        stale, ranges = np.zeros((n_ranges, 2), INDEX), np.zeros((n_ranges, 4), INDEX)
        gain, costs = np.zeros((LANES, 2 * n_blocks)), np.zeros((n_ranges, 1))
        return cls(before, after, own, joined, gain, stale, ranges, costs)


def merge_blocks(
    sums: np.ndarray, owner: np.ndarray, equations: Equations, *, alone: bool = False
) -> Merges:
    """Segment the blocks between the rows of `sums`, which belong to the recordings `owner`.

    Each recording has one model, which is all its equations. Or, with `alone`, each (recording,
    equation) is a model.
    """
    sizes = equations.n_parameters if alone else equations.n_parameters[:, :1]
    first_edge = owner.searchsorted(np.arange(len(sizes) + 1))
    n_blocks = np.diff(first_edge) - 1
    shape = (sizes.size, n_blocks.max() - 1)
    merges = Merges(np.full(shape, -1), np.full(shape, -np.inf), np.zeros(sizes.size))
    # Models that take as long go side by side.
    number = np.argsort(-sizes, axis=None, kind="stable")[: np.count_nonzero(sizes)]
    recording, equation = np.divmod(number, sizes.shape[1])
    models = np.column_stack(
        [number, recording, equation, first_edge[recording], n_blocks[recording]]
    )
    n_equations = 1 if alone else equations.target.shape[1]
    state = _State.of(n_blocks.max())
    _merge(sums, models, n_equations, equations, Fits.of(equations), state, merges)
    return merges


@lean_kernel
def _merge(
    sums: np.ndarray,
    models: np.ndarray,
    n_equations: int,
    equations: Equations,
    fits: Fits,
    state: _State,
    merges: Merges,
) -> None:
    """Several models merge in step, so that there are enough regressions to solve at once."""
    before, after, own, joined, gain, stale, ranges, costs = state
    for first in range(0, len(models), LANES):
        some, most_blocks = models[first : first + LANES], 0
        for lane in range(len(some)):
            model, n_blocks = some[lane], some[lane, _N_BLOCKS]
            for edge in range(n_blocks):
                _ask(ranges, costs, edge, model, edge, edge + 1)
                _ask(ranges, costs, n_blocks + edge, model, max(edge - 1, 0), edge + 1)
            add_deviances(sums, sums, ranges[: 2 * n_blocks], n_equations, equations, fits, costs)
            for edge in range(n_blocks):
                before[lane, edge], after[lane, edge] = edge - 1, edge + 1
                own[lane, edge], joined[lane, edge] = costs[edge, 0], costs[n_blocks + edge, 0]
                loss = joined[lane, edge] - own[lane, edge - 1] - own[lane, edge]
                gain[lane, n_blocks + edge] = _finite(loss) if edge else np.inf
            for node in range(n_blocks - 1, 0, -1):
                gain[lane, node] = min(gain[lane, 2 * node], gain[lane, 2 * node + 1])
            most_blocks = max(most_blocks, n_blocks)

        for n_merged in range(most_blocks - 1):
            count = 0
            for lane in range(len(some)):
                model, n_blocks, node = some[lane], some[lane, _N_BLOCKS], 1
                if n_merged >= n_blocks - 1:
                    continue
                while node < n_blocks:  # down to the edge that gains least
                    node = 2 * node + (gain[lane, 2 * node] > gain[lane, 2 * node + 1])
                edge, at = node - n_blocks, (model[_NUMBER], n_blocks - 2 - n_merged)
                merges.edge[at], merges.gain[at] = model[_FIRST_EDGE] + edge, gain[lane, node]
                _replay(gain[lane], node, np.inf)
                start, stop = before[lane, edge], after[lane, edge]
                own[lane, start] = joined[lane, edge]
                after[lane, start] = stop
                before[lane, stop] = start
                for edge in (start, stop):
                    if 0 < edge < n_blocks:
                        _ask(ranges, costs, count, model, before[lane, edge], after[lane, edge])
                        stale[count, 0], stale[count, 1], count = lane, edge, count + 1
            add_deviances(sums, sums, ranges[:count], n_equations, equations, fits, costs)
            for i in range(count):
                lane, edge = stale[i, 0], stale[i, 1]
                joined[lane, edge] = costs[i, 0]
                loss = joined[lane, edge] - own[lane, before[lane, edge]] - own[lane, edge]
                _replay(gain[lane], some[lane, _N_BLOCKS] + edge, _finite(loss))
        for lane in range(len(some)):
            merges.cost[some[lane, _NUMBER]] = own[lane, 0]


@subroutine
def _ask(
    ranges: np.ndarray, costs: np.ndarray, place: int, model: np.ndarray, start: int, stop: int
) -> None:
    """Note that the cost of a `model` between two of its edges is wanted."""
    ranges[place, BEFORE] = model[_FIRST_EDGE] + start
    ranges[place, AFTER] = model[_FIRST_EDGE] + stop
    ranges[place, RECORDING], ranges[place, EQUATION] = model[_RECORDING], model[_EQUATION]
    costs[place, 0] = 0.0


@subroutine
def _finite(loss: float) -> float:
    """Even after an overflow, an edge must come before those that have gone, which are infinite."""
    return loss if loss < 1e300 else 1e300


@subroutine
def _replay(tournament: np.ndarray, leaf: int, value: float) -> None:
    """Give a leaf a new value, and bring the nodes above it up to date."""
    node = np.uint64(leaf)
    tournament[node] = value
    while node > 1:
        rival = tournament[node ^ np.uint64(1)]
        value, node = rival if rival < value else value, node >> np.uint64(1)
        tournament[node] = value


@lean_kernel
def _pool_rising(gains: np.ndarray, first_of: np.ndarray, falling: np.ndarray) -> None:
    """Isotonic regression of each row, by pooling adjacent violators."""
    for model in range(len(gains)):
        means, count = falling[model], 0
        while count < len(means) and gains[model, count] > -np.inf:
            # The last place in a pool holds its mean and its first place.
            first, total = count, gains[model, count]
            while first and means[first - 1] * (count + 1 - first) < total:
                total += means[first - 1] * (first - first_of[first - 1])
                first = first_of[first - 1]
            means[count], first_of[count] = total / (count + 1 - first), first
            count += 1
        while count:
            for place in range(first_of[count - 1], count):
                means[place] = means[count - 1]
            count = first_of[count - 1]
