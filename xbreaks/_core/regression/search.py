"""The search for a regression's breaks, in turns with the model of its errors.

Unknown steps pass for autocorrelation, and needless breaks hide it. So the robust search starts
from a model that steps cannot move, and then estimates it anew between the clearer breaks. The
classical search is that of Bai and Perron (2003): dynamic programming, and then BIC.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from ..arrays import is_local_maximum, ragged_arange, rank_within, union
from ..data.samples import gain_of, parts_of
from ..search.optimal import MAX_EXHAUSTIVE, SegmentGraph, segment_graph
from .costs import Costs, Profile, Rows
from .errors import ErrorModel
from .least_squares import eliminate
from .observations import Observations
from .terms import MAX_EXACT, MAX_GRID

_FALSE_ALARM_RATE = 0.02  # of a recording, by Bonferroni's bound over its samples
# The penalty in each round, over the final one. Breaks that only just pay are often those that
# soak up the errors' own swings, so the errors are not measured between them.
_ROUNDS = (0.75, 1.25, 1.25)
_LIKELY = 1 / 3  # of the penalty, at which a long recording's breaks are kept as candidates
_MAX_CLASSICAL_ROUNDS = 12
_MORE_COUNTS = 2  # of breaks that BIC weighs, beyond its choice under the fixed terms' first fit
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
    redundancy: np.ndarray  # (recording,) channels for each that is independent
    min_size: int
    is_exact: bool  # whether every segment between the candidates is costed

    @classmethod
    def between(
        cls, model: ErrorModel, breaks: np.ndarray, min_size: int, *, blind: bool = False
    ) -> Search:
        """With the errors as they are between the `breaks`."""
        observations, numbering = model.observations, model.observations.numbering
        rows, redundancy = model.whitened(breaks, blind=blind)
        terms, n_channels = observations.terms, len(rows.targets)
        changing = rows._replace(design=np.ascontiguousarray(rows.design[:, : terms.n_changing]))
        if not model.is_robust:
            costs = Costs(changing, numbering)
            penalty = (terms.n_changing * n_channels + 1) * np.log(numbering.lengths)
            is_exact = numbering.n_samples <= MAX_EXACT
            return cls(observations, rows, costs, penalty, redundancy, min_size, is_exact)

        n_line = terms.n_line or terms.n_changing
        freedom = np.outer([n_line, terms.n_changing], n_channels / redundancy)
        penalty, of_all = redundancy * chdtri(freedom, _FALSE_ALARM_RATE / numbering.lengths)
        costs = Costs(changing, numbering, n_line, of_all - penalty)
        if not blind:
            costs = costs.dispersed(_lack_of_fit(observations, costs, breaks))
        # Both sides of a lone change of season have their own, and it should pay only once.
        segments = numbering.segments_of(breaks)
        owner = numbering.owner(segments[:, 0])
        paid = costs(segments) - costs.squares(segments)[:, 1] / costs.dispersion[owner]
        frees_all = (np.bincount(owner, paid) > costs.surcharge) & (numbering.count(breaks) == 1)
        costs.surcharge = np.where(frees_all, 0, costs.surcharge)
        penalty = np.where(frees_all, of_all, penalty)
        return cls(observations, rows, costs, penalty, redundancy, min_size, False)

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
        """The `candidates`, and the likeliest sample within two blocks of each of their best.

        A short segment may only bridge a step that no candidate is near. So the likeliest single
        break in it is added too.
        """
        numbering, breaks = self.costs.numbering, self.best(candidates, factor)
        splits = numbering.splits_of(breaks)
        start, _, stop = splits.T
        reach = 2 * (numbering.lengths // self._n_blocks() + 1)[numbering.owner(breaks)]
        near = np.maximum(breaks - reach, start + 1), np.minimum(breaks + reach, stop)
        around = np.column_stack([splits[:-1], stop[1:]])[stop[:-1] == breaks[1:]]
        before, own, after = np.diff(around).T
        around = around[own < np.minimum(before, after)]
        splits = np.vstack([splits, around[:, [0, 1, 3]]])
        windows = np.vstack([np.column_stack(near), around[:, 1:3]])
        return union(candidates, Profile.of(self.costs, splits, windows).within(0)[:, 0])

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

    def single_break(self, margin: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """Each recording's best break at least `margin` from its ends, and its exact gain.

        Unlike in the costs, the fixed terms are estimated anew for each place. And the errors do
        not start afresh, which would add the largest of them to the gain.
        """
        numbering, n_fixed = self.costs.numbering, len(self.observations.terms.fixed)
        whole, margin = numbering.segments_of([]), np.minimum(margin, numbering.lengths // 2)
        costs = Costs(self.rows._replace(restarts=False), numbering)
        windows = np.column_stack([whole[:, 0] + margin, whole[:, 1] - margin + 1])
        profile = Profile.of(costs, whole[:, [0, 0, 1]], windows, n_fixed)
        return profile.within(0)[:, 0], (costs(whole) - profile.least) / self.costs.dispersion

    def pruned(self, breaks: np.ndarray, factor: float) -> np.ndarray:
        """Backward elimination, with the fixed terms estimated anew without each break.

        Held at one estimate, a fixed trend would make a needless step look needed.
        """
        numbering, costs = self.costs.numbering, Costs(self.rows, self.costs.numbering)
        columns = np.arange(self.rows.design.shape[1])
        changing, fixed = np.split(columns, [self.observations.terms.n_changing])
        while len(breaks):
            segments, owner = numbering.segments_of(breaks), numbering.owner(breaks)
            ranges = np.vstack([segments, numbering.splits_of(breaks)[:, ::2]])
            reduced, _ = eliminate(costs.products(ranges), changing)
            apart, joined = np.split(reduced, [len(segments)], axis=1)
            first = segments[:, 0].searchsorted(numbering.starts)
            before = numbering.segment_before(breaks)
            total = np.add.reduceat(apart, first, axis=1)[:, owner]
            without = total + joined - apart[:, before] - apart[:, before + 1]
            squares = eliminate(np.stack([without, total]), fixed)[0][..., -1, -1]
            gain = sum(squares[0] - squares[1])
            surplus = gain / self.costs.dispersion[owner] - factor * self.penalty[owner]
            # Those weaker than both neighbours go together. A gap keeps the recordings apart.
            spread = np.full(len(segments), -np.inf)
            spread[before] = -surplus
            is_weak = is_local_maximum(spread, -np.inf)[before] & (surplus < 0)
            if not is_weak.any():
                break
            breaks = breaks[~is_weak]
        return breaks

    def _n_blocks(self) -> np.ndarray:
        lengths = self.costs.numbering.lengths
        block = np.clip(lengths // _MIN_GRID, max(self.min_size // 2, 1), self.min_size)
        n_blocks = np.maximum(lengths // block, np.minimum(lengths // 2, _MIN_GRID // 2))
        return np.clip(n_blocks, 1, MAX_GRID)


def robust_search(model: ErrorModel, min_size: int) -> tuple[Search, np.ndarray]:
    """The search once the errors' model has settled, and its candidates."""
    numbering = model.observations.numbering
    breaks, has_fixed = numbering.starts[:0], bool(model.observations.terms.fixed)
    search = Search.between(model, breaks, min_size, blind=True)
    grid = search.grid()
    for number, factor in enumerate(_ROUNDS):
        # Fixed terms soak up part of any step that they have not been fitted around.
        low = factor * (_LIKELY if has_fixed else 1)
        breaks = search.best(search.sharpened(union(grid, breaks), low), low)
        if has_fixed:
            breaks = search.pruned(breaks, factor)
        if number == 0:
            # As in an F test, even the best of no breaks is judged by the errors that it leaves.
            best, _ = search.single_break(min_size)
            breaks = union(breaks, best[numbering.count(breaks) == 0])
        search = Search.between(model, breaks, min_size)
    is_crowded = numbering.count(grid)[numbering.owner(grid)] >= MAX_EXHAUSTIVE
    if is_crowded.any():
        grid = union(grid[~is_crowded], _likely(search, grid[is_crowded]))
    return search, union(grid, breaks)


