"""Cumulative weighted cross-products of the equations, at the edges of blocks of samples.

They are the sufficient statistics of weighted least squares, and any segment's are a difference of
two. `Equations` tells how the sums are laid out.
"""

from dataclasses import dataclass

import numpy as np

from ..data.samples import Numbering
from ..kernel import lean_kernel, subroutine
from .equations import ROWS_AT_ONCE, Equations, Signals, fill_terms


@dataclass(frozen=True)
class WeightedTile:
    """A tile's signals and weights, and the sums over the samples that it is in charge of."""

    signals: Signals
    weights: np.ndarray  # (recording, target, row)
    numbering: Numbering
    first: int  # how far the first row is within its recording
    edges: np.ndarray  # (edge,) samples, with both ends of the tile in every recording
    sums: np.ndarray  # (edge, sum) from the recording's first edge
    jumps: np.ndarray  # (jump, 2) target and sample

    def rows_of(self, samples: np.ndarray) -> np.ndarray:
        """The first row of each sample."""
        return (self.numbering.within(samples) - self.first) * self.signals.n_trials

    def clipped(self, splits: np.ndarray) -> np.ndarray:
        """The (split, 3), with their starts and stops moved inside the tile's rows."""
        first = self.numbering.start_of(splits[:, :1]) + self.first
        return splits.clip(first, first + self.signals.n_rows // self.signals.n_trials)

    def sums_up_to(self, samples: np.ndarray, equations: Equations) -> np.ndarray:
        """The (sample, sum) from the tile's first edge."""
        blocks = self.edges.searchsorted(samples, "right") - 1
        rows = self.rows_of(np.column_stack([self.edges[blocks], samples]))
        owner = self.numbering.owner(samples)
        found = range_sums(self.signals, equations, self.weights, owner, rows)
        found += self.sums[blocks]
        return found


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
    """The (range, sum) weighted cross-products over (range, 2) rows of the recordings `owner`.

    `weights` is (recording, target, row). A range that `follows` the last adds to its sums.
    """
    if follows is None:
        follows = np.zeros(len(ranges), dtype=bool)
    sums = np.zeros((len(ranges), equations.n_sums))
    scratch = equations.new_columns(), np.empty(ROWS_AT_ONCE)
    _add_ranges(signals, equations, weights, owner, ranges, follows, *scratch, sums)
    return sums


def square_layout(first_sum: np.ndarray, n_parameters: np.ndarray, size: int) -> np.ndarray:
    """The (..., term, term) indices that unpack equations' triangles of sums to full matrices.

    An equation with fewer than `size` terms repeats its target.
    """
    term = np.minimum(np.arange(size), n_parameters[..., None] - 1)
    high = np.maximum(term[..., None, :], term[..., None])
    low = np.minimum(term[..., None, :], term[..., None])
    return first_sum[..., None, None] + 1 + high * (high + 1) // 2 + low


def block_edges(squared_errors: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut samples into blocks of about each recording's `length`, which start at peaks.

    The peaks are those of the (recording, sample) `squared_errors`. Such blocks move with the data,
    so they stay the same when a recording is cropped. And no step falls inside a block, where it
    would fit neither side. Returns the recording of each edge, and its sample.
    """
    n_recordings, n_samples = squared_errors.shape
    # A faint ripple gives flat stretches peaks too, and keeps rounding from deciding a tie.
    rippled = (squared_errors + 1e-3) * (1 + 1e-6 * np.sin(np.arange(n_samples)))
    is_edge = np.zeros((n_recordings, n_samples + 1), dtype=bool)
    is_edge[:, 0] = is_edge[:, -1] = True
    _mark_local_maxima(rippled, (length / 2).astype(np.int64), is_edge)
    return np.divmod(np.flatnonzero(is_edge), n_samples + 1)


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
    """Add each range's weighted cross-products to the (range, sum) `sums`, for `range_sums`.

    The (term, row) `columns` and the (row,) `weight` are scratch space for `ROWS_AT_ONCE` rows.
    """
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
    """Add one equation's count of rows, and the lower triangle of X'WX, to its `sums`.

    X is the `chosen` terms of the (term, row) `columns` from row `first` on, and W the (row,)
    `weight`. Rows of no weight are not counted.
    """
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


@lean_kernel
def _mark_local_maxima(values: np.ndarray, radii: np.ndarray, is_peak: np.ndarray) -> None:
    """Mark the values that are the largest within the radius, and not close to an end."""
    # `scipy.ndimage.maximum_filter1d` gives the same, but is slower: most values lose at once.
    n = values.shape[1]
    for recording in range(len(values)):
        own, radius = values[recording], radii[recording]
        for t in range(radius // 2 + 1, n - radius // 2):
            is_peak[recording, t] = True
            for away in range(1, radius + 1):
                if own[max(t - away, 0)] > own[t] or own[min(t + away, n - 1)] > own[t]:
                    is_peak[recording, t] = False
                    break
