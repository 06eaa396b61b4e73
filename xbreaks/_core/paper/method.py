"""``method="paper"``: the fused lasso's candidates, judged by a penalised sum of squares."""

from functools import cached_property, partial

import numpy as np

from ..cache import RangeCache
from ..ranges import gain_of, parts_of
from ..recording.design import Design, build_design
from ..recording.series import Series
from ..recording.stack import Stack
from ..recording.tiles import itself
from ..screening.location import add_evidence, locate
from ..screening.selection import Criterion
from ..settings import Map, Settings
from ..solvers import lasso
from ..solvers.search import segment_graph, widened
from .constants import default_tuning, noise_variance, paper_margins, trimming_radius
from .sparse_fitter import SparseFitter


class PaperMethod:
    """The parts of the three stages that follow the paper, for a stack of one recording."""

    def __init__(self, stack: Stack, settings: Settings, lags: int, run: Map) -> None:
        self._settings, self._run, self._numbering = settings, run, stack.numbering
        self.series: Series = stack.tiles.map(itself, stack.spans, "reading")[0]
        self._design = build_design(self.series, lags)

    @cached_property
    def noise_variance(self) -> np.ndarray:
        """The scale of the tuning constants."""
        return np.array([noise_variance(SparseFitter.plain(self._design))])

    def candidates(self, moves: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Every edge at which the fused lasso moves."""
        return edges[moves > 0]

    def criterion(self, candidates: np.ndarray, min_size: int) -> Criterion:
        """The sum of squares plus eta times the coefficients' sizes, and omega for each break."""
        design, numbering, tuning = self._design, self._numbering, self._settings.tuning
        eta, omega = default_tuning(design, self.noise_variance.item())
        eta = eta if tuning.eta is None else tuning.eta
        omegas = np.array([omega if tuning.omega is None else tuning.omega])
        evaluate = partial(_costs_and_convergence, design, eta, lasso.MOST_SWEEPS)
        work_each = 50 * design.n_channels * design.n_predictors
        cache = RangeCache(lambda _: evaluate, (design.n_channels + 1,), work_each, self._run)

        def cost(ranges: np.ndarray) -> np.ndarray:
            return cache(ranges)[:, :-1].sum(axis=1)

        graph = segment_graph(candidates, numbering, min_size, cost)
        return Criterion(
            graph=widened(graph, min_size, cost, omegas),
            cost=cost,
            channel_gains=lambda at: gain_of(cache(parts_of(numbering.splits_of(at)))[:, :-1]),
            settle=lambda breaks, _: breaks,
            omega=omegas,
            eta=eta,
            converged=lambda: bool(cache.known.rows[:, -1].all()),
        )

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        """The (break, 2) first and last sample of a 95% interval that holds the break itself."""
        fitter = SparseFitter.plain(self._design).with_standing_links()
        splits = self._numbering.splits_of(breaks).tolist()
        return np.array([_interval(fitter, *split) for split in splits], np.int64).reshape(-1, 2)

    def margins(self, breaks: np.ndarray, uncertain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (break, 2) samples to trim before and after each break, and the radius."""
        margins = paper_margins(self._design, self._numbering.segments_of(breaks), uncertain)
        return margins, np.array([trimming_radius(self._design)])


def _costs_and_convergence(
    design: Design, eta: float, most_sweeps: int, ranges: np.ndarray
) -> np.ndarray:
    costs, converged = lasso.lasso_costs(design, np.ascontiguousarray(ranges), eta, most_sweeps)
    return np.column_stack([costs, np.full(len(costs), converged)])


def _interval(fitter: SparseFitter, start: int, guess: int, stop: int) -> np.ndarray:
    design = fitter.design
    margin = min(design.block, (guess - start) // 6, (stop - guess) // 6)  # kept out of both fits
    sides = fitter.models([(start, guess - margin), (guess + margin, stop)])
    variance, informed = fitter.variance(sides), (sides.n_rows > sides.n_terms + 2).all(axis=0)
    optimism = ((sides.n_terms + 1) / np.maximum(sides.n_rows, 1)) @ informed

    def evidence_in(_: np.ndarray, windows: np.ndarray) -> np.ndarray:
        [(first, last)] = windows.tolist()
        errors = np.stack([design.errors(model, first, last) for model in sides.coefficients], 1)
        known = np.isfinite(errors[:, 0])
        errors = np.nan_to_num(errors)
        evidence = np.zeros(last - first)
        for target in np.flatnonzero(informed).tolist():
            variances, floor = tuple(variance[:, target]), design.floor[target]
            add_evidence(errors[target], variances, floor, 1.0, known[target], evidence)
        evidence[: max(guess - margin - first, 0)] -= optimism[0]
        evidence[guess + margin - first :] += optimism[1]
        return evidence

    return locate(evidence_in, np.array([[start, guess, stop]]))[0, 1:]
