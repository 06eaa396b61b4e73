"""From rough candidates to exact ones, for the default method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..costs.deviance import range_deviances
from ..costs.segment_costs import RunningSums
from ..ranges import edges_of, gain_of, parts_of, splits_of
from ..solvers.search import Cost
from .locator import Locator

# From (split, 3) to each break's best sample and the ends of its interval.
Place = Callable[[np.ndarray], np.ndarray]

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
    choices: list[np.ndarray], n_samples: int, place: Place, cost: Cost, min_size: int, omega: float
) -> list[np.ndarray]:
    """Each break of each choice at its best sample between its neighbours.

    A break stays where it is if the move would leave a segment too short, or would lower its gain
    to less than `omega`. All choices are worked on together, since each question reads the data.
    """
    ends = np.cumsum([len(breaks) for breaks in choices])[:-1]

    def splits(breaks: np.ndarray) -> np.ndarray:
        return np.vstack([splits_of(one, n_samples) for one in np.split(breaks, ends)])

    def gains(of: np.ndarray) -> np.ndarray:
        unique, where = np.unique(of, axis=0, return_inverse=True)
        return gain_of(cost(parts_of(unique)))[where]

    breaks = np.concatenate(choices)
    before, choice = splits(breaks), ends.searchsorted(np.arange(len(breaks)), "right")
    moved = place(before)[:, 0]
    while (moved != breaks).any():
        after = splits(moved)
        harmed = (np.diff(after) < min_size).any(axis=1)
        # Gains are compared only in the choices whose segments are all long enough.
        has_room = ~np.isin(choice, choice[harmed])
        now, then = gains(np.vstack([after[has_room], before[has_room]])).reshape(2, -1)
        harmed[has_room] = now < np.minimum(then, omega)
        if not harmed.any():
            break
        # A break that has stayed in place can only have been harmed by its neighbours.
        stayed, is_beside = harmed & (moved == breaks), choice[1:] == choice[:-1]
        harmed[1:] |= stayed[:-1] & is_beside
        harmed[:-1] |= stayed[1:] & is_beside
        moved = np.where(harmed, breaks, moved)
    return np.split(moved, ends)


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
