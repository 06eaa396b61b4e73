"""Candidates by bottom-up merging (Keogh et al., 2001), with the deviance as the cost.

From short blocks, the two neighbouring segments that lose least are merged until one is left. That
loss is the *gain* of a break between them. The edges that go last are the candidates, and all the
gains together set the penalty.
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

_MAX_KEPT_BYTES = 32e6  # of sums at likely breaks, which spare reading their tiles again
# Candidates of a recording, so that a small `penalty` has breaks to give and a near tie both sides.
_MIN_PROPOSED = 40
_MIN_ROUGH_SCORE = 1 / 3  # gain over penalty: at its exact sample, such a candidate may yet pay

# The columns of the kernel's `models`. A model's equations start at `_EQUATION`.
_NUMBER, _RECORDING, _EQUATION, _FIRST_EDGE, _N_BLOCKS = range(5)


class Proposals(NamedTuple):
    """What merging has found, in a tile or in all."""

    sample: np.ndarray  # (merge,) the block edge that went
    height: np.ndarray  # (merge,) as in a dendrogram: the largest gain given up before it went
    gains: np.ndarray  # (merge,) isotonic: they fall within each recording's part of a tile
    jumps: np.ndarray  # (jump, 2) target and sample

    def best(self, numbering: Numbering, penalty: np.ndarray, n_wanted: int) -> np.ndarray:
        """The samples that might pay `penalty` or be among `n_wanted` breaks, and the jumps."""
        is_best = is_promising(self.height, numbering.owner(self.sample), penalty, n_wanted)
        return union(self.sample[is_best], self.jumps[:, 1])


class Merges(NamedTuple):
    """For each model, the merges from the last to the first, and then padding."""

    edge: np.ndarray  # (model, merge) the row of the sums that went, or -1
    gain: np.ndarray  # (model, merge) what a break at that edge gained, or minus infinity
    cost: np.ndarray  # (model,) with no break

    def isotonic_gains(self) -> np.ndarray:
        """The (model, merge) decreasing isotonic regression of the gains, with zeros as padding.

        The two ends of a burst gain only together, and so share their gain.
        """
        fitted = np.zeros(self.gain.shape)
        _pool_adjacent_violators(self.gain, np.zeros(self.gain.shape[1], dtype=np.int64), fitted)
        return fitted


def propose(sums: RunningSums) -> Proposals:
    """Merge the blocks of every tile. On the way, `sums` learns each tile's total."""
    spans, equations = sums.stack.spans, sums.equations
    is_held = isinstance(sums.tiles, HeldTiles)
    n_kept = 0 if is_held else int(_MAX_KEPT_BYTES / 8 / equations.n_sums / len(spans))
    work = partial(_propose_in_tile, equations=equations)
    found = sums.tiles.map(work, dict.fromkeys(spans, n_kept), "candidates")
    for tile, (_, samples, kept_sums) in zip(spans, found, strict=True):
        sums.remember(tile, samples, kept_sums)
    fields = zip(*(proposals for proposals, _, _ in found), strict=True)
    return Proposals(*map(np.concatenate, fields))


def is_promising(
    gains: np.ndarray, owner: np.ndarray, penalty: np.ndarray, n_wanted: int
) -> np.ndarray:
    """Which rough `gains` might pay their `owner`'s `penalty`, or be among `n_wanted` breaks."""
    is_among_best = rank_within(owner, -gains) < max(_MIN_PROPOSED, 2 * n_wanted)
    return is_among_best | (gains > _MIN_ROUGH_SCORE * penalty[owner])


def merge_blocks(
    sums: np.ndarray, owner: np.ndarray, equations: Equations, *, alone: bool = False
) -> Merges:
    """Merge bottom-up the blocks between the rows of the (edge, sum) running `sums`.

    `owner` is (edge,), the recording of each. A recording has one *model*, which is all its
    equations. Or, with `alone`, each (recording, equation) is a model.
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
    state = _MergeState.of(n_blocks.max())
    _merge(sums, models, n_equations, equations, Fits.of(equations), state, merges)
    return merges


def _propose_in_tile(
    tile: WeightedTile, n_kept: int, equations: Equations
) -> tuple[Proposals, np.ndarray, np.ndarray]:
    """The proposals, and the samples and sums at each recording's best `n_kept` and its end."""
    merges = merge_blocks(tile.sums, tile.numbering.owner(tile.edges), equations)
    height = np.maximum.accumulate(merges.gain[:, ::-1], axis=1)[:, ::-1]
    is_merge = merges.edge >= 0
    samples = tile.edges[merges.edge[is_merge]]
    gains = merges.isotonic_gains()[is_merge]
    last_edges = tile.numbering.count(tile.edges).cumsum() - 1
    kept = np.append(merges.edge[:, :n_kept][is_merge[:, :n_kept]], last_edges)
    proposals = Proposals(samples, height[is_merge], gains, tile.jumps)
    return proposals, tile.edges[kept], tile.sums[kept]


