"""``method="adaptive"``: a likelihood and a penalty that are both taken from the recording."""

from __future__ import annotations

from functools import partial

import numpy as np

from .cache import once
from .costs.cost import Likelihood, Sums
from .estimation.kinds import dynamics_sums
from .ranges import gain_of, parts_of, splits_of
from .recording.recording import Recording, excerpt_series
from .recording.series import Series
from .screening.contributions import channel_gains
from .screening.refinement import Locator, refined, sharpened, without
from .screening.selection import Criterion
from .settings import Map, Settings
from .solvers.search import segment_graph

_ALWAYS_PROPOSED = 16  # so that a small `penalty` has breaks to give
_PROMISING = 1 / 3  # of the penalty: at its exact sample, such a candidate may yet pay it


class AdaptiveMethod:
    """The parts of the three stages that are the default's own, each made when first needed."""

    def __init__(self, recording: Recording, settings: Settings, run: Map) -> None:
        self._recording, self._settings, self._run = recording, settings, run

    @once
    def likelihood(self) -> Likelihood:
        return Likelihood(self._recording, self._settings, self._run)

    @once
    def _locator(self) -> Locator:
        return Locator(self.likelihood)

    @once
    def series(self) -> Series:
        """What the fused lasso works on."""
        return excerpt_series(self._recording)

    @property
    def noise_variance(self) -> float:
        """Roughly, since it only lays the grid of lambda1."""
        variance = self.likelihood.variances(np.array([0, self._recording.n_samples]))
        return float(variance[0, -self._recording.n_channels :].mean())

    def candidates(self, moves: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The `edges` at which the fused lasso `moves` most, and the last edges to be merged."""
        beside = np.concatenate([[0], moves, [0]])
        return np.union1d(edges[(moves > beside[:-2]) & (moves >= beside[2:])], self._merged_last())

    def _merged_last(self) -> np.ndarray:
        """The block edges that outlast the others, the tiles' edges, and any jumps."""
        likelihood = self.likelihood
        count = int((likelihood.height > _PROMISING * likelihood.penalty).sum())
        count = max(count, _ALWAYS_PROPOSED, 2 * (self._settings.n_breaks or 0))
        last = likelihood.edge[np.argsort(-likelihood.height, kind="stable")[:count]]
        return np.unique(
            np.concatenate([last, self._recording.edges[1:-1], likelihood.jumps[:, 1]])
        )

    def breaks_of_any_kind(self, min_size: int) -> np.ndarray:
        """The breaks at the default penalty, whatever the options and the fused lasso say."""
        best_of = partial(self._best_of, min_size=min_size)
        return best_of(sharpened(self._merged_last(), best_of, self.likelihood, self._locator)[0])

    def _best_of(self, candidates: np.ndarray, min_size: int) -> np.ndarray:
        cost = self.likelihood.costs
        graph = segment_graph(candidates, self._recording.n_samples, min_size, cost)
        return graph.cheapest(cost(graph.ranges), self.likelihood.penalty)

    def criterion(self, candidates: np.ndarray, min_size: int) -> Criterion:
        """The deviance, and the penalty of the slope heuristic."""
        likelihood, settings, n_samples = self.likelihood, self._settings, self._recording.n_samples
        best_of = partial(self._best_of, min_size=min_size)
        candidates, transitions = sharpened(candidates, best_of, likelihood, self._locator)
        sums: Sums = likelihood.sums.up_to
        cost, jumps = likelihood.costs, likelihood.jumps
        if settings.changes == "dynamics":
            sums = dynamics_sums(likelihood, self.breaks_of_any_kind(min_size))
            cost = likelihood.costs_from(sums, jumps := jumps[:0])
        if transitions:
            cost = likelihood.costs_from(without(sums, transitions), jumps)

        def by_channel(breaks: np.ndarray) -> np.ndarray:
            gains = gain_of(cost.by_target(parts_of(splits_of(breaks, n_samples))))
            return channel_gains(self._recording, breaks, likelihood.basis.by_channel(gains))

        omega = likelihood.penalty if settings.tuning.omega is None else settings.tuning.omega
        penalty = omega * settings.penalty
        return Criterion(
            graph=segment_graph(candidates, n_samples, min_size, cost),
            cost=cost,
            channel_gains=by_channel,
            settle=lambda breaks: refined(
                breaks, self._locator, cost, n_samples, min_size, penalty
            ),
            omega=omega,
            eta=likelihood.model.eta,
            converged=lambda: True,
        )

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        """The (break, 2) first and last sample of a 95% interval that holds the break itself."""
        return self._locator(breaks)[:, 1:] if len(breaks) else np.empty((0, 2), dtype=np.int64)

    def margins(self, breaks: np.ndarray, uncertain: np.ndarray) -> tuple[np.ndarray, int]:
        """The (break, 2) samples to trim before and after each break, and the most of them."""
        return uncertain, int(uncertain.max(initial=0))
