"""``method="paper"``: the fused lasso's candidates, judged by a penalised sum of squares.

The paper's tuning constants are made relative to the noise, which sparse fits estimate. The method
page lists all the departures from Safikhani and Shojaie's text.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...costs.segment_costs import RangeCache
from ...data.samples import Margins, Numbering, gain_of, parts_of
from ...data.series import Series
from ...data.tiles import itself
from ...kernel import kernel
from ...outcomes import Fields
from ...search.location import add_evidence, locate
from ...search.optimal import segment_graph, widen_graph
from ...search.selection import Criterion
from ...solvers import lasso
from ...solvers.stepwise import (
    MAX_LINKS,
    MIN_ROWS_PER_TERM,
    Cholesky,
    back_substitute,
    forward_select,
    link_threshold,
    new_factor,
)
from ..candidates import fit_fused_lasso
from ..sizes import min_samples
from ..stages import VarStages
from .design import (
    Design,
    build_design,
    count_usable,
    cross_products,
    lasso_costs,
    rows_at,
    skipped_samples,
)

# The simulations for which the constants were set had this noise, and at least these channels.
_NOISE_VARIANCE, _MIN_CHANNELS = 0.01, 20
_OMEGA_DIVISOR = 1.75  # omega is log n log p over this, in the paper's simulations
_MAX_PIECES = 64  # that a recording is cut into to estimate its noise


class PaperStages(VarStages):
    """The stages as in the paper, for a stack of one recording."""

    refit = False

    def candidates(self, *, return_path: bool) -> tuple[np.ndarray, Fields]:
        """Every edge at which the fused lasso moves."""
        fused = fit_fused_lasso(
            self._series, self.lags, np.array([self._noise_variance]), self._settings, self._run,
            exact=True, keep_path=return_path,
        )  # fmt: skip
        return fused.edges(self.stack)[fused.moves > 0], fused.fields(self.stack)

    def criterion(self, candidates: np.ndarray) -> Criterion:
        """The sum of squares plus eta times the coefficients' sizes, and omega for each break."""
        design, numbering, tuning = self._design, self.stack.numbering, self._settings.tuning
        eta, omega = _default_tuning(design, self._noise_variance)
        eta = eta if tuning.eta is None else tuning.eta
        omegas = np.array([omega if tuning.omega is None else tuning.omega])
        evaluate = partial(_costs_and_convergence, design, eta, lasso.MAX_SWEEPS)
        work_each = 50 * design.n_channels * design.n_predictors
        cache = RangeCache(lambda _: evaluate, (design.n_channels + 1,), work_each, self._run)

        def cost(ranges: np.ndarray) -> np.ndarray:
            return cache(ranges)[:, :-1].sum(axis=1)

        graph = segment_graph(candidates, numbering, self.min_size, cost)
        return Criterion(
            graph=widen_graph(graph, self.min_size, cost, omegas),
            cost=cost,
            channel_gains=lambda at: gain_of(cache(parts_of(numbering.splits_of(at)))[:, :-1]),
            settle=lambda breaks, _: breaks,
            omega=omegas,
            fields={"eta": eta},
            converged=lambda: bool(cache.known.rows[:, -1].all()),
        )

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        """The likelihood-ratio set of each break, from sparse fits on both its sides."""
        fitter = SparseFitter.plain(self._design).with_standing_links()
        splits = self.stack.numbering.splits_of(breaks).tolist()
        return np.array([_interval(fitter, *split) for split in splits], np.int64).reshape(-1, 2)

    def margins(self, breaks: np.ndarray, reach: np.ndarray, is_known: np.ndarray) -> Margins:
        """The paper's radius, which is its omega in its own units, rounded up.

        A segment with fewer samples than predictors cannot spare that many, and loses only those
        within `reach`.
        """
        radius = int(np.ceil(_log_n_log_p(self._design) / _OMEGA_DIVISOR))
        segments = self.stack.numbering.segments_of(breaks)
        is_scarce = segments[:, 1] - segments[:, 0] < self._design.n_predictors
        is_scarce = np.column_stack([is_scarce[:-1], is_scarce[1:]])
        return Margins(np.where(is_scarce, np.minimum(reach, radius), radius), np.array([radius]))

    @cached_property
    def _series(self) -> Series:
        return self.stack.tiles.map(itself, self.stack.spans, "reading")[0]

    @cached_property
    def _design(self) -> Design:
        return build_design(self._series, self.lags)

    @cached_property
    def _noise_variance(self) -> float:
        return _typical_variance(SparseFitter.plain(self._design))


def _costs_and_convergence(
    design: Design, eta: float, max_sweeps: int, ranges: np.ndarray
) -> np.ndarray:
    """Each target's lasso cost on each range, and in a last column whether they all converged."""
    costs, converged = lasso_costs(design, np.ascontiguousarray(ranges), eta, max_sweeps)
    return np.column_stack([costs, np.full(len(costs), converged)])


def _interval(fitter: SparseFitter, start: int, guess: int, stop: int) -> np.ndarray:
    """The ends of the 95% interval of the break at `guess`, between `start` and `stop`.

    Each sample's evidence is its log-likelihood ratio under the fits to the two sides, less the
    optimism of the fit that it is part of.
    """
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


def _log_n_log_p(design: Design) -> float:
    """Below the sizes that the constants were set for, log p gives way to a line through zero.

    A break's gain falls in proportion to p, and log p is far too high at 5 and vanishes at 1.
    """
    size = max(design.n_channels, _MIN_CHANNELS)
    return float(np.log(design.usable.sum()) * np.log(size) * design.n_channels / size)