def classical_search(
    model: ErrorModel, min_size: int, n_breaks: int | None
) -> tuple[Search, np.ndarray]:
    """The search at the least BIC, or at `n_breaks`, and its candidates.

    BIC is concave in the residual sum of squares. So its best breaks are also those of optimal
    partitioning, once the costs are in units of their own mean squared residual.
    """
    numbering, terms = model.observations.numbering, model.observations.terms
    start = Search.between(model, numbering.starts[:0], min_size)
    if terms.fixed:  # which would soak up part of a step, so they are first fitted around one
        breaks, _ = start.single_break(min_size)
        start = Search.between(model, breaks, min_size)
    every = numbering.inside(np.arange(numbering.stops[-1]), 1)
    candidates = every if start.is_exact else start.sharpened(_likely(start, start.grid()), _LIKELY)
    n_values = model.inliers.reshape(len(model.inliers), numbering.n_recordings, -1).sum(axis=2)
    breaks, candidates = _alternate(model, start, candidates, n_breaks)

    if terms.fixed and n_breaks is None:
        # Their estimate favours the breaks that it was made with, so each count gets its own.
        most, least = numbering.count(breaks) + _MORE_COUNTS, np.full(len(n_values.T), np.inf)
        for count in range(most.max() + 1):
            rival, _ = _alternate(model, start, candidates, count)
            squares = model.residual_squares(rival)
            bic = sum(n_values * np.log(squares)) + start.penalty * numbering.count(rival)
            wins = (bic < least) & (count <= most)
            least[wins] = bic[wins]
            kept = breaks[~wins[numbering.owner(breaks)]]
            breaks = union(kept, rival[wins[numbering.owner(rival)]])

    search, segments = Search.between(model, breaks, min_size), numbering.segments_of(breaks)
    squares = np.bincount(numbering.owner(segments[:, 0]), search.costs(segments))
    # With no noise the variance is at its floor, far above what rounding leaves.
    mean_square = np.maximum(squares / n_values.sum(axis=0), 1 / (4 * min_size))
    return replace(search, costs=search.costs.dispersed(mean_square)), union(candidates, breaks)


