"""``method="paper"``: the fused lasso's candidates, judged by a penalised sum of squares."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..cache import RangeCache, once
from ..ranges import gain_of, parts_of, segments_of, splits_of
from ..recording.design import Design, build_design
from ..recording.recording import Recording
from ..recording.series import Series
from ..recording.tiles import itself
from ..screening.location import locate, log_likelihood_ratio
from ..screening.selection import Criterion
from ..settings import Map, Settings
from ..solvers import lasso
from ..solvers.search import segment_graph, widened
from .constants import default_tuning, noise_variance, paper_margins, trimming_radius
from .sparse_fitter import SparseFitter


class PaperMethod:
    """The parts of the three stages that follow the paper."""

    def __init__(self, recording: Recording, settings: Settings, lags: int, run: Map) -> None:
        self._settings, self._run = settings, run
        self.series: Series = recording.tiles.map(itself, recording.spans, "reading")[0]
        self._design = build_design(self.series, lags, tabulate=True)

    @once
    def noise_variance(self) -> float:
        """The scale of the tuning constants."""
        return noise_variance(SparseFitter.plain(self._design))

    def candidates(self, moves: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Every edge at which the fused lasso moves."""
        return edges[moves > 0]

    def criterion(self, candidates: np.ndarray, min_size: int) -> Criterion:
        """The sum of squares plus eta times the coefficients' sizes, and omega for each break."""
        design, tuning = self._design, self._settings.tuning
        eta, omega = default_tuning(design, self.noise_variance)
        eta = eta if tuning.eta is None else tuning.eta
        omega = omega if tuning.omega is None else tuning.omega
        evaluate = partial(_costs_and_convergence, design, eta, lasso.MOST_SWEEPS)
        work_each = 50 * design.n_channels * design.n_predictors
        cache = RangeCache(lambda _: evaluate, (design.n_channels + 1,), work_each, self._run)

        def cost(ranges: np.ndarray) -> np.ndarray:
            return cache(ranges)[:, :-1].sum(axis=1)

        graph = segment_graph(candidates, design.n_samples, min_size, cost)
        return Criterion(
            graph=widened(graph, min_size, cost, omega),
            cost=cost,
            channel_gains=lambda at: gain_of(
                cache(parts_of(splits_of(at, design.n_samples)))[:, :-1]
            ),
            settle=lambda choices: choices,
            omega=omega,
            eta=eta,
            converged=lambda: bool(cache.rows[:, -1].all()),
        )

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        """The (break, 2) first and last sample of a 95% interval that holds the break itself."""
        fitter = SparseFitter.plain(self._design).with_standing_links()
        splits = splits_of(breaks, self._design.n_samples).tolist()
        return np.array([_interval(fitter, *split) for split in splits], np.int64).reshape(-1, 2)

    def margins(self, breaks: np.ndarray, uncertain: np.ndarray) -> tuple[np.ndarray, int]:
        """The (break, 2) samples to trim before and after each break, and the radius."""
        segments = segments_of(breaks, self._design.n_samples)
        return paper_margins(self._design, segments, uncertain), trimming_radius(self._design)


def _costs_and_convergence(
    design: Design, eta: float, most_sweeps: int, ranges: np.ndarray
) -> np.ndarray:
    costs, converged = lasso.lasso_costs(design, np.ascontiguousarray(ranges), eta, most_sweeps)
    return np.column_stack([costs, np.full(len(costs), converged)])


def _interval(fitter: SparseFitter, start: int, guess: int, stop: int) -> tuple[int, int]:
    design = fitter.design
    margin = min(design.block, (guess - start) // 6, (stop - guess) // 6)  # kept out of both fits
    sides = fitter.models([(start, guess - margin), (guess + margin, stop)])
    variance, informed = fitter.variance(sides), (sides.n_rows > sides.n_terms + 2).all(axis=0)
    optimism = ((sides.n_terms + 1) / np.maximum(sides.n_rows, 1)) @ informed

    def evidence_between(first: int, last: int) -> np.ndarray:
        errors = np.array([design.errors(model, first, last) for model in sides.coefficients])
        weight = informed[:, None] * np.isfinite(errors[0]).astype(float)
        evidence = log_likelihood_ratio(np.nan_to_num(errors), variance, design.floor, weight)
        evidence[: max(guess - margin - first, 0)] -= optimism[0]
        evidence[guess + margin - first :] += optimism[1]
        return evidence

    return locate(evidence_between, start, guess, stop)[1:]
