"""The default's cost of any segment of a recording, from running sums that its tiles supply."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..cache import RangeCache
from ..ranges import distinct
from ..recording.recording import Recording
from ..screening.penalty import least_penalty, slope_penalty
from ..search_model.model import block_length, choose_model
from ..search_model.terms import MOST_TERMS
from ..settings import Map, Settings
from .equations import Equations, least_squares, range_deviances
from .running import RunningSums
from .tile_sums import excerpt_signals, signal_tiles, summarize, weighted

_KEPT_BYTES = 32e6  # of sums at likely breaks, which spare reading their tiles again
_JUMP_PENALTIES = 10  # what it costs to run a segment across a jump

Sums = Callable[[np.ndarray], np.ndarray]  # from (sample,) to the (sample, sum) up to each


@dataclass(frozen=True)
class Costs:
    """The cost of any (range, 2) of samples, each worked out once."""

    deviances: RangeCache
    weight: np.ndarray  # (target,)
    jumps: np.ndarray  # (jump, 2) target and sample
    per_jump: float

    def __call__(self, ranges: np.ndarray) -> np.ndarray:
        return self.by_target(ranges).sum(axis=1)

    def by_target(self, ranges: np.ndarray) -> np.ndarray:
        costs = self.deviances(ranges) * self.weight
        for target in set(self.jumps[:, 0].tolist()):
            at = self.jumps[self.jumps[:, 0] == target, 1]
            crossed = at.searchsorted(ranges[:, 1]) - at.searchsorted(ranges[:, 0], "right")
            costs[:, target] += self.per_jump * np.maximum(crossed, 0)
        return costs


class Likelihood:
    """One pass over a recording, and the deviance of any range of its samples."""

    def __init__(self, recording: Recording, settings: Settings, run: Map) -> None:
        self.recording, self._run = recording, run
        spans, n_samples, eta = recording.spans, recording.n_samples, settings.tuning.eta
        self.basis, signals = signal_tiles(recording)
        excerpt, simultaneous = excerpt_signals(recording, signals), settings.changes == "any"
        self.model = model = choose_model(excerpt, self.basis, eta, simultaneous=simultaneous)
        self.equations = equations = model.equations

        self.block = block_length(n_samples, recording.n_trials, equations)
        weigh = partial(weighted, model=model, block=self.block, n_tiles=len(spans))
        self.tiles = signals.then(weigh, spans, "candidates")
        n_kept = int(_KEPT_BYTES / 8 / equations.first_sum[-1] / len(spans)) * (len(spans) > 1)
        jobs = dict.fromkeys(spans, n_kept)
        found = self.tiles.map(partial(summarize, model=model), jobs, "candidates")
        self.sums = RunningSums(recording, self.tiles, equations)
        for (tile, (_, stop)), summary in zip(spans.items(), found, strict=True):
            self.sums.remember(tile, summary.edge[:n_kept].tolist(), summary.sums)
            self.sums.remember(tile, [stop], summary.total[None])

        self.edge = np.concatenate([summary.edge for summary in found])
        self.height = np.concatenate([summary.height for summary in found])
        self.jumps = np.concatenate([summary.jumps for summary in found])
        self._least = float(least_penalty(equations.n_parameters.sum(), n_samples))
        gains = np.concatenate([summary.gain for summary in found])
        saturated = bool(2 * (equations.n_parameters > MOST_TERMS).sum() > len(model.weight))
        self.penalty = slope_penalty(gains, n_samples, self._least, saturated=saturated)
        self.costs = self.costs_from(self.sums.up_to, self.jumps)

    def variances(self, edges: np.ndarray) -> np.ndarray:
        """The (segment, target) variance of the weighted errors between consecutive `edges`."""
        sums = self.sums.up_to(edges)
        return np.array(
            [least_squares(sums, i, i + 1, self.equations)[1] for i in range(len(edges) - 1)]
        )

    def costs_from(self, sums_up_to: Sums, jumps: np.ndarray) -> Costs:
        """The costs that follow from these running sums, or from a changed form of them."""
        equations = self.equations

        def evaluator(ranges: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
            points = distinct(ranges.ravel())
            return partial(_deviances, points, sums_up_to(points), equations)

        cache = RangeCache(evaluator, (len(equations.target),), equations.work, self._run)
        return Costs(cache, self.model.weight, jumps, _JUMP_PENALTIES * self._least)


def _deviances(
    points: np.ndarray, sums: np.ndarray, equations: Equations, ranges: np.ndarray
) -> np.ndarray:
    return range_deviances(sums, points.searchsorted(ranges), equations)