def _alternate(
    model: ErrorModel, search: Search, candidates: np.ndarray, n_breaks: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The best breaks and their candidates, in turns with the fixed terms and channels' variances.

    Without `n_breaks`, BIC chooses their count.
    """
    numbering, breaks = model.observations.numbering, np.array([-1])
    n_values = model.inliers.reshape(len(model.inliers), numbering.n_recordings, -1).sum((0, 2))
    for _ in range(_MAX_CLASSICAL_ROUNDS):
        graph = search.graph(candidates)
        costs = search.costs(graph.ranges)
        most = min(numbering.n_samples // search.min_size - 1, numbering.count(candidates).max())
        least = graph.min_cost_by_count(costs, most if n_breaks is None else min(n_breaks, most))
        counts = np.isfinite(least).sum(axis=1) - 1
        if n_breaks is None:
            fit = n_values[:, None] * np.log(np.maximum(least, 1))
            counts = (fit + np.outer(search.penalty, np.arange(most + 1))).argmin(axis=1)
        before, breaks = breaks, graph.segment_neighbourhood(costs, np.arange(len(counts)), counts)
        is_final = search.is_exact and len(model.values) == 1 and not model.observations.terms.fixed
        if is_final or np.array_equal(breaks, before):
            break
        search = Search.between(model, breaks, search.min_size)
        if not search.is_exact:
            moved = profile_of(search, numbering.splits_of(breaks)).within(0)[:, 0]
            candidates = union(candidates, moved)
    return breaks, candidates


def profile_of(search: Search, splits: np.ndarray) -> Profile:
    """The cost of each (split, 3) with its break wherever it leaves both segments long enough."""
    start, breaks, stop = splits.T
    first = np.minimum(start + search.min_size, breaks)
    last = np.maximum(stop - search.min_size, breaks)
    return Profile.of(search.costs, splits, np.column_stack([first, last + 1]))


def _likely(search: Search, grid: np.ndarray) -> np.ndarray:
    """The points of a long `grid` that pay a low penalty, and an even few beside them."""
    owner = search.costs.numbering.owner(grid)
    stride = 1 + np.bincount(owner)[owner] // MAX_EXHAUSTIVE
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
