"""The noise that repeated values may hide.

Counts, rounded values and flat stretches have runs of equal values, whose variance of zero would be
infinitely likely. A value that never moves could be anywhere within half a step.
"""

import numpy as np

from ..arrays import quantile_of
from ..kernel import lean_kernel

_FEW_MOVES = 4  # so few changes of value are events, and say nothing of a grid
_LONG = 10_000  # samples, from which a tile's few changes may be some of many
_TRACE, _RUN = 0.005003, 33  # this share of the largest in a run of steps is a trace of noise
_GAP_RATIOS = (0.5, 4.0)  # of traces to steps up to ten times as large; noise alone gives 1/9


def grain_of(samples: np.ndarray) -> np.ndarray:
    """The deviation that each of the (series, sample) may hide: zero where no value repeats."""
    sizes = np.abs(np.diff(samples))
    trace, counts = np.empty_like(sizes), np.empty((3, len(sizes)), dtype=np.int64)
    _count_small_steps(sizes, np.empty((2, sizes.shape[1] + _RUN)), trace, counts)
    n_ties, n_traces, n_above = counts

    grain = np.zeros(len(samples))
    tied = np.flatnonzero(n_ties)
    if len(tied):
        grain[tied] = _hidden(samples[tied], sizes[tied], 0.0)
    # Steps next to nothing are ties too, and the more so the clearer the gap above them is.
    clarity = np.interp(n_traces / (n_above + 2), _GAP_RATIOS, [0, 1]) ** 2
    clear = np.flatnonzero(clarity)
    if len(clear):
        in_traces = clarity[clear] * _hidden(samples[clear], sizes[clear], trace[clear])
        grain[clear] = np.maximum(grain[clear], in_traces)
    return grain


def _hidden(samples: np.ndarray, sizes: np.ndarray, tie: np.ndarray | float) -> np.ndarray:
    """The grain, if the steps whose `sizes` are at most `tie` count as none."""
    is_move = sizes > tie
    n_moves, n_ties = is_move.sum(axis=1), (sizes <= tie).sum(axis=1)
    step = quantile_of(np.where(is_move, sizes, np.nan), 0.5)
    still = np.flatnonzero(n_moves == 0)
    step[still] = np.fmax.reduce(samples[still], axis=1) - np.fmin.reduce(samples[still], axis=1)
    is_on_grid = (n_moves > _FEW_MOVES) | (samples.shape[1] > _LONG)
    return is_on_grid * step / 2 * np.sqrt(n_ties / (n_ties + n_moves))


@lean_kernel
def _count_small_steps(
    sizes: np.ndarray, scratch: np.ndarray, trace: np.ndarray, counts: np.ndarray
) -> None:
    """Write what a `trace` is at each step, and count the ties, traces and steps just above."""
    for series in range(len(sizes)):
        size, largest, wider = sizes[series], scratch[0], scratch[1]
        for t in range(len(largest)):
            largest[t] = 0.0
        for t in range(len(size)):
            largest[t + _RUN // 2] = size[t] if size[t] > 0 else 0.0
        # The largest in a run, from those in two runs of about half the width.
        width = 1
        while width < _RUN:
            shift = min(width, _RUN - width)
            ahead = largest[shift:]
            for t in range(len(ahead)):
                wider[t] = largest[t] if largest[t] > ahead[t] else ahead[t]
            largest, wider, width = wider, largest, width + shift
        n_ties = n_traces = n_above = 0
        for t in range(len(size)):
            bar = trace[series, t] = _TRACE * largest[t]
            n_ties += size[t] == 0
            n_traces += (size[t] > 0) & (size[t] < bar)
            n_above += (size[t] >= bar) & (size[t] < 10 * bar)
        counts[0, series], counts[1, series], counts[2, series] = n_ties, n_traces, n_above
