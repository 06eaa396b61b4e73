"""Which segments share one model: agglomerative clustering by likelihood ratio tests.

Two groups of segments are compared by the Gaussian likelihood of one VAR against that of two. The
ratio is discounted for heavy tails, and for how much the halves of a segment usually differ. For a
stated regression the ratio is the rise in generalised least squares, as in Ward's method.
"""

import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, pairwise

import numpy as np
from scipy.special import betaln, chdtrc, digamma, log_ndtr, zeta

from ..arrays import diagonals
from ..kernel import kernel
from ..regression.errors import ErrorModel
from ..regression.observations import Observations
from ..regression.search import Search
from ..regression.terms import TREND, Terms
from .rows import Rows, as_table, forward_selection, submatrices, without_repeats

_SPLIT_ALPHA = 1e-3  # the chance of splitting some state of a recording in two
_LINK_ALPHA = 0.01  # of a step: strict, since a chance link in one group looks like a difference
_MIN_ROWS = 10  # complete ones, for a segment or a half of it to be compared
_N_PIECES = 12  # of a segment: enough to show how its noise varies, each longer than a swing
_MIN_PIVOT = 1e-10  # the share of a term's sum of squares that the terms before it must leave
_RIDGE = 1e-12  # a variance, in squared ranges, which lets flat and collinear channels be compared


@dataclass(frozen=True)
class _Group:
    """The rows of some segments, taken together."""

    products: np.ndarray  # (column, column)
    count: int
    links: np.ndarray  # (target, place) the columns of its sparse model, best first
    # The long-run variance of squared noise, over a Gaussian's: of each target, then of their sum.
    tail_factor: np.ndarray


def find_states(
    values: np.ndarray,
    lags: int,
    start: np.ndarray,
    stop: np.ndarray,
    used: np.ndarray,
    *,
    n_states: int | None,
) -> np.ndarray:
    """The (segment,) states, numbered by first appearance. Padding and too short a segment get -1.

    `values` is (trial, time, variable), and `used` (channel,) marks the channels of the model.
    `start` and `stop` are (segment,). Only channels that no segment mostly lacks are compared.
    """
    numbers, real = np.full(len(start), -1), np.flatnonzero(start >= 0)
    if not len(real):
        return numbers
    whole = Rows.of(values, start[real].min(), stop[real].max(), lags, used)
    present = [Rows.of(values, start[one], stop[one], lags, used).channels for one in real]
    whole = whole.with_channels(reduce(np.intersect1d, filter(len, present), whole.channels))
    if not len(whole.channels):
        return numbers

    groups, within = {}, []
    for segment in real.tolist():
        rows = whole.within(start[segment], stop[segment]).without_spikes()
        group, halves = _segment_and_halves(rows)
        if group.count >= _MIN_ROWS:
            groups[segment], numbers[segment] = group, segment
        if min(half.count for half in halves) >= _MIN_ROWS:
            within.append(_likelihood_ratios(whole, *halves)[0])

    if groups:
        # A segment that chance has spared the outliers would understate its own kurtosis.
        usual = np.median([group.tail_factor for group in groups.values()], axis=0)
        groups = {
            segment: replace(group, tail_factor=np.maximum(group.tail_factor, usual))
            for segment, group in groups.items()
        }
    _agglomerate(whole, groups, numbers, _overdispersion(np.reshape(within, (-1, 2))), n_states)
    known = numbers >= 0
    numbers[known] = np.unique(numbers[known], return_inverse=True)[1]
    return numbers


