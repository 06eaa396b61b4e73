"""Telling a change of dynamics from one of level, noise or correlation."""

import numpy as np

from ..arrays import portions
from ..costs.segment_costs import RunningSums
from ..costs.sums import square_layout
from ..kernel import lean_kernel
from ..outcomes import Kind
from ..search_model.model import SearchModel

_KINDS = np.array([Kind.LEVEL, Kind.DYNAMICS, Kind.NOISE, Kind.CORRELATION], dtype=np.int8)


def break_kinds(
    model: SearchModel, sums: RunningSums, breaks: np.ndarray, jumps: np.ndarray
) -> np.ndarray:
    """The kind of parameter that gains most, beyond chance, from differing across each break."""
    numbering, equations = sums.stack.numbering, model.equations
    splits, kinds = numbering.splits_of(breaks), np.empty(len(breaks), dtype=np.int8)
    sums(splits.ravel())  # in one pass
    for part in portions(len(breaks), 32 * equations.n_targets * equations.largest**2):
        sides = sums.of_ranges(splits[part][:, [0, 1, 1, 2]]).reshape(-1, 2, equations.n_sums)
        kinds[part] = _KINDS[_gains(model, sides, numbering.owner(breaks[part])).argmax(axis=0)]
    kinds[np.isin(breaks, jumps)] = Kind.LEVEL
    return kinds


def _gains(model: SearchModel, sides: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """The (kind, break) gains, from (break, side, sum). Parameters are freed kind by kind."""
    basis, equations = model.basis, model.equations
    # Each target is judged by its equation with the largest share.
    is_its = equations.target[owner, None] == np.arange(equations.n_targets)[:, None]
    main = owner[:, None], (is_its * equations.share[owner, None]).argmax(axis=2)
    first_sum, n_parameters = equations.first_sum[main], equations.n_parameters[main]
    layout = square_layout(first_sum, n_parameters, equations.largest).reshape(len(owner), 1, -1)
    n_rows = np.take_along_axis(sides, first_sum[:, None], axis=2)
    products = np.take_along_axis(sides, layout, axis=2)
    products = products.reshape(*n_rows.shape, equations.largest, equations.largest)

    # Each of these marks some (break, target, slot).
    signal, lag, _ = np.moveaxis(equations.terms[equations.chosen[main]], -1, 0)
    every = np.arange(equations.largest) < n_parameters[..., None] - 1
    fixed, lagged = every & (signal < basis.first_target), every & (lag > 0)
    present = every & ~fixed & ~lagged
    n_fixed, n_lagged, n_present = (terms.sum(axis=(1, 2)) for terms in (fixed, lagged, present))
    floor = basis.floor[owner, None]

    def deviance(products: np.ndarray, terms: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
        rss = np.maximum(_swept(products, terms)[..., -1, -1], 0)
        return (n_rows * np.log(rss / np.maximum(n_rows, 1) + floor)).sum(axis=(1, 2))

    def in_common(products: np.ndarray, terms: np.ndarray) -> np.ndarray:
        return deviance(products.sum(axis=1)[:, None], terms, n_rows.sum(axis=1)[:, None])

    own_level = _swept(products, fixed)
    own_lags = _swept(own_level, lagged)
    none_free, level_free = in_common(products, every), in_common(own_level, lagged | present)
    lags_free, all_free = in_common(own_lags, present), deviance(own_lags, present, n_rows)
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


def _swept(products: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """What the marked (break, target, slot) leave of (break, side, target, slot, slot) products."""
    products = np.ascontiguousarray(products)
    left = products.copy()
    _sweep(products, np.ascontiguousarray(terms), left)
    return left


@lean_kernel
def _sweep(products: np.ndarray, terms: np.ndarray, left: np.ndarray) -> None:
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
