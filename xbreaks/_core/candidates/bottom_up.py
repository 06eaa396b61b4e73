"""Bottom-up segmentation: merge the two neighbours that lose least, until one segment is left."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from ..costs.deviance import deviances
from ..costs.equations import Equations
from ..kernel import inner_kernel


class Merges(NamedTuple):
    """For each group of equations, the merges from the last to the first."""

    edge: np.ndarray  # (group, merge) the block edge that went
    gain: np.ndarray  # (group, merge) what a break at that edge gained
    cost: np.ndarray  # (group,) with no break

    def falling_gains(self) -> np.ndarray:
        """The gains made to fall. The two ends of a burst gain only together, and so share."""
        return np.array([isotonic_regression(own, increasing=False).x for own in self.gain])


def merge_blocks(sums: np.ndarray, equations: Equations, groups: np.ndarray) -> Merges:
    """Segment the blocks between the rows of `sums`, once for each run of equations in `groups`."""
    n_blocks = len(sums) - 1
    shape = (len(groups) - 1, n_blocks - 1)
    merges = Merges(np.zeros(shape, dtype=np.int64), np.zeros(shape), np.zeros(shape[0]))
    links, costs = np.zeros((3, 2 * n_blocks + 1), dtype=np.int64), np.zeros((3, n_blocks + 1))
    scratch = np.zeros((equations.largest, equations.largest)), np.zeros(len(equations.target))
    _merge(sums, equations, groups, *scratch, links, costs, merges)
    return merges


@inner_kernel
def _merge(
    sums: np.ndarray,
    equations: Equations,
    groups: np.ndarray,
    factor: np.ndarray,
    each: np.ndarray,
    links: np.ndarray,
    costs: np.ndarray,
    merges: Merges,
) -> None:
    n_blocks = len(sums) - 1
    # Each edge's neighbours, and a tournament among the edges whose weakest is at node 1.
    before, after, winner = links[0], links[1], links[2]
    # The cost of the segment that starts at an edge, that of both around it, and the difference.
    own, joined, gain = costs[0], costs[1], costs[2]

    def cost(start: int, stop: int, group: int) -> float:
        deviances(sums, start, stop, equations, groups[group], groups[group + 1], factor, each)
        total = 0.0
        for equation in range(groups[group], groups[group + 1]):
            total += equations.weight[equation] * each[equation]
        return total

    def replay(edge: int) -> None:
        node = n_blocks + edge
        while node > 1:
            node //= 2
            left, right, last = winner[2 * node], winner[2 * node + 1], winner[node]
            winner[node] = left if gain[left] <= gain[right] else right
            if winner[node] == last != edge:
                break

    for group in range(len(groups) - 1):
        for edge in range(n_blocks):
            before[edge], after[edge], gain[edge] = edge - 1, edge + 1, np.inf
            winner[edge], winner[n_blocks + edge] = 0, edge
            own[edge] = cost(edge, edge + 1, group)
        stale, last = 1, n_blocks - 1
        for merge in range(n_blocks - 2, -1, -1):
            while stale <= last and stale < n_blocks:
                joined[stale] = cost(before[stale], after[stale], group)
                gain[stale] = joined[stale] - own[before[stale]] - own[stale]
                replay(stale)
                stale = after[stale]
            edge = winner[1]
            start, stop = before[edge], after[edge]
            merges.edge[group, merge], merges.gain[group, merge] = edge, gain[edge]
            own[start], gain[edge] = joined[edge], np.inf
            after[start], before[stop] = stop, start
            replay(edge)
            stale, last = start if start else stop, stop
        merges.cost[group] = own[0]
