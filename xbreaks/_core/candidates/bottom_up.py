"""Bottom-up segmentation: merge the two neighbours that lose least, until one segment is left."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..costs.deviance import deviance
from ..costs.equations import Equations
from ..kernel import inner_kernel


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


def merge_blocks(
    sums: np.ndarray, owner: np.ndarray, equations: Equations, *, alone: bool = False
) -> Merges:
    """Segment the blocks between the rows of `sums`, which belong to the recordings `owner`.

    Each recording has one model, which is all its equations. Or, with `alone`, each (recording,
    equation) is a model.
    """
    n_recordings, n_equations = equations.target.shape
    first_edge = owner.searchsorted(np.arange(n_recordings + 1))
    n_blocks = int(np.diff(first_edge).max()) - 1
    shape = (n_recordings * n_equations if alone else n_recordings, n_blocks - 1)
    merges = Merges(np.full(shape, -1), np.full(shape, -np.inf), np.zeros(shape[0]))
    links, costs = np.zeros((3, 2 * n_blocks + 1), dtype=np.int64), np.zeros((3, n_blocks + 1))
    factor = np.zeros((equations.largest, equations.largest))
    _merge(sums, first_edge, equations, 1 if alone else n_equations, factor, links, costs, merges)
    return merges


@inner_kernel
def _merge(
    sums: np.ndarray,
    first_edge: np.ndarray,
    equations: Equations,
    per_model: int,
    factor: np.ndarray,
    links: np.ndarray,
    costs: np.ndarray,
    merges: Merges,
) -> None:
    # Each edge's neighbours, and a tournament among the edges whose weakest is at node 1.
    before, after, winner = links[0], links[1], links[2]
    # The cost of the segment that starts at an edge, that of both around it, and the difference.
    own, joined, gain = costs[0], costs[1], costs[2]

    def replay(edge: int, n_blocks: int) -> None:
        node = n_blocks + edge
        while node > 1:
            node //= 2
            left, right, last = winner[2 * node], winner[2 * node + 1], winner[node]
            winner[node] = left if gain[left] <= gain[right] else right
            if winner[node] == last != edge:
                break

    def cost(start: int, stop: int, recording: int, low: int) -> float:
        total, first = 0.0, first_edge[recording]
        for equation in range(low, low + per_model):
            at = recording, equation
            entry, size = equations.first_sum[at], equations.n_parameters[at]
            if size:
                total += equations.weight[at] * deviance(
                    sums[first + start],
                    sums[first + stop],
                    entry,
                    size,
                    equations.floor[at],
                    factor,
                )
        return total

    for model in range(len(merges.cost)):
        recording, low = divmod(model * per_model, equations.target.shape[1])
        if not equations.n_parameters[recording, low]:
            continue
        n_blocks = first_edge[recording + 1] - first_edge[recording] - 1
        for edge in range(n_blocks):
            before[edge], after[edge], gain[edge] = edge - 1, edge + 1, np.inf
            winner[edge], winner[n_blocks + edge] = 0, edge
            own[edge] = cost(edge, edge + 1, recording, low)
        stale, last = 1, n_blocks - 1
        for merge in range(n_blocks - 2, -1, -1):
            while stale <= last and stale < n_blocks:
                joined[stale] = cost(before[stale], after[stale], recording, low)
                gain[stale] = joined[stale] - own[before[stale]] - own[stale]
                replay(stale, n_blocks)
                stale = after[stale]
            edge = winner[1]
            start, stop = before[edge], after[edge]
            merges.edge[model, merge] = first_edge[recording] + edge
            merges.gain[model, merge] = gain[edge]
            own[start], gain[edge] = joined[edge], np.inf
            after[start], before[stop] = stop, start
            replay(edge, n_blocks)
            stale, last = start if start else stop, stop
        merges.cost[model] = own[0]


@inner_kernel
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
