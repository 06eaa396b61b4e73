"""From rough candidates to exact breaks, of which a gradual transition keeps only one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import portions, union, unique_rows
from ..costs.deviance import range_deviances
from ..costs.segment_costs import RunningSums
from ..data.samples import Numbering, gain_of, parts_of
from ..outcomes import Record
from .location import Place
from .optimal import Cost, best_breaks, segment_graph
from .selection import Criterion

Losses = Callable[[np.ndarray], np.ndarray]  # as `transition_losses`

_MIN_LENGTH_RATIO = 4  # of both neighbours to a segment that may be a transition
# Of a transition's two `transition_losses`: 1 for a step between two others, 1/7 for an even ramp.
_MAX_LOSS_RATIO = 0.7


@dataclass(frozen=True, kw_only=True)
class Refiner:
    """Optimal partitioning of rough candidates, with each break then placed by its likelihood."""

    numbering: Numbering
    cost: Cost
    penalty: np.ndarray  # (recording,)
    place: Place
    losses: Losses
    block: np.ndarray  # (recording,) the typical samples between two points that can be candidates

    def sharpened(self, candidates: np.ndarray, min_size: int) -> tuple[np.ndarray, np.ndarray]:
        """`candidates` with the exact samples of their best, and the (transition, 2) ranges.

        A transition keeps a single candidate.
        """
        numbering, breaks = self.numbering, self._best(candidates, min_size)
        gradual = _transitions(numbering.splits_of(breaks), self.losses)
        blocks = np.round(self.block).astype(np.int64)[numbering.owner(gradual[:, 0])]
        for (first, last), block in zip(gradual.tolist(), blocks.tolist(), strict=True):
            reach = min((last - first) // 2, 2 * block)
            candidates = candidates[(candidates < first - reach) | (candidates > last + reach)]
            middle = np.array([(first + last) // 2])
            breaks = union(breaks[(breaks < first) | (breaks > last)], middle)
        # One that is no longer than a block is just the block that holds a break.
        transitions = gradual[gradual[:, 1] - gradual[:, 0] > blocks]
        return union(candidates, self.place(numbering.splits_of(breaks))[:, 0]), transitions

    def breaks(self, candidates: np.ndarray, min_size: int) -> np.ndarray:
        """The best of the `candidates` once they are sharpened."""
        return self._best(self.sharpened(candidates, min_size)[0], min_size)

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        """The (break, 2) first and last sample of a 95% interval that holds the break itself."""
        return self.place(self.numbering.splits_of(breaks))[:, 1:]

    def criterion(
        self,
        candidates: np.ndarray,
        min_size: int,
        cost: Cost,
        channel_gains: Callable[[np.ndarray], np.ndarray],
        omega: float | None,
        fields: Record,
    ) -> Criterion:
        """That of sharpened `candidates` under `cost`, at the user's `omega` or its own penalty."""
        omegas = self.penalty if omega is None else np.full(self.numbering.n_recordings, omega)
        return Criterion(
            graph=segment_graph(candidates, self.numbering, min_size, cost),
            cost=cost,
            channel_gains=channel_gains,
            settle=partial(settled, self.numbering, self.place, cost, min_size, omegas),
            omega=omegas,
            fields=fields,
            converged=lambda: True,
        )

    def _best(self, candidates: np.ndarray, min_size: int) -> np.ndarray:
        return best_breaks(candidates, self.numbering, min_size, self.cost, self.penalty)


def settled(
    numbering: Numbering,
    place: Place,
    cost: Cost,
    min_size: int,
    omega: np.ndarray,
    breaks: np.ndarray,
    choice: np.ndarray,
) -> np.ndarray:
    """Each break at its best sample between its neighbours of the same `choice`.

    A break stays where it is if the move would leave a segment too short, or would lower its
    gain to less than `omega`. All choices go together, since each question reads the data.
    """

    def gains(splits: np.ndarray) -> np.ndarray:
        unique, where = unique_rows(splits)
        return gain_of(cost(parts_of(unique)))[where]

    omega = omega[numbering.owner(breaks)]
    before = numbering.splits_of(breaks, choice)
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
        stayed = harmed & (moved == breaks)
        is_beside = choice[1:] == choice[:-1]
        harmed[1:] |= stayed[:-1] & is_beside
        harmed[:-1] |= stayed[1:] & is_beside
        moved = np.where(harmed, breaks, moved)
    return moved


def transition_losses(sums: RunningSums, edges: np.ndarray) -> np.ndarray:
    """The (segment, 2) deviance lost by giving its halves to their own neighbours, or swapped.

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
    around = around[_MIN_LENGTH_RATIO * own <= np.minimum(before, after)]
    if not len(around):
        return around[:, 1:3]
    middles = (around[:, 1] + around[:, 2]) // 2
    in_order, swapped = losses(np.insert(around, 2, middles, axis=1)).T
    return around[in_order < _MAX_LOSS_RATIO * swapped, 1:3]
