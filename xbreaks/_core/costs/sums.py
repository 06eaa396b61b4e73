"""Running sums of the equations' cross-products. Any segment's are a difference of two."""

import numpy as np

from ..kernel import lean_kernel, subroutine
from .equations import ROWS_AT_ONCE, Equations, Signals, fill_terms


def running_sums(
    signals: Signals,
    equations: Equations,
    weights: np.ndarray,
    owner: np.ndarray,
    edges: np.ndarray,
) -> np.ndarray:
    """The (edge, sum) weighted cross-products, from the first of each `owner`'s rows `edges` on."""
    follows = np.append(False, owner[1:] == owner[:-1])
    starts = np.where(follows, np.append(0, edges[:-1]), edges)
    return range_sums(signals, equations, weights, owner, np.column_stack([starts, edges]), follows)


def range_sums(
    signals: Signals,
    equations: Equations,
    weights: np.ndarray,
    owner: np.ndarray,
    ranges: np.ndarray,
    follows: np.ndarray | None = None,
) -> np.ndarray:
    """The (range, sum) over (range, 2) rows. A range that `follows` the last adds to its sums."""
    if follows is None:
        follows = np.zeros(len(ranges), dtype=bool)
    sums = np.zeros((len(ranges), equations.n_sums))
    scratch = equations.new_columns(), np.empty(ROWS_AT_ONCE)
    _add_ranges(signals, equations, weights, owner, ranges, follows, *scratch, sums)
    return sums


@lean_kernel
def _add_ranges(
    signals: Signals,
    equations: Equations,
    weights: np.ndarray,
    owner: np.ndarray,
    ranges: np.ndarray,
    follows: np.ndarray,
    columns: np.ndarray,
    weight: np.ndarray,
    sums: np.ndarray,
) -> None:
    low = high = 0  # the rows that are in `columns`
    for i in range(len(ranges)):
        recording, start, stop = owner[i], ranges[i, 0], ranges[i, 1]
        if follows[i]:
            for entry in range(sums.shape[1]):
                sums[i, entry] = sums[i - 1, entry]
        else:
            high = start
        while start < stop:
            end = min(start + ROWS_AT_ONCE, stop)
            if end > high:
                # The ranges that follow can use the same columns.
                is_followed = i + 1 < len(ranges) and follows[i + 1]
                low = start
                high = min(start + ROWS_AT_ONCE, weights.shape[2] if is_followed else end)
                is_used = equations.is_used[recording]
                fill_terms(signals, recording, equations.terms, is_used, low, high, columns)
            for equation in range(equations.target.shape[1]):
                size = equations.n_parameters[recording, equation]
                if size:
                    own = weights[recording, equations.target[recording, equation], start:end]
                    chosen = equations.chosen[recording, equation, :size]
                    total = sums[i, equations.first_sum[recording, equation] :]
                    for t in range(len(own)):
                        weight[t] = own[t]
                    _add_products(columns, chosen, start - low, weight[: len(own)], total)
            start = end


@subroutine
def _add_products(
    columns: np.ndarray, chosen: np.ndarray, first: int, weight: np.ndarray, sums: np.ndarray
) -> None:
    """Add one equation's sums over the rows from `first` on that have a `weight`."""
    count = 0
    for t in range(len(weight)):
        count += weight[t] > 0
    sums[0] += count
    # Two terms u and v times four terms a to d: the eight sums share their loads, and do not wait
    # for one another. Unsigned indices need no test for wrapping around.
    for i in range(len(chosen) - 1, -1, -2):
        u, v = np.uint64(chosen[i]), np.uint64(chosen[max(i - 1, 0)])
        for j in range(0, i + 1, 4):
            a, b = np.uint64(chosen[j]), np.uint64(chosen[min(j + 1, i)])
            c, d = np.uint64(chosen[min(j + 2, i)]), np.uint64(chosen[min(j + 3, i)])
            ua = ub = uc = ud = va = vb = vc = vd = 0.0
            for t in range(np.uint64(len(weight))):
                row = np.uint64(first) + t
                of_u, of_v = weight[t] * columns[u, row], weight[t] * columns[v, row]
                ua, va = ua + of_u * columns[a, row], va + of_v * columns[a, row]
                ub, vb = ub + of_u * columns[b, row], vb + of_v * columns[b, row]
                uc, vc = uc + of_u * columns[c, row], vc + of_v * columns[c, row]
                ud, vd = ud + of_u * columns[d, row], vd + of_v * columns[d, row]
            entry = 1 + i * (i + 1) // 2 + j
            for k in range(min(4, i + 1 - j)):
                sums[entry + k] += (ua, ub, uc, ud)[k]
            for k in range(min(4, i - j)):
                sums[entry - i + k] += (va, vb, vc, vd)[k]


def square_layout(first_sum: np.ndarray, n_parameters: np.ndarray, size: int) -> np.ndarray:
    """Where the sums of some equations are, as (..., term, term). Short ones repeat the target."""
    term = np.minimum(np.arange(size), n_parameters[..., None] - 1)
    high = np.maximum(term[..., None, :], term[..., None])
    low = np.minimum(term[..., None, :], term[..., None])
    return first_sum[..., None, None] + 1 + high * (high + 1) // 2 + low
