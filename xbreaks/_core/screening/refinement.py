"""From rough candidates to exact ones, for the default method."""

from __future__ import annotations

import numpy as np

from ..costs.deviance import range_deviances
from ..costs.segment_costs import RunningSums
from ..ranges import edges_of, gain_of, parts_of, splits_of
from ..solvers.search import Cost
from .locator import Locator

_BRIEF = 4  # times shorter than both neighbours
_GRADUAL = 0.7  # a ratio of two losses: 1 for a step between two others, 1/7 for an even ramp


def sharpened(
    candidates: np.ndarray,
    breaks: np.ndarray,
    locator: Locator,
    block: int,
) -> tuple[np.ndarray, list[list[int]]]:
    """`candidates` with the exact samples of `breaks`, and the start and stop of each transition.

    A transition keeps a single candidate. `block` is the typical length of a block.
    """
    transitions = []
    for first, last in _transitions(breaks, locator.sums):
        if last - first > block:  # else it is the one block that holds a break
            transitions.append([first, last])
        reach = min((last - first) // 2, 2 * block)
        candidates = candidates[(candidates < first - reach) | (candidates > last + reach)]
        breaks = np.union1d(breaks[(breaks < first) | (breaks > last)], (first + last) // 2)
    return np.union1d(candidates, locator(breaks)[:, 0]), transitions


def refined(
    breaks: np.ndarray, locator: Locator, cost: Cost, min_size: int, penalty: float
) -> np.ndarray:
    """Each break at its best sample, unless that leaves one too close or not worth `penalty`."""
    n_samples = locator.sums.recording.n_samples

    def gains(at: np.ndarray) -> np.ndarray:
        return gain_of(cost(parts_of(splits_of(at, n_samples))))

    moved = locator(breaks)[:, 0]
    while (moved != breaks).any():
        short = np.diff(edges_of(moved, n_samples)) < min_size
        harmed = short[:-1] | short[1:]
        if not short.any():
            harmed = gains(moved) < np.minimum(gains(breaks), penalty)
        if not harmed.any():
            break
        # A break that has stayed in place can only have been harmed by its neighbours.
        stayed = np.pad(harmed & (moved == breaks), 1)
        moved = np.where(harmed | stayed[:-2] | stayed[2:], breaks, moved)
    return moved


def _transitions(breaks: np.ndarray, sums: RunningSums) -> list[list[int]]:
    """The start and stop of the brief segments that lead gradually from one model to the next.

    Such a segment's first half is more like what came before, and its second like what follows.
    """
    edges, found = edges_of(breaks, sums.recording.n_samples), []
    length = np.diff(edges)
    is_brief = _BRIEF * length[1:-1] <= np.minimum(length[:-2], length[2:])
    from_zero = np.column_stack([np.zeros(7, dtype=np.int64), np.arange(1, 8)])
    for i in 1 + np.flatnonzero(is_brief):
        middle = (edges[i] + edges[i + 1]) // 2
        before, early, late, after = np.diff(
            sums(np.insert(edges[i - 1 : i + 3], 2, middle)), axis=0
        )
        own = early + late
        parts = [before, own, after, before + early, late + after, before + late, early + after]
        deviances = range_deviances(np.array([0 * own, *parts]), from_zero, sums.equations)
        costs = deviances @ sums.equations.weight
        # What it loses to give each half to its own neighbour, and to the other one.
        in_order, swapped = costs[3:].reshape(2, 2).sum(axis=1) - costs[:3].sum()
        if in_order < _GRADUAL * swapped:
            found.append(edges[i : i + 2].tolist())
    return found
