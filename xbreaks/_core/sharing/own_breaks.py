"""Letting each recording break by itself, so that its artefacts do not become breaks of them all.

Each recording is first searched alone. Inside a shared segment it may keep those breaks, at a
price. That is the most that a shared break in the same place can gain from it. Near a shared break
the price is low, so recordings that respond a little early or late need no further break.
"""

from typing import NamedTuple

import numpy as np

from ..ranges import Numbering, gain_of, parts_of
from ..solvers.search import Cost, weakest_first

_FEW = 1 / 4  # of the recordings, and at least one: so many count only as much as the next
_RIVAL = 1 / 4  # of a break's gain: a break with less is too weak to matter beside it
_NEAR = 1 / 8  # of the way to a break's nearest rival: within that, another is the same event


class OwnBreaks(NamedTuple):
    """The breaks that a recording has when it is searched alone."""

    position: np.ndarray  # (break,)
    reach: np.ndarray  # (break,) how far from it another break is near
    gain: np.ndarray  # (break,)
    least_penalty: float  # what a change can gain and still go unseen


def reach_and_gain(
    breaks: np.ndarray, numbering: Numbering, cost: Cost
) -> tuple[np.ndarray, np.ndarray]:
    """Each break's gain between the stronger ones, and its reach between its rivals."""
    gain = gain_of(cost(parts_of(numbering.splits_of(breaks))))
    for left, weakest, last_gain in weakest_first(breaks, numbering, 0, cost):
        number = breaks.searchsorted(left[weakest])
        gain[number] = max(gain[number], last_gain)
    reach = np.zeros(len(breaks))
    for number, at in enumerate(breaks):
        rivals = breaks[(gain >= _RIVAL * gain[number]) & (breaks != at)]
        reach[number] = _NEAR * np.abs(numbering.edges_of(rivals) - at).min()
    return reach, gain


def prices_of(owns: list[OwnBreaks], n_samples: int) -> list[np.ndarray]:
    """For each own break, the gain of the strongest recording near it after the few.

    The few are more where breaks are so dense that some are near by chance. If no more than those
    have a break there, the price is the least penalty.
    """
    position = np.concatenate([own.position for own in owns])
    gain = np.concatenate([own.gain for own in owns])
    owner = np.repeat(np.arange(len(owns)), [len(own.position) for own in owns])
    order, rising_gains = position.argsort(), np.sort(gain)
    position, gain, owner = position[order], gain[order], owner[order]

    def after_the_few(at: int, reach: float, size: float) -> float:
        near = slice(position.searchsorted(at - reach), position.searchsorted(at + reach, "right"))
        n_rivals = len(gain) - rising_gains.searchsorted(_RIVAL * size)
        n_elsewhere = n_rivals - np.count_nonzero(gain[near] >= _RIVAL * size)
        by_chance = n_elsewhere * (1 - 1 / len(owns)) * (2 * reach + 1) / n_samples
        strongest = np.zeros(len(owns))
        np.maximum.at(strongest, owner[near], gain[near])
        rank = -1 - _count_few(len(owns), by_chance)
        return float(np.partition(strongest, rank)[rank])

    return [
        np.maximum(
            [*map(after_the_few, own.position, own.reach, own.gain, strict=True)], own.least_penalty
        )
        for own in owns
    ]


def agreed_breaks(owns: list[OwnBreaks], width: int) -> np.ndarray:
    """The median own break in each stretch of `width` positions that has more than a few."""
    position = np.sort(np.concatenate([own.position for own in owns]))
    _, first, count = np.unique(position // width, return_index=True, return_counts=True)
    return position[(first + count // 2)[count > _count_few(len(owns))]]


def capped_costs(cost: Cost, ranges: np.ndarray, own: OwnBreaks, prices: np.ndarray) -> np.ndarray:
    """The `cost` of each (range, 2), or that of its pieces and the `prices` of the breaks in it.

    Only the breaks that gain more than their price cut a range into pieces.
    """
    pays = own.gain > prices
    costs, breaks, reach, prices = cost(ranges), own.position[pays], own.reach[pays], prices[pays]
    first = breaks.searchsorted(ranges[:, 0], "right")
    last = breaks.searchsorted(ranges[:, 1]) - 1
    has_break = first <= last
    if not has_break.any():
        return costs
    (start, stop), first, last = ranges[has_break].T, first[has_break], last[has_break]
    between = cost(np.column_stack([breaks[:-1], breaks[1:]]))
    so_far = np.concatenate([[0], np.cumsum(between + prices[1:])])
    in_pieces = cost(np.column_stack([start, breaks[first]])) + prices[first]
    in_pieces += so_far[last] - so_far[first] + cost(np.column_stack([breaks[last], stop]))

    discount = prices - own.least_penalty
    is_late = breaks[first] - start <= reach[first]
    is_early = (stop - breaks[last] <= reach[last]) & ~(is_late & (first == last))
    in_pieces -= is_late * discount[first] + is_early * discount[last]
    costs[has_break] = np.minimum(costs[has_break], in_pieces)
    return costs


def _count_few(n_recordings: int, by_chance: float = 0.0) -> int:
    """`by_chance` is the mean of a Poisson count, which is allowed two deviations more."""
    few = max(_FEW * n_recordings, by_chance + 2 * np.sqrt(by_chance), 1)
    return min(int(few), n_recordings - 1)
