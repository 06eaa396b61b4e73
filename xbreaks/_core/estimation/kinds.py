"""Telling a change of dynamics from one of level, noise or correlation."""

from __future__ import annotations

import numpy as np

from ..costs.segment_costs import RunningSums
from ..costs.sums import square_layout
from ..kernel import kernel
from ..outcomes import Kind
from ..ranges import edges_of
from ..search_model.model import SearchModel


def break_kinds(
    model: SearchModel, sums: RunningSums, breaks: np.ndarray, jumps: np.ndarray
) -> np.ndarray:
    """The kind of parameter that gains most, beyond chance, from differing across each break."""
    split = _Split(model)
    totals = np.diff(sums(edges_of(breaks, sums.recording.n_samples)), axis=0)
    kinds = np.array([split.kind(totals[i : i + 2]) for i in range(len(breaks))], dtype=np.int8)
    kinds[np.isin(breaks, jumps)] = Kind.LEVEL
    return kinds


class _Split:
    """Compares two segments, given their (side, sum) sums, with some parameters held in common."""

    def __init__(self, model: SearchModel) -> None:
        equations, basis = model.equations, model.basis
        # Each target is judged by its equation with the largest share.
        main = np.lexsort([-equations.share, equations.target])[equations.first_of_target]
        self._floor, self._loadings = basis.floor, basis.loadings[basis.order]
        self._counts, self._layout = equations.first_sum[main], square_layout(equations)[main]
        slot = np.arange(equations.largest)
        index = np.minimum(equations.first_term[main, None] + slot, len(equations.terms) - 1)
        signal, lag = equations.terms[index, 0], equations.terms[index, 1]
        # Each of these marks some (target, term).
        self._all = slot < equations.n_parameters[main, None] - 1
        self._fixed = self._all & (signal < basis.first_target)
        self._lagged = self._all & (lag > 0)
        self._present = self._all & (lag == 0) & ~self._fixed

    def kind(self, sides: np.ndarray) -> Kind:
        """Free the parameters one kind after another."""
        n_rows, products = sides[:, self._counts], sides.take(self._layout, axis=1)
        own_level = _swept(products, self._fixed)
        own_lags = _swept(own_level, self._lagged)
        steps = [
            self._in_common(products, self._all, n_rows).sum(),
            self._in_common(own_level, self._lagged | self._present, n_rows).sum(),
            self._in_common(own_lags, self._present, n_rows).sum(),
            self._deviance(_swept(own_lags, self._present), n_rows).sum(),
        ]
        covariance = steps[2] - steps[3]
        # The size of a channel's noise is that before the others or a factor explain any of it.
        n_factors = self._loadings.shape[1]
        of_factors, own = np.split(own_lags[..., -1, -1], [n_factors], axis=1)
        rss, counts = own + of_factors @ self._loadings.T**2, np.maximum(n_rows[:, n_factors:], 1)
        variance = np.maximum(rss, 0) / counts + self._floor[n_factors:]
        pooled = np.average(variance, axis=0, weights=counts)
        noise = min((counts * np.log(pooled / variance)).sum(), covariance)
        gains = {
            Kind.LEVEL: steps[0] - steps[1] - self._fixed.sum(),
            Kind.DYNAMICS: steps[1] - steps[2] - self._lagged.sum(),
            Kind.NOISE: noise - len(self._floor),
        }
        if self._present.any() or n_factors:
            gains[Kind.CORRELATION] = covariance - noise - self._present.sum()
        return max(gains, key=lambda kind: gains[kind])

    def _in_common(self, products: np.ndarray, terms: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
        left = _swept(products.sum(axis=0, keepdims=True), terms)
        return self._deviance(left[0], n_rows.sum(axis=0))

    def _deviance(self, left: np.ndarray, n_rows: np.ndarray) -> np.ndarray:
        rss = np.maximum(left[..., -1, -1], 0)
        return n_rows * np.log(rss / np.maximum(n_rows, 1) + self._floor)


@kernel
def _swept(products: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """What the marked (equation, term) leave of (side, equation, term, term) `products`."""
    left = products.copy()
    for side in range(len(left)):
        for equation in range(len(terms)):
            own = left[side, equation]
            for term in range(len(own)):
                least = 1e-10 * abs(products[side, equation, term, term]) + 1e-12
                if terms[equation, term] and own[term, term] > least:
                    # The pivot's own row goes last, as the others need it.
                    for step in range(1, len(own) + 1):
                        row = (term + step) % len(own)
                        weight = own[row, term] / own[term, term]
                        for k in range(len(own)):
                            own[row, k] -= weight * own[term, k]
    return left
