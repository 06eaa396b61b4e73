"""What a break is owed to: which kind of parameter, and which channels.

The kind comes from a sequential analysis of deviance, and the channels' shares from a sparse
regression of each channel alone.
"""

import numpy as np

from ...arrays import portions, unique_rows
from ...costs.equations import Equations
from ...costs.segment_costs import RunningSums
from ...costs.sums import square_layout
from ...data.moments import Moments, pooled_moments, segment_moments
from ...data.stack import Stack
from ...kernel import lean_kernel
from ...outcomes import Kind
from ...solvers.stepwise import link_threshold, sparse_deviances
from .signals import Basis

_KINDS = np.array([Kind.LEVEL, Kind.DYNAMICS, Kind.NOISE, Kind.CORRELATION], dtype=np.int8)
_MIN_SHARE_ALONE = 0.2  # of a break's gain: if channels alone gain less, their shares are unsure
_MAX_REACH = 2048  # samples on each side of a break that channels are refitted on, to bound work


def break_kinds(
    basis: Basis, sums: RunningSums, breaks: np.ndarray, jumps: np.ndarray
) -> np.ndarray:
    """The (break,) kind of parameter that gains most, beyond chance, from differing across it.

    A break at one of the samples `jumps` is always one of level.
    """
    numbering, equations = sums.stack.numbering, sums.equations
    splits, kinds = numbering.splits_of(breaks), np.empty(len(breaks), dtype=np.int8)
    sums(splits.ravel())  # in one pass
    for part in portions(len(breaks), 32 * equations.n_targets * equations.max_terms**2):
        sides = sums.of_ranges(splits[part][:, [0, 1, 1, 2]]).reshape(-1, 2, equations.n_sums)
        gains = _gains_by_kind(basis, equations, sides, numbering.owner(breaks[part]))
        kinds[part] = _KINDS[gains.argmax(axis=0)]
    kinds[np.isin(breaks, jumps)] = Kind.LEVEL
    return kinds


