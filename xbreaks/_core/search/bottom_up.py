"""Bottom-up segmentation: merge the two neighbours that lose least, until one segment is left.

The default's pass over a stack, which merges each tile's blocks and proposes breaks.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import rank_within, union
from ..costs.deviance import AFTER, BEFORE, EQUATION, INDEX, RECORDING, Fits, add_deviances
from ..costs.equations import Equations
from ..costs.segment_costs import RunningSums
from ..costs.sums import WeightedTile
from ..data.samples import Numbering
from ..data.tiles import HeldTiles
from ..kernel import LANES, lean_kernel, subroutine

# To the kernel, a model is these entries. Its equations start at `_EQUATION`.
_NUMBER, _RECORDING, _EQUATION, _FIRST_EDGE, _N_BLOCKS = range(5)


_KEPT_BYTES = 32e6  # of sums at likely breaks, which spare reading their tiles again
_ALWAYS_PROPOSED = 40  # so that a small `penalty` has breaks to give, and a near tie both sides
_PROMISING = 1 / 3  # of a penalty: at its exact sample, such a candidate may yet pay it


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


class Proposals(NamedTuple):
    """What merging has found, in a tile or in all."""

    sample: np.ndarray  # (merge,) the block edge that went
    height: np.ndarray  # (merge,) as in a dendrogram: the largest gain given up before it went
    gains: np.ndarray  # (merge,) falling within each recording's part of a tile
    jumps: np.ndarray  # (jump, 2) target and sample

    def best(self, numbering: Numbering, penalty: np.ndarray, n_wanted: int) -> np.ndarray:
        """The samples that might pay `penalty` or be among `n_wanted` breaks, and the jumps."""
        is_best = promising(self.height, numbering.owner(self.sample), penalty, n_wanted)
        return union(self.sample[is_best], self.jumps[:, 1])


def promising(
    gains: np.ndarray, owner: np.ndarray, penalty: np.ndarray, n_wanted: int
) -> np.ndarray:
    """Which rough `gains` might pay their `owner`'s `penalty`, or be among `n_wanted` breaks."""
    is_among_best = rank_within(owner, -gains) < max(_ALWAYS_PROPOSED, 2 * n_wanted)
    return is_among_best | (gains > _PROMISING * penalty[owner])


def propose(sums: RunningSums) -> Proposals:
    """Make the pass, which also tells `sums` each tile's total."""
    spans, equations = sums.stack.spans, sums.equations
    is_held = isinstance(sums.tiles, HeldTiles)
    n_kept = 0 if is_held else int(_KEPT_BYTES / 8 / equations.n_sums / len(spans))
    work = partial(_of_tile, equations=equations)
    found = sums.tiles.map(work, dict.fromkeys(spans, n_kept), "candidates")
    for tile, (_, samples, kept_sums) in zip(spans, found, strict=True):
        sums.remember(tile, samples, kept_sums)
    fields = zip(*(proposals for proposals, _, _ in found), strict=True)
    return Proposals(*map(np.concatenate, fields))


def _of_tile(
    tile: WeightedTile, n_kept: int, equations: Equations
) -> tuple[Proposals, np.ndarray, np.ndarray]:
    """The proposals, and the sums up to each recording's best `n_kept` and to the tile's end."""
    merges = merge_blocks(tile.sums, tile.numbering.owner(tile.edges), equations)
    height = np.maximum.accumulate(merges.gain[:, ::-1], axis=1)[:, ::-1]
    is_merge = merges.edge >= 0
    samples, gains = tile.edges[merges.edge[is_merge]], merges.falling_gains()[is_merge]
    last_edges = tile.numbering.count(tile.edges).cumsum() - 1
    kept = np.append(merges.edge[:, :n_kept][is_merge[:, :n_kept]], last_edges)
    return (
        Proposals(samples, height[is_merge], gains, tile.jumps),
        tile.edges[kept],
        tile.sums[kept],
    )
