"""From rough candidates to exact ones, for the default method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..costs.deviance import range_deviances
from ..costs.segment_costs import RunningSums
from ..ranges import edges_of, gain_of, parts_of, splits_of
from ..solvers.search import Cost

# From (split, 3) to each break's best sample and the ends of its interval.
Place = Callable[[np.ndarray], np.ndarray]
Losses = Callable[[np.ndarray], np.ndarray]  # as `transition_losses`

_BRIEF = 4  # times shorter than both neighbours
_GRADUAL = 0.7  # a ratio of two losses: 1 for a step between two others, 1/7 for an even ramp


def sharpened(
    candidates: np.ndarray,
    breaks: np.ndarray,
    n_samples: int,
    place: Place,
    losses: Losses,
    block: int,
) -> tuple[np.ndarray, list[list[int]]]:
    """`candidates` with the exact samples of `breaks`, and the start and stop of each transition.

    A transition keeps a single candidate. `block` is the typical length of a block.
    """
    transitions = []
    for first, last in _transitions(edges_of(breaks, n_samples), losses):
        if last - first > block:  # else it is the one block that holds a break
            transitions.append([first, last])
        reach = min((last - first) // 2, 2 * block)
        candidates = candidates[(candidates < first - reach) | (candidates > last + reach)]
        breaks = np.union1d(breaks[(breaks < first) | (breaks > last)], (first + last) // 2)
    return np.union1d(candidates, place(splits_of(breaks, n_samples))[:, 0]), transitions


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
        harmed = np.diff(after).min(axis=1) < min_size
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


def transition_losses(sums: RunningSums, edges: np.ndarray) -> np.ndarray:
    """What it loses to give each half of a segment to its own neighbour, and to the other one.

    `edges` is (segment, 5): the start of the one before, its own start, middle and stop, and the
    stop of the one after.
    """
    from_zero = np.column_stack([np.zeros(7, dtype=np.int64), np.arange(1, 8)])
    losses = np.empty((len(edges), 2))
    for i, at_edges in enumerate(sums(edges.ravel()).reshape(*edges.shape, -1)):
        before, early, late, after = np.diff(at_edges, axis=0)
        own = early + late
        parts = [before, own, after, before + early, late + after, before + late, early + after]
        deviances = range_deviances(np.array([0 * own, *parts]), from_zero, sums.equations)
        costs = deviances @ sums.equations.weight
        losses[i] = costs[3:].reshape(2, 2).sum(axis=1) - costs[:3].sum()
    return losses


def _transitions(edges: np.ndarray, losses: Losses) -> list[list[int]]:
    """The start and stop of the brief segments that lead gradually from one model to the next.

    Such a segment's first half is more like what came before, and its second like what follows.
    """
    length = np.diff(edges)
    brief = 1 + np.flatnonzero(_BRIEF * length[1:-1] <= np.minimum(length[:-2], length[2:]))
    if not len(brief):
        return []
    around = edges[brief[:, None] + np.arange(-1, 3)]
    middles = (around[:, 1] + around[:, 2]) // 2
    in_order, swapped = losses(np.insert(around, 2, middles, axis=1)).T
    return around[in_order < _GRADUAL * swapped, 1:3].tolist()