def channel_gains(stack: Stack, breaks: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Share out the total of the search's (break, channel) `gains` anew.

    The search credits a change that channels share to the first of them, or to a factor. So each
    channel's share is what it gains alone, in a VAR(1) with forward selection. Where the channels
    alone gain too little, the shortfall is shared as the `gains` are.
    """
    if stack.n_channels == 1 or not len(breaks):
        return gains
    splits = stack.numbering.splits_of(breaks)
    near = np.clip(splits, breaks[:, None] - _MAX_REACH, breaks[:, None] + _MAX_REACH)
    sides, where = unique_rows(np.vstack([near[:, :2], near[:, 1:]]))
    moments = segment_moments(stack, sides, 1)
    left, right = where.reshape(2, -1)

    def deviances(some: list[Moments], samples: np.ndarray) -> np.ndarray:
        floor = stack.scaling.floor[stack.numbering.owner(samples)]
        return sparse_deviances(some, floor, [1], link_threshold(1 + stack.n_channels))[:, 0]

    apart, as_one = deviances(moments, sides[:, 0]), np.empty(gains.shape)
    for part in portions(len(breaks), moments[0].total.nbytes):
        pairs = zip(left[part].tolist(), right[part].tolist(), strict=True)
        wholes = [pooled_moments([moments[one], moments[other]]) for one, other in pairs]
        as_one[part] = deviances(wholes, breaks[part])
    # A gain grows with the harmonic mean of the two lengths.
    growth = (1 / np.diff(near)).sum(axis=1) / (1 / np.diff(splits)).sum(axis=1)
    alone = np.maximum(as_one - apart[left] - apart[right], 0) * growth[:, None]
    total, positive = gains.sum(axis=1, keepdims=True), np.maximum(gains, 1e-100)
    rest = np.maximum(_MIN_SHARE_ALONE * total - alone.sum(axis=1, keepdims=True), 1e-100)
    shares = alone + rest * (positive / positive.sum(axis=1, keepdims=True))
    return total * (shares / shares.sum(axis=1, keepdims=True))


def _gains_by_kind(
    basis: Basis, equations: Equations, sides: np.ndarray, owner: np.ndarray
) -> np.ndarray:
    """The (kind, break) gains, from the (break, side, sum) sums of the segments on both `sides`.

    A sequential analysis of deviance. Parameters are allowed to differ in turn: level, trend,
    drivers and cycles; lags; the noise's variances; its correlations. Each gain is the fall in
    deviance less the number of parameters freed, which is what chance gives.
    """
    # Each target is judged by its equation with the largest share.
    is_its = equations.target[owner, None] == np.arange(equations.n_targets)[:, None]
    main = owner[:, None], (is_its * equations.share[owner, None]).argmax(axis=2)
    first_sum, n_parameters = equations.first_sum[main], equations.n_parameters[main]
    layout = square_layout(first_sum, n_parameters, equations.max_terms).reshape(len(owner), 1, -1)
    n_rows = np.take_along_axis(sides, first_sum[:, None], axis=2)
    products = np.take_along_axis(sides, layout, axis=2)
    products = products.reshape(*n_rows.shape, equations.max_terms, equations.max_terms)

    # Each of these marks some (break, target, slot).
    signal, lag, _ = np.moveaxis(equations.terms[equations.chosen[main]], -1, 0)
    every = np.arange(equations.max_terms) < n_parameters[..., None] - 1
    fixed, lagged = every & (signal < basis.first_target), every & (lag > 0)
    present = every & ~fixed & ~lagged
    n_fixed, n_lagged, n_present = (terms.sum(axis=(1, 2)) for terms in (fixed, lagged, present))
    floor = basis.floor[owner, None]

    def deviance(products: np.ndarray, terms: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
        rss = np.maximum(_residual_products(products, terms)[..., -1, -1], 0)
        return (n_rows * np.log(rss / np.maximum(n_rows, 1) + floor)).sum(axis=(1, 2))

    def pooled_deviance(products: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return deviance(products.sum(axis=1)[:, None], terms, n_rows.sum(axis=1)[:, None])

    own_level = _residual_products(products, fixed)
    own_lags = _residual_products(own_level, lagged)
    none_free = pooled_deviance(products, every)
    level_free = pooled_deviance(own_level, lagged | present)
    lags_free = pooled_deviance(own_lags, present)
    all_free = deviance(own_lags, present, n_rows)
    covariance = lags_free - all_free

    # The size of a channel's noise is that before the others or a factor explain any of it.
    of_factors, own = np.split(own_lags[..., -1, -1], [basis.n_factors], axis=2)
    rss = own + of_factors @ basis.ordered_loadings[owner].mT ** 2
    counts = np.maximum(n_rows[..., basis.n_factors :], 1)
    variance = np.maximum(rss, 0) / counts + floor[..., basis.n_factors :]
    pooled = np.average(variance, axis=1, weights=counts, keepdims=True)
    noise = np.minimum((counts * np.log(pooled / variance)).sum(axis=(1, 2)), covariance)
    can_correlate = (n_present > 0) | (basis.n_factors > 0)
    return np.array([
        none_free - level_free - n_fixed,
        level_free - lags_free - n_lagged,
        noise - basis.n_targets,
        np.where(can_correlate, covariance - noise - n_present, -np.inf),
    ])  # fmt: skip


def _residual_products(products: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The (break, side, target, slot, slot) `products` with some terms partialled out.

    `terms` is (break, target, slot), and marks them.
    """
    products = np.ascontiguousarray(products)
    left = products.copy()
    _sweep(products, np.ascontiguousarray(terms), left)
    return left


@lean_kernel
def _sweep(products: np.ndarray, terms: np.ndarray, left: np.ndarray) -> None:
    """Sweep the marked `terms` out of `left` in place, which starts as a copy of `products`.

    A variant of the sweep operator (Goodnight, 1979) that keeps only the residual products: a
    pivot's row and column become zero. A pivot that is collinear with earlier ones is skipped.
    """
    n_breaks, n_sides, n_targets, size, _ = left.shape
    for number in range(n_breaks * n_sides * n_targets):
        at = number // (n_sides * n_targets), number // n_targets % n_sides, number % n_targets
        own, original, is_marked = left[at], products[at], terms[at[0], at[2]]
        for term in range(size):
            if is_marked[term] and own[term, term] > 1e-10 * abs(original[term, term]) + 1e-12:
                # The pivot's own row goes last, as the others need it.
                for step in range(1, size + 1):
                    row = (term + step) % size
                    weight = own[row, term] / own[term, term]
                    for k in range(size if weight else 0):
                        own[row, k] -= weight * own[term, k]
