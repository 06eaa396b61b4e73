"""The search for a regression's breaks, in turns with the model of its errors.

Unknown steps pass for autocorrelation, and needless breaks hide it. So the robust search starts
from a model that steps cannot move, and then estimates it anew between the clearer breaks. The
classical search is that of Bai and Perron (2003): dynamic programming, and then BIC.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ..arrays import ragged_arange, rank_within, union
from ..data.samples import gain_of, parts_of
from ..search.optimal import MAX_EXHAUSTIVE, SegmentGraph, best_breaks, segment_graph
from .costs import Costs, Profile, Rows
from .errors import ErrorModel
from .model import MAX_EXACT, MAX_GRID
from .observations import Observations

_FALSE_ALARM_RATE = 0.02  # of a recording, by Bonferroni's bound over its samples
# The penalty in each round, over the final one. Breaks that only just pay are often those that
# soak up the errors' own swings, so the errors are not measured between them.
_ROUNDS = (0.75, 1.25, 1.25)
_CLEAR = 3.0  # penalties that a break must gain for the lack of fit to be measured beside it
_LIKELY = 1 / 3  # of the penalty, at which a long recording's breaks are kept as candidates
_MAX_CLASSICAL_ROUNDS = 12
_MIN_GRID = 40  # points, unless they would be closer than half the shortest segment
# A block for the lack of fit holds so many of the longest period, and so many samples per term.
_BLOCK_PERIODS, _BLOCK_SAMPLES = 1.5, 3


@dataclass(frozen=True)
class Search:
    """The costs under one model of the errors, and the (recording,) penalty that goes with them."""

    observations: Observations
    rows: Rows  # with the fixed terms too
    costs: Costs
    penalty: np.ndarray
    min_size: int
    is_exact: bool  # whether every segment between the candidates is costed

    @classmethod
    def between(
        cls, model: ErrorModel, breaks: np.ndarray, min_size: int, *, blind: bool = False
    ) -> Search:
        """With the errors as they are between the `breaks`."""
        observations, numbering = model.observations, model.observations.numbering
        rows = model.whitened(breaks, blind=blind)
        terms, n_channels = observations.terms, len(rows.targets)
        changing = rows._replace(design=np.ascontiguousarray(rows.design[:, : terms.n_changing]))
        if not model.is_robust:
            costs = Costs(changing, numbering)
            penalty = (terms.n_changing * n_channels + 1) * np.log(numbering.lengths)
            is_exact = numbering.n_samples <= MAX_EXACT
            return cls(observations, rows, costs, penalty, min_size, is_exact)

        n_line = terms.n_line or terms.n_changing
        penalty, of_all = (
            chdtri(n_terms * n_channels, _FALSE_ALARM_RATE / numbering.lengths)
            for n_terms in (n_line, terms.n_changing)
        )
        costs = Costs(changing, numbering, n_line, of_all - penalty)
        if not blind:
            clear = best_breaks(breaks, numbering, 1, costs.dispersed(_CLEAR), penalty)
            costs = costs.dispersed(_lack_of_fit(observations, costs, clear))
        return cls(observations, rows, costs, penalty, min_size, False)

    def graph(self, candidates: np.ndarray) -> SegmentGraph:
        """The segments between the `candidates` that have enough samples and last long enough."""
        most = MAX_EXACT if self.is_exact else MAX_EXHAUSTIVE
        graph = segment_graph(candidates, self.costs.numbering, self.min_size, self.costs, most)
        if not self.observations.terms.min_span:
            return graph
        return replace(graph, arcs=graph.arcs[self.observations.lasts(graph.ranges)])

    def best(self, candidates: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """Optimal partitioning of the `candidates`, at `factor` times the penalty."""
        graph = self.graph(candidates)
        return graph.optimal_partition(self.costs(graph.ranges), factor * self.penalty)

    def sharpened(self, candidates: np.ndarray, factor: float = 1.0) -> np.ndarray:
        """The `candidates`, and the likeliest sample within two blocks of each of their best."""
        numbering, breaks = self.costs.numbering, self.best(candidates, factor)
        start, _, stop = numbering.splits_of(breaks).T
        reach = 2 * (numbering.lengths // self._n_blocks() + 1)[numbering.owner(breaks)]
        windows = np.maximum(breaks - reach, start + 1), np.minimum(breaks + reach, stop)
        profile = Profile.of(self.costs, numbering.splits_of(breaks), np.column_stack(windows))
        return union(candidates, profile.within(0)[:, 0])

    def grid(self) -> np.ndarray:
        """A sample in each block: that of its largest move, which is where a step would be."""
        rows, numbering, n_blocks = self.rows, self.costs.numbering, self._n_blocks()
        targets = np.where(rows.weight > 0, rows.targets, 0)
        moves = rows.weight * (targets - np.take_along_axis(targets, rows.previous, axis=1))
        size = (moves**2).sum(axis=0)
        first = _blocks(numbering.segments_of([]), n_blocks)[0][:, 0]
        is_peak = size == np.maximum.reduceat(size, first).repeat(np.diff(first, append=len(size)))
        peaks = np.flatnonzero(is_peak)
        return numbering.inside(peaks[peaks.searchsorted(first)], 1)

    def single_break(self, margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each recording's best break at least `margin` from its ends, and its exact gain.

        Unlike in the costs, the fixed terms are estimated anew for each place.
        """
        numbering, n_fixed = self.costs.numbering, len(self.observations.terms.fixed)
        whole, costs = numbering.segments_of([]), Costs(self.rows, numbering)
        windows = np.column_stack([whole[:, 0] + margin, whole[:, 1] - margin + 1])
        profile = Profile.of(costs, whole[:, [0, 0, 1]], windows, n_fixed)
        return profile.within(0)[:, 0], (costs(whole) - profile.least) / self.costs.dispersion

    def _n_blocks(self) -> np.ndarray:
        lengths = self.costs.numbering.lengths
        block = np.clip(lengths // _MIN_GRID, max(self.min_size // 2, 1), self.min_size)
        n_blocks = np.maximum(lengths // block, np.minimum(lengths // 2, _MIN_GRID // 2))
        return np.clip(n_blocks, 1, MAX_GRID)


def robust_search(model: ErrorModel, min_size: int) -> tuple[Search, np.ndarray]:
    """The search once the errors' model has settled, and its candidates."""
    numbering = model.observations.numbering
    search = _first_search(model, min_size)
    grid = search.grid()
    breaks = grid[:0]
    for factor in _ROUNDS:
        breaks = search.best(search.sharpened(union(grid, breaks), factor), factor)
        search = Search.between(model, breaks, min_size)
    is_crowded = numbering.count(grid) > MAX_EXHAUSTIVE
    if is_crowded.any():
        grid = union(grid[~is_crowded[numbering.owner(grid)]], _likely(search, grid, is_crowded))
    return search, union(grid, breaks)


def classical_search(
    model: ErrorModel, min_size: int, n_breaks: int | None
) -> tuple[Search, np.ndarray]:
    """The search at the least BIC, or at `n_breaks`, and its candidates.

    BIC is concave in the residual sum of squares. So its best breaks are also those of optimal
    partitioning, once the costs are in units of their own mean squared residual. The rounds serve
    the fixed terms and the channels' variances, and a recording too long for the exact search.
    """
    numbering, search = model.observations.numbering, _first_search(model, min_size)
    every = numbering.inside(np.arange(numbering.stops[-1]), 1)
    candidates = every if search.is_exact else _likely(search, search.grid(), None)
    n_values = model.inliers.reshape(len(model.inliers), numbering.n_recordings, -1).sum((0, 2))
    owner, breaks = np.arange(numbering.n_recordings), np.array([-1])
    for _ in range(_MAX_CLASSICAL_ROUNDS):
        graph = search.graph(candidates)
        costs = search.costs(graph.ranges)
        most = min(numbering.n_samples // min_size - 1, numbering.count(candidates).max())
        least = np.maximum(graph.min_cost_by_count(costs, most), 1e-9)
        bic = n_values[:, None] * np.log(least) + np.outer(search.penalty, np.arange(most + 1))
        counts = bic.argmin(axis=1)
        if n_breaks is not None:
            counts = np.minimum(n_breaks, np.isfinite(least).sum(axis=1) - 1)
        before, breaks = breaks, graph.segment_neighbourhood(costs, owner, counts)
        if np.array_equal(breaks, before):
            break
        search = Search.between(model, breaks, min_size)
        if not search.is_exact:
            candidates = union(candidates, likeliest_places(search, numbering.splits_of(breaks)))
    # With no noise, the residuals are rounding, and the variance is at its floor instead.
    mean_square = np.maximum(least[owner, counts] / n_values, min_size**-1.0 / 4)
    return replace(search, costs=search.costs.dispersed(mean_square)), candidates


def profile_of(search: Search, splits: np.ndarray) -> Profile:
    """The cost of each (split, 3) with its break wherever it leaves both segments long enough."""
    start, breaks, stop = splits.T
    first = np.minimum(start + search.min_size, breaks)
    last = np.maximum(stop - search.min_size, breaks)
    return Profile.of(search.costs, splits, np.column_stack([first, last + 1]))


def likeliest_places(search: Search, splits: np.ndarray) -> np.ndarray:
    return profile_of(search, splits).within(0)[:, 0]


def _first_search(model: ErrorModel, min_size: int) -> Search:
    """With no break known. Fixed terms would soak up a step, so they are fitted around the best."""
    numbering = model.observations.numbering
    search = Search.between(model, numbering.starts[:0], min_size, blind=True)
    if not model.observations.terms.fixed:
        return search
    breaks, _ = search.single_break(np.minimum(min_size, numbering.lengths // 2))
    return Search.between(model, breaks, min_size, blind=True)


def _likely(search: Search, grid: np.ndarray, is_wanted: np.ndarray | None) -> np.ndarray:
    """The points of a long `grid` that pay a low penalty, and an even few beside them."""
    numbering = search.costs.numbering
    if is_wanted is not None:
        grid = grid[is_wanted[numbering.owner(grid)]]
    owner = numbering.owner(grid)
    stride = 1 + numbering.count(grid)[owner] // _MIN_GRID
    return union(search.best(grid, _LIKELY), grid[rank_within(owner) % stride == 0])


def _lack_of_fit(observations: Observations, costs: Costs, breaks: np.ndarray) -> np.ndarray:
    """The (recording,) factor by which needless breaks gain more than the errors' model says.

    Such breaks lie between even blocks of the segments. Their gains should be chi-squared, and the
    cube root makes that normal (Wilson and Hilferty, 1931), so a true break among them counts for
    little. The estimate is lowered by its standard error, and is at least 1.
    """
    numbering, terms = observations.numbering, observations.terms
    segments = numbering.segments_of(breaks)
    length = np.sqrt(numbering.lengths[numbering.owner(segments[:, 0])])
    n_blocks = np.diff(segments).ravel() / np.maximum(length, _BLOCK_SAMPLES * terms.n_changing)
    span = np.diff(observations.time[segments - [0, 1]]).ravel()
    for wave in terms.waves:
        if wave.name not in terms.fixed:
            n_blocks = np.minimum(n_blocks, span / (_BLOCK_PERIODS * wave.period))
    blocks, segment = _blocks(segments, np.maximum(n_blocks.astype(np.int64), 1))
    earlier = np.flatnonzero(np.diff(segment) == 0)
    splits = np.column_stack([blocks[earlier], blocks[earlier + 1, 1]])

    freedom = terms.n_changing * len(observations.values)
    gains = np.maximum(gain_of(costs.squares(parts_of(splits))[:, 1]), 0)
    count = np.maximum(numbering.count(splits[:, 1]), 1)
    roots = np.bincount(numbering.owner(splits[:, 1]), np.cbrt(gains / freedom), len(count))
    variance = 2 / (9 * freedom)  # of one root, whose mean is 1 less that
    return np.maximum(roots / count / (1 - variance) - np.sqrt(variance / count), 1) ** 3


def _blocks(ranges: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut each (range, 2) into so many even (block, 2). Also returns the range of each block."""
    number = np.arange(len(ranges)).repeat(counts)
    places = ragged_arange(0 * counts, counts)[:, None] + [0, 1]
    return ranges[number, :1] + places * np.diff(ranges)[number] // counts[number, None], number
