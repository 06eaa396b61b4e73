"""From rough candidates to exact ones, for the default method."""

from collections.abc import Callable

import numpy as np

from ..arrays import portions, union, unique_rows
from ..costs.deviance import range_deviances
from ..costs.segment_costs import RunningSums
from ..data.samples import Numbering, gain_of, parts_of
from .location import Place
from .optimal import Cost

Losses = Callable[[np.ndarray], np.ndarray]  # as `transition_losses`

_BRIEF = 4  # times shorter than both neighbours
_GRADUAL = 0.7  # a ratio of two losses: 1 for a step between two others, 1/7 for an even ramp


def sharpened(
    candidates: np.ndarray,
    breaks: np.ndarray,
    numbering: Numbering,
    place: Place,
    losses: Losses,
    blocks: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`candidates` with the exact samples of `breaks`, and the (transition, 2) starts and stops.

    A transition keeps a single candidate. `blocks` are the recordings' typical lengths of a block.
    """
    gradual = _transitions(numbering.splits_of(breaks), losses)
    blocks = np.round(blocks).astype(np.int64)[numbering.owner(gradual[:, 0])]
    for (first, last), block in zip(gradual.tolist(), blocks.tolist(), strict=True):
        reach = min((last - first) // 2, 2 * block)
        candidates = candidates[(candidates < first - reach) | (candidates > last + reach)]
        middle = np.array([(first + last) // 2])
        breaks = union(breaks[(breaks < first) | (breaks > last)], middle)
    # One that is no longer than a block is just the block that holds a break.
    transitions = gradual[gradual[:, 1] - gradual[:, 0] > blocks]
    return union(candidates, place(numbering.splits_of(breaks))[:, 0]), transitions


def refined(
    breaks: np.ndarray,
    choice: np.ndarray,
    numbering: Numbering,
    place: Place,
    cost: Cost,
    min_size: int,
    omega: np.ndarray,
) -> np.ndarray:
    """Each break at its best sample between its neighbours of the same `choice`.

    A break stays where it is if the move would leave a segment too short, or would lower its gain
    to less than `omega`. All choices are worked on together, since each question reads the data.
    """

    def gains(splits: np.ndarray) -> np.ndarray:
        unique, where = unique_rows(splits)
        return gain_of(cost(parts_of(unique)))[where]

    before, omega = numbering.splits_of(breaks, choice), omega[numbering.owner(breaks)]
    moved = place(before)[:, 0]
    while (moved != breaks).any():
        after = numbering.splits_of(moved, choice)
        harmed = np.diff(after).min(axis=1) < min_size
        # Gains are compared only in the choices whose segments are all long enough.
        has_room = np.bincount(choice, harmed)[choice] == 0
        now, then = gains(np.vstack([after[has_room], before[has_room]])).reshape(2, -1)
        harmed[has_room] = now < np.minimum(then, omega[has_room])
        if not harmed.any():
            break
        # A break that has stayed in place can only have been harmed by its neighbours.
        stayed, is_beside = harmed & (moved == breaks), choice[1:] == choice[:-1]
        harmed[1:] |= stayed[:-1] & is_beside
        harmed[:-1] |= stayed[1:] & is_beside
        moved = np.where(harmed, breaks, moved)
    return moved


def transition_losses(sums: RunningSums, edges: np.ndarray) -> np.ndarray:
    """What it loses to give each half of a segment to its own neighbour, and to the other one.

    `edges` is (segment, 5): the start of the one before, its own start, middle and stop, and the
    stop of the one after.
    """
    equations, losses = sums.equations, np.empty((len(edges), 2))
    totals = np.diff(sums(edges.ravel()).reshape(*edges.shape, -1), axis=1)
    owner, zeros = sums.stack.numbering.owner(edges[:, 0]), np.zeros((1, equations.n_sums))

    def cost(parts: list[np.ndarray], owner: np.ndarray) -> np.ndarray:
        rows = np.arange(len(parts) * len(owner))[:, None] * [0, 1]
        owners = np.tile(owner, len(parts))
        each = range_deviances(zeros, np.vstack(parts), rows, owners, equations).sum(axis=1)
        return sum(each.reshape(len(parts), -1), np.zeros(len(owner)))

    for some in portions(len(edges), 3 * zeros.nbytes):
        before, early, late, after = totals[some].swapaxes(0, 1)
        apart = cost([before, early + late, after], owner[some])
        losses[some, 0] = cost([before + early, late + after], owner[some]) - apart
        losses[some, 1] = cost([before + late, early + after], owner[some]) - apart
    return losses


def _transitions(splits: np.ndarray, losses: Losses) -> np.ndarray:
    """The (segment, 2) that are brief, and lead gradually from one model to the next.

    Such a segment's first half is more like what came before, and its second like what follows.
    """
    around = np.column_stack([splits[:-1], splits[1:, 2]])[splits[:-1, 2] == splits[1:, 1]]
    before, own, after = np.diff(around).T
    around = around[_BRIEF * own <= np.minimum(before, after)]
    if not len(around):
        return around[:, 1:3]
    middles = (around[:, 1] + around[:, 2]) // 2
    in_order, swapped = losses(np.insert(around, 2, middles, axis=1)).T
    return around[in_order < _GRADUAL * swapped, 1:3]
