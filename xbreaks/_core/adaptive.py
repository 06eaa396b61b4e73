"""``method="adaptive"``: what the default hands to the three stages."""

from __future__ import annotations

from functools import partial

import numpy as np

from .cache import once
from .candidates.proposals import Proposals
from .costs.changed_sums import dynamics_alone, without
from .costs.segment_costs import RunningSums, SegmentCosts, Sums, cached_deviances
from .estimation.kinds import break_kinds
from .ranges import gain_of, parts_of, splits_of
from .recording.recording import excerpt_series
from .recording.series import Series
from .screening.contributions import channel_gains
from .screening.locator import Locator
from .screening.penalty import MOST_PENALTIES
from .screening.refinement import refined, sharpened, transition_losses
from .screening.selection import Criterion
from .search_model.model import SearchModel
from .settings import Map, Settings
from .solvers.search import segment_graph

_PER_JUMP = 1.2 * MOST_PENALTIES  # least penalties, so that a jump always pays the default


class AdaptiveMethod:
    """A recording's model, sums, proposals and penalty, put together."""

    def __init__(
        self,
        settings: Settings,
        run: Map,
        model: SearchModel,
        sums: RunningSums,
        proposals: Proposals,
        penalty: float,
    ) -> None:
        self._settings, self._run, self._recording = settings, run, sums.recording
        self.model, self.sums, self.proposals, self.penalty = model, sums, proposals, penalty
        self._locator = Locator(sums, penalty)
        self.costs = costs_of(model, sums, proposals.jumps, run)

    @once
    def series(self) -> Series:
        """What the fused lasso works on."""
        return excerpt_series(self._recording)

    @property
    def noise_variance(self) -> float:
        """Roughly, since it only lays the grid of lambda1."""
        return float(self.model.pilot.variance[-self._recording.n_channels :].mean())

    def candidates(self, moves: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The `edges` at which the fused lasso `moves` most, and what merging proposes."""
        beside = np.pad(moves, 1)
        is_peak = (moves > beside[:-2]) & (moves >= beside[2:])
        return np.union1d(edges[is_peak], self._proposed())

    def breaks_of_any_kind(self, min_size: int) -> np.ndarray:
        """The breaks at the default penalty, whatever the options and the fused lasso say."""
        candidates, _ = self._sharpened(self._proposed(), min_size)
        return self._best_of(candidates, min_size)

    def criterion(self, candidates: np.ndarray, min_size: int) -> Criterion:
        """The segments between the sharpened `candidates`, their costs and the penalty."""
        settings, n_samples = self._settings, self._recording.n_samples
        candidates, transitions = self._sharpened(candidates, min_size)
        sums: Sums = self.sums
        jumps = self.proposals.jumps
        if settings.changes == "dynamics":
            sums = dynamics_alone(self.sums, self.breaks_of_any_kind(min_size))
            jumps = jumps[:0]
        if transitions:
            sums = without(sums, transitions)
        cost = self.costs if sums is self.sums else costs_of(self.model, sums, jumps, self._run)

        def by_channel(breaks: np.ndarray) -> np.ndarray:
            gains = gain_of(cost.by_target(parts_of(splits_of(breaks, n_samples))))
            return channel_gains(self._recording, breaks, self.model.basis.by_channel(gains))

        omega = self.penalty if settings.tuning.omega is None else settings.tuning.omega
        return Criterion(
            graph=segment_graph(candidates, n_samples, min_size, cost),
            cost=cost,
            channel_gains=by_channel,
            settle=lambda choices: refined(
                choices, n_samples, self._locator, cost, min_size, omega
            ),
            omega=omega,
            eta=self.model.eta,
            converged=lambda: True,
        )

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        """The (break, 2) first and last sample of a 95% interval that holds the break itself."""
        return self._locator(splits_of(breaks, self._recording.n_samples))[:, 1:]

    def margins(self, breaks: np.ndarray, uncertain: np.ndarray) -> tuple[np.ndarray, int]:
        """The (break, 2) samples to trim before and after each break, and the most of them."""
        return uncertain, int(uncertain.max(initial=0))

    def kinds(self, breaks: np.ndarray) -> np.ndarray:
        """What changed most at each break."""
        return break_kinds(self.model, self.sums, breaks, self.proposals.jumps[:, 1])

    def at_least_penalty(self) -> AdaptiveMethod:
        """The same search with no allowance for misfit."""
        parts = (self.model, self.sums, self.proposals)
        return AdaptiveMethod(self._settings, self._run, *parts, self.model.least_penalty)

    def _proposed(self) -> np.ndarray:
        """Merging never crosses a tile's edge, so those are candidates too."""
        best = self.proposals.best(self.penalty, self._settings.n_breaks or 0)
        return np.union1d(best, self._recording.edges[1:-1])

    def _sharpened(self, candidates: np.ndarray, min_size: int) -> tuple[np.ndarray, list]:
        breaks = self._best_of(candidates, min_size)
        losses, block = partial(transition_losses, self.sums), round(self.model.block)
        return sharpened(
            candidates, breaks, self._recording.n_samples, self._locator, losses, block
        )

    def _best_of(self, candidates: np.ndarray, min_size: int) -> np.ndarray:
        graph = segment_graph(candidates, self._recording.n_samples, min_size, self.costs)
        return graph.cheapest(self.costs(graph.ranges), self.penalty)


def costs_of(model: SearchModel, sums: Sums, jumps: np.ndarray, run: Map) -> SegmentCosts:
    """The deviance of any segment, and a price for each of the `jumps` that it runs across."""
    deviances = cached_deviances(sums, model.equations, run)
    return SegmentCosts(deviances, jumps, _PER_JUMP * model.least_penalty)
