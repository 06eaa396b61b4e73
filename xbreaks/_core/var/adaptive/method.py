"""``method="adaptive"``: what the default hands to the three stages."""

from functools import cached_property, partial

import numpy as np

from ...arrays import union
from ...costs.segment_costs import (
    RunningSums,
    SegmentCosts,
    Sums,
    cached_deviances,
    dynamics_alone,
    without,
)
from ...data.samples import Numbering, gain_of, parts_of
from ...data.series import Series
from ...data.stack import excerpt_series
from ...search.bottom_up import Proposals
from ...search.evidence import place_breaks
from ...search.location import placing_once
from ...search.optimal import best_breaks, segment_graph
from ...search.penalty import MAX_PENALTY_RATIO
from ...search.refinement import refined, sharpened, transition_losses
from ...search.selection import Criterion
from ...settings import Map, Settings
from .attribution import break_kinds, channel_gains
from .cost_model import SearchModel

_PER_JUMP = 1.2 * MAX_PENALTY_RATIO  # least penalties, so that a jump always pays the default


class AdaptiveMethod:
    """A stack's model, sums, proposals and penalties, put together."""

    def __init__(
        self,
        settings: Settings,
        run: Map,
        model: SearchModel,
        sums: RunningSums,
        proposals: Proposals,
        penalty: np.ndarray,
    ) -> None:
        self._settings, self._run = settings, run
        self._stack, self._numbering = sums.stack, sums.stack.numbering
        self.model, self.sums, self.proposals, self.penalty = model, sums, proposals, penalty
        self._place = placing_once(partial(place_breaks, sums=sums, penalty=penalty))
        self.costs = costs_of(model, sums, proposals.jumps, self._numbering, run)

    @cached_property
    def series(self) -> Series:
        """What the fused lasso works on."""
        return excerpt_series(self._stack)

    @property
    def noise_variance(self) -> np.ndarray:
        """Each recording's, roughly, since it only lays the grid of lambda1."""
        return self.model.pilot.variance[:, -self._stack.n_channels :].mean(axis=1)

    def candidates(self, moves: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The (recording, block) `edges` where the fused lasso `moves` most, and the proposals."""
        beside = np.zeros((len(moves), moves.shape[1] + 2))
        beside[:, 1:-1] = moves
        is_peak = (moves > beside[:, :-2]) & (moves >= beside[:, 2:])
        return union(edges[is_peak], self._proposed())

    def breaks_of_any_kind(self, min_size: int) -> np.ndarray:
        """The breaks at the default penalty, whatever the options and the fused lasso say."""
        candidates, _ = self._sharpened(self._proposed(), min_size)
        return self._best_of(candidates, min_size)

    def criterion(self, candidates: np.ndarray, min_size: int) -> Criterion:
        """The segments between the sharpened `candidates`, their costs and the penalties."""
        settings, numbering = self._settings, self._numbering
        candidates, transitions = self._sharpened(candidates, min_size)
        sums: Sums = self.sums
        cost, jumps = self.costs, self.proposals.jumps
        if settings.changes == "dynamics":
            sums = dynamics_alone(self.sums, self.breaks_of_any_kind(min_size))
            jumps = jumps[:0]
        if len(transitions):
            sums = without(sums, transitions, numbering)
        if sums is not self.sums:
            cost = costs_of(self.model, sums, jumps, numbering, self._run)

        def by_channel(breaks: np.ndarray) -> np.ndarray:
            gains = gain_of(cost.by_target(parts_of(numbering.splits_of(breaks))))
            gains = self.model.basis.by_channel(gains, numbering.owner(breaks))
            return channel_gains(self._stack, breaks, gains)

        def settle(breaks: np.ndarray, choice: np.ndarray) -> np.ndarray:
            return refined(breaks, choice, numbering, self._place, cost, min_size, omega)

        given = settings.tuning.omega
        omega = self.penalty if given is None else np.full(numbering.n_recordings, given)
        return Criterion(
            graph=segment_graph(candidates, numbering, min_size, cost),
            cost=cost,
            channel_gains=by_channel,
            settle=settle,
            omega=omega,
            eta=self.model.eta,
            converged=lambda: True,
        )

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        """The (break, 2) first and last sample of a 95% interval that holds the break itself."""
        return self._place(self._numbering.splits_of(breaks))[:, 1:]

    def margins(self, breaks: np.ndarray, uncertain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (break, 2) samples to trim before and after each break, and each recording's most."""
        most = np.zeros(self._numbering.n_recordings, dtype=np.int64)
        np.maximum.at(most, self._numbering.owner(breaks), uncertain.max(axis=1))
        return uncertain, most

    def kinds(self, breaks: np.ndarray) -> np.ndarray:
        """What changed most at each break."""
        return break_kinds(self.model, self.sums, breaks, self.proposals.jumps[:, 1])

    def at_min_penalty(self) -> AdaptiveMethod:
        """The same search with no allowance for misfit."""
        parts = (self.model, self.sums, self.proposals)
        return AdaptiveMethod(self._settings, self._run, *parts, self.model.min_penalty)

    def _proposed(self) -> np.ndarray:
        """Merging never crosses a tile's edge, so those are candidates too."""
        best = self.proposals.best(self._numbering, self.penalty, self._settings.n_breaks or 0)
        return union(best, (self._numbering.starts[:, None] + self._stack.edges[1:-1]).ravel())

    def _sharpened(self, candidates: np.ndarray, min_size: int) -> tuple[np.ndarray, np.ndarray]:
        breaks, losses = self._best_of(candidates, min_size), partial(transition_losses, self.sums)
        return sharpened(candidates, breaks, self._numbering, self._place, losses, self.model.block)

    def _best_of(self, candidates: np.ndarray, min_size: int) -> np.ndarray:
        return best_breaks(candidates, self._numbering, min_size, self.costs, self.penalty)


def costs_of(
    model: SearchModel, sums: Sums, jumps: np.ndarray, numbering: Numbering, run: Map
) -> SegmentCosts:
    """The deviance of any segment, and a price for each of the `jumps` that it runs across."""
    deviances = cached_deviances(sums, model.equations, numbering, run)
    return SegmentCosts(deviances, numbering, jumps, _PER_JUMP * model.min_penalty)