def _typical_variance(fitter: SparseFitter) -> float:
    """The noise variance of a typical stretch, averaged over channels.

    One model for the whole recording would count the breaks as noise. So the recording is cut
    into 1, 2, 4, ... equal pieces, and the cut whose median piece fits best is taken.
    """
    design = fitter.design
    least, n_pieces = np.inf, 1
    max_pieces = min(_MAX_PIECES, design.n_samples // (3 * min_samples(design.lags)))
    while n_pieces <= max(max_pieces, 1):
        cuts = np.arange(1, n_pieces) * design.n_samples // n_pieces
        fits = fitter.fits(Numbering(design.n_samples).segments_of(cuts))
        informed = fits.n_rows > fits.n_terms + 1
        pieces = informed.any(axis=1)
        if pieces.any():
            variance = np.mean(fitter.variance(fits)[pieces], axis=1, where=informed[pieces])
            least = min(least, np.median(variance))
        n_pieces *= 2
    return float(least) if np.isfinite(least) else 1.0


def _default_tuning(design: Design, noise: float) -> tuple[float, float]:
    """The paper's eta and omega, for noise of this variance."""
    unit = _log_n_log_p(design) * noise / _NOISE_VARIANCE
    return float(unit / design.usable.sum()), unit / _OMEGA_DIVISOR


class Fits(NamedTuple):
    """Sparse fits of every target on several ranges. Each array starts (range, target)."""

    rss: np.ndarray
    n_rows: np.ndarray
    n_terms: np.ndarray  # the intercept counts
    n_added: np.ndarray  # the terms that had to earn their place
    coefficients: np.ndarray  # (range, target, predictor), or no range at all


@kernel
def _fit_ranges(
    design: Design,
    ranges: np.ndarray,
    given: np.ndarray,
    threshold: float,
    factor: Cholesky,
    fits: Fits,
) -> None:
    """Forward selection for each target on each (range, 2), written to `fits`.

    The (target, term) predictors that are `given` enter first. Others must gain `threshold`.
    """
    n_channels, width = len(design.values), design.table.shape[2] - 1
    nothing = np.zeros((0, width + n_channels))
    for i in range(len(ranges)):
        start, stop = ranges[i, 0], ranges[i, 1]
        total, n_usable = cross_products(design, start, stop), count_usable(design, start, stop)
        for target in range(n_channels):
            lacking = nothing
            if len(design.skipped):
                samples = skipped_samples(design, target, start, stop)
                lacking = rows_at(design, samples) if len(samples) else nothing
            n_rows = n_usable - len(lacking)
            most = min(len(factor.terms), n_rows // MIN_ROWS_PER_TERM)
            rss, n_terms, n_added = forward_select(
                total, lacking, target, n_rows, design.floor[target], given[target], threshold,
                most, factor,
            )  # fmt: skip
            fits.rss[i, target], fits.n_rows[i, target] = rss, n_rows
            fits.n_terms[i, target], fits.n_added[i, target] = n_terms, n_added
            if len(fits.coefficients):
                back_substitute(factor, n_terms, fits.coefficients[i, target])


@dataclass(frozen=True)
class SparseFitter:
    """Fits every target on any range of samples."""

    design: Design
    threshold: float  # what a new link must gain, in twice the log-likelihood
    given: np.ndarray  # (target, term) the predictors that enter for free, padded with -1

    @classmethod
    def plain(cls, design: Design) -> SparseFitter:
        """Only the constant is free."""
        constant = np.zeros((design.n_channels, 1), dtype=np.int64)
        return cls(design, link_threshold(design.n_predictors), constant)

    def with_standing_links(self) -> SparseFitter:
        """Make the links of the whole recording free, so that a break does not pay them twice."""
        size = np.abs(self.models([(0, self.design.n_samples)]).coefficients[0])
        size[:, 0] = np.inf
        order = np.argsort(-size, axis=1, kind="stable")[:, : 1 + MAX_LINKS]
        given = np.where(np.take_along_axis(size, order, axis=1) > 0, order, -1)
        return replace(self, given=np.ascontiguousarray(given))

    def fits(self, ranges: ArrayLike) -> Fits:
        """Fit each (start, stop), and leave the coefficients out."""
        return self._fit(ranges, coefficients=False)

    def models(self, ranges: ArrayLike) -> Fits:
        """Fit each (start, stop)."""
        return self._fit(ranges, coefficients=True)

    def variance(self, fits: Fits) -> np.ndarray:
        """The (range, target) noise variance."""
        return fits.rss / np.maximum(fits.n_rows - fits.n_terms, 1) + self.design.floor

    def _fit(self, ranges: ArrayLike, *, coefficients: bool) -> Fits:
        """Fit each (start, stop), and keep the `coefficients` on request."""
        ranges = np.array(ranges, dtype=np.int64, order="C").reshape(-1, 2)
        shape = (len(ranges), self.design.n_channels)
        fits = Fits(
            np.empty(shape),
            np.empty(shape, dtype=np.int32),
            np.empty(shape, dtype=np.int8),
            np.empty(shape, dtype=np.int8),
            np.zeros((len(ranges) if coefficients else 0, shape[1], self.design.n_predictors)),
        )
        factor = new_factor(min(self.design.n_predictors, 1 + MAX_LINKS), self.design.n_predictors)
        _fit_ranges(self.design, ranges, self.given, self.threshold, factor, fits)
        return fits