def _agglomerate(
    rows: Rows,
    groups: dict[int, _Group],
    numbers: np.ndarray,
    overdispersion: np.ndarray,
    n_states: int | None,
) -> None:
    """Join the closest two groups until `n_states` remain, or else until all pairs differ.

    A pair differs at the level `_SPLIT_ALPHA`, with Bonferroni's correction over the pairs. A group
    is keyed by its first segment, and `numbers` (segment,) holds each segment's key. Overwrites
    `groups` and `numbers`.
    """

    def distance(one: int, other: int) -> float:
        """The log of one over the p value."""
        # The normal score of a chi-squared (Wilson and Hilferty, 1931), which cannot underflow.
        ratio, freedom = _likelihood_ratios(rows, groups[one], groups[other])
        spread = 2 / (9 * freedom)
        score = np.nanmax((np.cbrt(ratio / overdispersion) - 1 + spread) / np.sqrt(spread))
        # Joining the closest has picked the most telling of all the ways to split these segments.
        sizes = [int(np.count_nonzero(numbers == group)) for group in (one, other)]
        return float(-log_ndtr(-score)) - math.log(math.comb(sum(sizes), sizes[0]))

    distances = {pair: distance(*pair) for pair in combinations(groups, 2)}
    limit = math.log(max(len(distances), 1) / _SPLIT_ALPHA)
    while len(groups) > (n_states or 1):
        kept, gone = min(distances, key=distances.__getitem__)
        if n_states is None and distances[kept, gone] > limit:
            return
        groups[kept] = _pooled(rows, groups[kept], groups.pop(gone))
        numbers[numbers == gone] = kept
        distances = {
            pair: distance(*pair) if kept in pair else old
            for pair, old in distances.items()
            if gone not in pair
        }


def _overdispersion(within: np.ndarray) -> np.ndarray:
    """How many times more the halves of a segment differ than those of a Gaussian VAR would.

    `within` (segment, 2) holds their `_likelihood_ratios`. This is the median of each kind, and at
    least 1. Drift and too few lags show here, and would otherwise split every state.
    """
    known = [column[np.isfinite(column)] for column in within.T]
    return np.array([max(np.median(column), 1.0) if len(column) else 1.0 for column in known])


def _segment_and_halves(rows: Rows) -> tuple[_Group, list[_Group]]:
    """One segment as a group, and its two halves."""
    edges = np.linspace(rows.start, rows.stop, _N_PIECES + 1).astype(int).tolist()
    pieces = [rows.within(*span).products() for span in pairwise(edges)]
    products, counts = map(np.array, zip(*pieces, strict=True))
    gaussian = np.ones(len(rows.channels) + 1)
    group = _fit_group(rows, products.sum(axis=0), int(counts.sum()), gaussian)
    if group.count >= _MIN_ROWS:
        group = replace(group, tail_factor=_tail_factor(rows, group, products, counts))
    halves = zip(np.split(products, 2), np.split(counts, 2), strict=True)
    sums = [(part.sum(axis=0), int(n.sum())) for part, n in halves]
    return group, [_fit_group(rows, *half, group.tail_factor) for half in sums]


