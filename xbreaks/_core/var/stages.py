"""A VAR on a stack, as `model.Stages`: what both methods share, and the default's own parts."""

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import is_local_maximum, union
from ..data.moments import segment_moments
from ..data.samples import Margins
from ..data.stack import Stack, Values, excerpt_series
from ..outcomes import Fields, Record, common, statuses
from ..search.block_search import BlockPart, BlockSearch
from ..search.selection import Criterion
from ..settings import Map, Settings
from . import sizes
from .adaptive.attribution import break_kinds
from .adaptive.cost_model import VarCosts, choose_costs
from .candidates import fit_fused_lasso
from .estimation import max_order, segment_models, select_orders
from .links import select_links
from .means import range_means

# The least share of a segment that the default's trimming leaves. A wide interval means a weak
# break, and there the samples from its other side do little harm.
_MIN_KEPT_SHARE = 0.75


class VarStages:
    """The order, the kinds of break and the segments' models, which both methods find alike."""

    refit: bool  # whether least squares refits the links that the lasso selects

    def __init__(self, stack: Stack, values: Values, settings: Settings, run: Map) -> None:
        self.stack, self.timeline = stack, stack.timeline
        self._values, self._settings, self._run = values, settings, run

    @cached_property
    def lags(self) -> int:
        """The order. ``"auto"`` chooses it between the breaks that the default's search finds."""
        if self._settings.lags != "auto":
            return self._settings.lags
        highest = max_order(self.stack, self._settings)
        if highest == 1:
            return 1
        segments = self.stack.numbering.segments_of(self.block_search.breaks())
        return int(common(select_orders(self.stack, segments, highest)))

    @property
    def min_size(self) -> int:
        return sizes.min_size(self.lags, self._settings)

    @property
    def min_samples(self) -> int:
        return sizes.min_samples(self.lags)

    @property
    def fields(self) -> Record:
        return {"lags": self.lags, "channel_used": self.stack.scaling.channel_used}

    @cached_property
    def block_search(self) -> BlockSearch[VarCosts]:
        costs, sums = choose_costs(self.stack, self._settings, self._run)
        return BlockSearch.of(costs, sums, self._settings, self._run)

    def search_alone(self) -> tuple[BlockPart, np.ndarray]:
        return self.block_search.alone()

    def part(self, summary: Any) -> BlockPart:
        return BlockPart.of(self.stack, summary)

    def kinds(self, breaks: np.ndarray) -> np.ndarray:
        search = self.block_search
        return break_kinds(search.model.basis, search.sums, breaks, search.proposals.jumps[:, 1])

    def estimate(self, ranges: np.ndarray) -> tuple[dict[str, np.ndarray], Fields]:
        stack, run = self.stack, self._run
        owner = stack.numbering.owner(ranges[:, 0])
        moments = segment_moments(stack, ranges, self.lags)
        floor = stack.scaling.floor
        links = select_links(moments, owner, floor, self._settings, run, refit=self.refit)
        bic_rho, bic = zip(*links.bic, strict=True)
        status = statuses(converged=links.converged)
        fields: Fields = {"status": status, "rho": links.rho, "bic_rho": bic_rho, "bic": bic}
        return segment_models(stack, ranges, moments, links, self.lags, run), fields

    def magnitudes(self, breaks: np.ndarray, by_segment: dict[str, np.ndarray]) -> np.ndarray:
        """The differences of the input's means over whole segments."""
        numbering, used = self.stack.numbering, self.stack.scaling.channel_used
        if not len(breaks):
            return np.empty((0, len(used)))
        owner = numbering.owner(numbering.segments_of(breaks)[:, 0])
        ranges = np.column_stack([by_segment["segment_start"], by_segment["segment_stop"]])
        means = range_means(self._values, owner, ranges, self.stack.n_exog, self._run)
        means = means[:, : len(used)]
        changes = np.diff(means, axis=0)[numbering.segment_before(breaks)]
        # The means of a constant channel differ by rounding alone.
        return np.where(used | np.isnan(changes), changes, 0)


class AdaptiveStages(VarStages):
    """The default: the block search, with a few candidates from a rough fused lasso."""

    refit = True

    def candidates(self, *, return_path: bool) -> tuple[np.ndarray, Fields]:
        """The edges where the fused lasso's moves peak, and those that merging proposes."""
        stack, search = self.stack, self.block_search
        # The noise's variance may be rough, since it only lays the grid of lambda1.
        noise = search.model.pilot.variance[:, -stack.n_channels :].mean(axis=1)
        fused = fit_fused_lasso(
            excerpt_series(stack), self.lags, noise, self._settings, self._run,
            exact=False, keep_path=return_path,
        )  # fmt: skip
        is_peak = is_local_maximum(fused.moves, 0.0)
        return union(fused.edges(stack)[is_peak], search.proposed()), fused.fields(stack)

    def criterion(self, candidates: np.ndarray) -> Criterion:
        return self.block_search.criterion(candidates, self.min_size)

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        return self.block_search.refiner.intervals(breaks)

    def margins(self, breaks: np.ndarray, reach: np.ndarray, is_known: np.ndarray) -> Margins:
        """The interval of each break that was found. The radius is a recording's widest margin."""
        numbering, widths = self.stack.numbering, np.where(is_known[:, None], 0, reach)
        radius = np.zeros(numbering.n_recordings, dtype=np.int64)
        np.maximum.at(radius, numbering.owner(breaks), widths.max(axis=1))
        return Margins(widths, radius, _MIN_KEPT_SHARE)
