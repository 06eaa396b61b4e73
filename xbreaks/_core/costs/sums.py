"""Running sums of the equations' cross-products. Any segment's are a difference of two."""

from __future__ import annotations

import numpy as np

from ..kernel import inner_kernel, kernel
from .equations import ROWS_AT_ONCE, Equations, Signals, term_values

_MANY_TERMS = 10  # from which a matrix product beats plain loops


@kernel
def running_sums(
    signals: Signals, equations: Equations, weights: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """The (edge, sum) weighted cross-products, from the first of the rows `edges` to each."""
    sums, low = np.zeros((len(edges), equations.first_sum[-1])), 0
    terms, first_term = equations.terms, equations.first_term
    while low < len(edges) - 1:
        high = low + 1
        while high < len(edges) - 1 and edges[high] - edges[low] < ROWS_AT_ONCE:
            high += 1
        for equation in range(len(equations.target)):
            own = terms[first_term[equation] : first_term[equation + 1]]
            weight, first = weights[equations.target[equation]], equations.first_sum[equation]
            if len(own) < _MANY_TERMS:
                columns = term_values(signals, own, edges[low], edges[high])
                blocks = edges[low : high + 1]
                _add_products(columns, weight[edges[low] :], blocks, sums[low:], first)
                continue
            for block in range(low, high):
                columns = term_values(signals, own, edges[block], edges[block + 1])
                _add_by_blas(columns, weight[edges[block] :], sums[block:], first)
        low = high
    return sums


@kernel
def _add_by_blas(columns: np.ndarray, weights: np.ndarray, sums: np.ndarray, first: int) -> None:
    weighted, count = np.empty(columns.shape), 0
    for t in range(columns.shape[1]):
        count += weights[t] > 0
    for i in range(len(columns)):
        for t in range(columns.shape[1]):
            weighted[i, t] = weights[t] * columns[i, t]
    products, entry = np.dot(weighted, columns.T), first
    sums[1, entry] = sums[0, entry] + count
    for i in range(len(columns)):
        for j in range(i + 1):
            entry += 1
            sums[1, entry] = sums[0, entry] + products[i, j]


@inner_kernel
def _add_products(
    columns: np.ndarray, weights: np.ndarray, edges: np.ndarray, sums: np.ndarray, first: int
) -> None:
    for block in range(len(edges) - 1):
        start, stop = edges[block] - edges[0], edges[block + 1] - edges[0]
        before, after, weight = sums[block, first:], sums[block + 1, first:], weights[start:stop]
        count = 0
        for t in range(len(weight)):
            count += weight[t] > 0
        after[0], entry = before[0] + count, 1
        for i in range(len(columns)):
            own = columns[i, start:stop]
            # Four sums at a time share their loads, and do not wait for one another.
            for j in range(0, i + 1, 4):
                a, b = columns[j, start:stop], columns[min(j + 1, i), start:stop]
                c, d = columns[min(j + 2, i), start:stop], columns[min(j + 3, i), start:stop]
                of_a = of_b = of_c = of_d = 0.0
                for t in range(len(weight)):
                    weighted = weight[t] * own[t]
                    of_a, of_b = of_a + weighted * a[t], of_b + weighted * b[t]
                    of_c, of_d = of_c + weighted * c[t], of_d + weighted * d[t]
                for k in range(min(4, i + 1 - j)):
                    after[entry] = before[entry] + (of_a, of_b, of_c, of_d)[k]
                    entry += 1


def square_layout(equations: Equations) -> np.ndarray:
    """Where the sums of each (equation, term, term) are. Shorter equations repeat their target."""
    term = np.minimum(np.arange(equations.largest), equations.n_parameters[:, None] - 1)
    high = np.maximum(term[:, None], term[..., None])
    low = np.minimum(term[:, None], term[..., None])
    return equations.first_sum[:-1, None, None] + 1 + high * (high + 1) // 2 + low