def _tail_factor(rows: Rows, group: _Group, products: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A group's `tail_factor`, by batch means, so that heavy tails and volatility both count.

    `products` (piece, column, column) and `counts` (piece,) are those of its pieces. For
    independent noise, the factor is (kurtosis - 1) / 2. It is at least 1.
    """
    table = _column_table(rows, group.links)
    moments = _second_moments(group, table)
    weights = np.linalg.inv(np.linalg.cholesky(moments))[:, -1] * (table >= 0)
    rss = np.array(
        [np.einsum("tc,tcd,td->t", weights, submatrices(one, table), weights) for one in products]
    )
    excess = rss - np.outer(counts, rss.sum(axis=0) / group.count)
    excess = np.column_stack([excess, excess.sum(axis=1) / np.sqrt(len(table))])
    return np.maximum((excess**2).sum(axis=0) / (2 * group.count) * _N_PIECES / (_N_PIECES - 1), 1)


def _fit_group(rows: Rows, products: np.ndarray, count: int, tail_factor: np.ndarray) -> _Group:
    """The group of `count` rows, with each target's links chosen by forward selection."""
    links = []
    for target in range(rows.n_predictors, len(products)):
        # The channels before a target are predictors too, which accounts for correlated noise.
        chosen = forward_selection(
            products, count, target, range(rows.n_fixed),
            n_predictors=target, max_columns=count // 4, alpha=_LINK_ALPHA,
        )  # fmt: skip
        links.append(chosen)
    return _Group(products, count, as_table(links), tail_factor)


def _pooled(rows: Rows, one: _Group, other: _Group) -> _Group:
    tail_factor = np.average([one.tail_factor, other.tail_factor], 0, [one.count, other.count])
    return _fit_group(rows, one.products + other.products, one.count + other.count, tail_factor)


def _column_table(rows: Rows, *links: np.ndarray) -> np.ndarray:
    """The columns (target, place) of each target's regression on all `links`, and then its own."""
    targets = rows.n_predictors + np.arange(len(rows.channels))
    fixed = np.tile(np.arange(rows.n_fixed), (len(targets), 1))
    return without_repeats(np.hstack([fixed, *links, targets[:, None]]))


def _second_moments(group: _Group, table: np.ndarray) -> np.ndarray:
    return submatrices(group.products, table) / group.count + _RIDGE * np.eye(table.shape[1])


def _likelihood_ratios(rows: Rows, one: _Group, other: _Group) -> tuple[np.ndarray, np.ndarray]:
    """Likelihood ratios over what one model would give on average, and their degrees of freedom.

    The first is of sparse models, which suit any length and notice a few links among many.
    The second is of full models, and NaN unless both groups can bear one.
    """
    both = replace(one, products=one.products + other.products, count=one.count + other.count)
    shortest = min(one.count, other.count)
    table = _column_table(rows, *(group.links[:, : shortest // 4] for group in (one, other)))
    sparse = _likelihood_ratio(one, other, both, table, 1)
    full = (np.nan, np.nan)
    if shortest >= 2 * len(one.products):
        full = _likelihood_ratio(one, other, both, np.arange(len(one.products))[None], len(table))
    ratio, freedom = np.transpose([sparse, full])
    return ratio, freedom


def _likelihood_ratio(
    one: _Group, other: _Group, both: _Group, table: np.ndarray, n_targets: int
) -> tuple[float, float]:
    """The likelihood ratio statistic over its null mean, and its degrees of freedom.

    It is for the regressions of the last `n_targets` columns in each row of `table` on all the
    columns before them. With each group's n rows and residual variances s, it is the sum of n log s
    for `both`, less those for `one` and `other`. Its null distribution is taken as the scaled
    chi-squared with the same mean and variance (Satterthwaite, 1946).
    """
    n_columns = (np.cumsum(table >= 0, axis=1) - 1)[:, -n_targets:]
    # Each noise variance adds a chi-squared of one degree, times its tail factor.
    tail_factor = np.average([one.tail_factor, other.tail_factor], 0, [other.count, one.count])
    statistic, mean, variance = 0.0, (tail_factor - 1).sum(), 2 * (tail_factor**2 - 1).sum()
    for group, sign in ((both, 1), (one, -1), (other, -1)):
        factor = np.linalg.cholesky(_second_moments(group, table))
        deviations = diagonals(factor)[:, -n_targets:]
        half_freedom = (group.count - n_columns) / 2
        statistic += sign * group.count * 2 * np.log(deviations).sum()
        # Sums of squares are chi-squared, which gives both moments for any number of rows.
        mean += sign * group.count * (digamma(half_freedom) + np.log(2 / group.count)).sum()
        variance -= sign * float(group.count) ** 2 * zeta(2, half_freedom).sum()
    return statistic / mean, 2 * mean**2 / variance


def regression_states(
    values: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    terms: Terms,
    *,
    n_states: int | None,
) -> np.ndarray:
    """As `find_states`, for (time, variable) `values`, under the search's model of the errors."""
    numbers, real = np.full(len(start), -1), start >= 0
    if not real.any():
        return numbers
    kept = np.full(values.shape, np.nan)
    for first, last in zip(start[real], stop[real], strict=True):
        kept[first:last] = values[first:last]
    observations = Observations.of(kept[None], terms)
    starts, segment = np.unique(observations.timeline.sample_at(start[real]), return_inverse=True)
    # The search sees what one fit leaves, whose trend would tilt the segments' levels.
    model = replace(ErrorModel.of(observations), values=observations.values)
    # The error in a fixed slope grows with the time between two segments. So each group may tilt
    # that slope, as far as a prior from the other segments allows.
    tilts = "trend" in terms.fixed and "level" not in terms.fixed
    products = _whitened_products(Search.between(model, starts[1:], 1), starts, tilts=tilts)
    prior = np.zeros(products.shape[1:])
    if tilts:
        within = products[..., -2, -2] - products[..., 0, -2] ** 2 / (products[..., 0, 0] + 1e-300)
        prior[:, -2, -2] = within.mean(axis=0) * max(len(starts) - 2, 0)
    numbers[real] = np.unique(_ward(products, prior, n_states), return_inverse=True)[1][segment]
    return numbers


def _whitened_products(search: Search, starts: np.ndarray, *, tilts: bool) -> np.ndarray:
    """The (segment, channel, column, column) products of the changing terms and the target.

    The rows are whitened as by Prais and Winsten (1954). If both the level and the trend change,
    the trend is 0 in the middle of each segment. If it `tilts`, the fixed trend comes along.
    """
    rows, terms = search.rows, search.observations.terms
    design = rows.design[:, : terms.n_changing + tilts].copy()
    edges = np.append(starts, search.observations.numbering.stops)
    for first, last in pairwise(edges) if terms.n_line == 2 else ():
        design[first:last, TREND] -= design[first:last, TREND].mean()
    segment, products = starts.searchsorted(np.arange(len(design)), "right"), []
    for channel, previous in enumerate(rows.previous):
        weight = rows.weight[channel, :, None]
        columns = np.where(weight > 0, np.column_stack([design, rows.targets[channel]]), 0) * weight
        rho = (rows.correlation[channel] * (segment[previous] == segment))[:, None]
        columns = (columns - rho * columns[previous]) / np.sqrt(1 - rho**2)
        products.append([own.T @ own for own in np.split(columns, starts[1:])])
    return np.stack(products, axis=1) / search.costs.dispersion


def _ward(products: np.ndarray, prior: np.ndarray, n_states: int | None) -> np.ndarray:
    """Each segment's group, by the rule of `_agglomerate`. Overwrites `products`.

    The statistic is the rise in the residual sum of squares, which is chi-squared. Every group has
    the `prior` products once.
    """
    count = len(products)
    numbers, sizes = np.arange(count), np.ones(count)
    fits = _squares_and_ranks(products, numbers, prior)
    distances = np.full((count, count), np.inf)

    def measure(one: int, others: np.ndarray) -> None:
        change = (
            _squares_and_ranks(products, others, products[one] + prior) - fits[others] - fits[one]
        )
        rise, freedom = np.maximum(change[:, 0], 1e-9), np.maximum(-change[:, 1], 1)
        # Where the p value underflows, Chernoff's bound takes over.
        bound = (rise - freedom - freedom * np.log(rise / freedom)) / 2 * (rise > freedom)
        surprise = np.maximum(-np.log(chdtrc(freedom, rise) + 1e-300), bound)
        own, other = sizes[one] + 1, sizes[others] + 1
        log_splits = -betaln(own, other) - np.log(own + other - 1)
        distances[one, others] = distances[others, one] = surprise - log_splits

    for one in range(1, count):
        measure(one, numbers[:one])
    limit = np.inf if n_states else math.log(max(math.comb(count, 2), 1) / _SPLIT_ALPHA)
    least = distances.min(axis=1)
    for _ in range(count - (n_states or 1)):
        if least.min() > limit:
            break
        kept, gone = sorted([int(least.argmin()), int(distances[least.argmin()].argmin())])
        is_stale = (sizes > 0) & (distances[[kept, gone]] == least).any(axis=0)
        products[kept] += products[gone]
        fits[kept] = _squares_and_ranks(products, np.array([kept]), prior)[0]
        numbers[numbers == gone], sizes[kept], sizes[gone] = kept, sizes[kept] + sizes[gone], 0
        distances[gone] = distances[:, gone] = np.inf
        measure(kept, np.flatnonzero((sizes > 0) & (numbers != kept)))
        least = np.minimum(least, distances[kept])
        least[is_stale] = distances[is_stale].min(axis=1)
    return numbers


@kernel
def _squares_and_ranks(products: np.ndarray, groups: np.ndarray, added: np.ndarray) -> np.ndarray:
    """The (group, 2) residual sum of squares and rank of the `groups`, each with `added` rows.

    It is Gaussian elimination, which passes over a term that the earlier ones explain.
    """
    size = products.shape[2]
    found, work = np.zeros((len(groups), 2)), np.zeros((size, size))
    for i in range(len(groups)):
        for channel in range(len(added)):
            own = products[groups[i], channel]
            for j in range(size):
                for k in range(j, size):
                    work[j, k] = own[j, k] + added[channel, j, k]
            for j in range(size - 1):
                if work[j, j] > _MIN_PIVOT * (own[j, j] + added[channel, j, j]):
                    found[i, 1] += 1
                    for row in range(j + 1, size):
                        factor = work[j, row] / work[j, j]
                        for k in range(row, size):
                            work[row, k] -= factor * work[j, k]
            found[i, 0] += work[-1, -1]
    return found