class _MergeState(NamedTuple):
    """Scratch space for the models that merge side by side. Most arrays are (lane, edge)."""

    before: np.ndarray  # each edge's neighbours
    after: np.ndarray
    own: np.ndarray  # the cost of the segment that starts at the edge
    joined: np.ndarray  # that of both segments around it
    # A tournament tree of the edges' gains: node i holds the lesser of nodes 2i and 2i + 1, and
    # the leaves come after as many nodes as there are blocks.
    gain: np.ndarray
    stale: np.ndarray  # (range, 2) the lane and the edge whose costs are asked for
    ranges: np.ndarray  # as `add_deviances` takes them
    costs: np.ndarray  # (range, 1)

    @classmethod
    def of(cls, n_blocks: int) -> _MergeState:
        shape, n_ranges = (LANES, n_blocks + 1), 2 * max(n_blocks, LANES)
        (before, after), (own, joined) = np.zeros((2, *shape), np.int64), np.zeros((2, *shape))
        stale, ranges = np.zeros((n_ranges, 2), INDEX), np.zeros((n_ranges, 4), INDEX)
        gain, costs = np.zeros((LANES, 2 * n_blocks)), np.zeros((n_ranges, 1))
        return cls(before, after, own, joined, gain, stale, ranges, costs)


@lean_kernel
def _merge(
    sums: np.ndarray,
    models: np.ndarray,
    n_equations: int,
    equations: Equations,
    fits: Fits,
    state: _MergeState,
    merges: Merges,
) -> None:
    """Fill `merges` for the (model, 5) `models`, each of which has `n_equations`.

    A tournament tree gives the edge that gains least, and a merge changes only the gains of its two
    neighbours, so n blocks take O(n log n). Several models merge in step, one in each lane, so that
    there are enough regressions to solve at once.
    """
    before, after, own, joined, gain, stale, ranges, costs = state
    for first in range(0, len(models), LANES):
        some, max_blocks = models[first : first + LANES], 0
        for lane in range(len(some)):
            model, n_blocks = some[lane], some[lane, _N_BLOCKS]
            for edge in range(n_blocks):
                _request(ranges, costs, edge, model, edge, edge + 1)
                _request(ranges, costs, n_blocks + edge, model, max(edge - 1, 0), edge + 1)
            add_deviances(sums, sums, ranges[: 2 * n_blocks], n_equations, equations, fits, costs)
            for edge in range(n_blocks):
                before[lane, edge], after[lane, edge] = edge - 1, edge + 1
                own[lane, edge], joined[lane, edge] = costs[edge, 0], costs[n_blocks + edge, 0]
                loss = joined[lane, edge] - own[lane, edge - 1] - own[lane, edge]
                gain[lane, n_blocks + edge] = _capped(loss) if edge else np.inf
            for node in range(n_blocks - 1, 0, -1):
                gain[lane, node] = min(gain[lane, 2 * node], gain[lane, 2 * node + 1])
            max_blocks = max(max_blocks, n_blocks)

        for n_merged in range(max_blocks - 1):
            count = 0
            for lane in range(len(some)):
                model, n_blocks, node = some[lane], some[lane, _N_BLOCKS], 1
                if n_merged >= n_blocks - 1:
                    continue
                while node < n_blocks:  # down to the edge that gains least
                    node = 2 * node + (gain[lane, 2 * node] > gain[lane, 2 * node + 1])
                edge = node - n_blocks
                at = model[_NUMBER], n_blocks - 2 - n_merged
                merges.edge[at], merges.gain[at] = model[_FIRST_EDGE] + edge, gain[lane, node]
                _set_leaf(gain[lane], node, np.inf)
                start, stop = before[lane, edge], after[lane, edge]
                own[lane, start] = joined[lane, edge]
                after[lane, start] = stop
                before[lane, stop] = start
                for edge in (start, stop):
                    if 0 < edge < n_blocks:
                        _request(ranges, costs, count, model, before[lane, edge], after[lane, edge])
                        stale[count, 0], stale[count, 1] = lane, edge
                        count += 1
            add_deviances(sums, sums, ranges[:count], n_equations, equations, fits, costs)
            for i in range(count):
                lane, edge = stale[i, 0], stale[i, 1]
                joined[lane, edge] = costs[i, 0]
                loss = joined[lane, edge] - own[lane, before[lane, edge]] - own[lane, edge]
                _set_leaf(gain[lane], some[lane, _N_BLOCKS] + edge, _capped(loss))
        for lane in range(len(some)):
            merges.cost[some[lane, _NUMBER]] = own[lane, 0]


@subroutine
def _request(
    ranges: np.ndarray, costs: np.ndarray, place: int, model: np.ndarray, start: int, stop: int
) -> None:
    """Note that the cost of a `model` between two of its edges is wanted."""
    ranges[place, BEFORE] = model[_FIRST_EDGE] + start
    ranges[place, AFTER] = model[_FIRST_EDGE] + stop
    ranges[place, RECORDING], ranges[place, EQUATION] = model[_RECORDING], model[_EQUATION]
    costs[place, 0] = 0.0


@subroutine
def _capped(loss: float) -> float:
    """Even after an overflow, an edge must come before those that have gone, which are infinite."""
    return loss if loss < 1e300 else 1e300


@subroutine
def _set_leaf(tournament: np.ndarray, leaf: int, value: float) -> None:
    """Give a leaf of the tournament tree a new value, and bring the nodes above it up to date."""
    node = np.uint64(leaf)
    tournament[node] = value
    while node > 1:
        rival = tournament[node ^ np.uint64(1)]
        value = rival if rival < value else value
        node = node >> np.uint64(1)
        tournament[node] = value


@lean_kernel
def _pool_adjacent_violators(gains: np.ndarray, first_of: np.ndarray, fitted: np.ndarray) -> None:
    """Write to `fitted` the decreasing isotonic regression of each row of (model, merge) `gains`.

    A row ends at its first minus infinity. `first_of` is (merge,) scratch space.
    """
    # SciPy's `isotonic_regression` rounds differently, and row by row takes 4 to 20 times as long.
    for model in range(len(gains)):
        means, count = fitted[model], 0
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
