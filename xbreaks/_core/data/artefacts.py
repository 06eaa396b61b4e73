"""Isolated spikes, which a Gaussian likelihood would take for a pair of breaks.

The noise that repeated values may hide.

Counts, rounded values and flat stretches have runs of equal values, whose variance of zero would be
infinitely likely. A value that never moves could be anywhere within half a step.

Shifts of level that happen in one step.

A persistent model takes such a shift for one large residual, which is clipped as an outlier. So
the jump is all the evidence that there is, and it is judged on its own.
"""

import numpy as np

from ..arrays import nanquantile
from ..kernel import lean_kernel

_NEIGHBOURS = 24  # on each side
_WIDEST = 3  # samples
_GRAINS = 4  # about twice a usual move: among zeros, a few counts or a day's rain is no spike

# Heights are in upper quartiles of the neighbours' sizes: 1.15 deviations of Gaussian noise.
# These ratios are just off round, since whole numbers would tie, and their unit would then decide.
_LEAP_HEIGHT = 4.0003
_SPIKE_HEIGHT = 5.0003  # higher, since a spike is also kept out of the fitted models
_AWAY = 0.60003  # of its leap, by which a spike must be off the running median


_FEW_MOVES = 4  # so few changes of value are events, and say nothing of a grid
_LONG = 10_000  # samples, from which a tile's few changes may be some of many
_TRACE, _RUN = 0.005003, 33  # this share of the largest in a run of steps is a trace of noise
_GAP_RATIOS = (0.5, 4.0)  # of traces to steps up to ten times as large; noise alone gives 1/9


_REACH = 32  # samples on each side, over which the level must move by half the jump
_CERTAIN = 100  # times a channel's median step: a jump this large needs no test
_RISK = 0.003  # that the tail of a recording's steps passes for a jump
_TAIL_STEPS = 24  # the largest ordinary steps, which show how heavy that tail is
_LIGHTEST_TAIL = 0.1  # 1 / index, about the Gaussian's: rounded steps would show none at all
_MIN_RATIO = 2.5  # of a jump to the next step: whole numbers leave gaps of up to 2


def driver_leaps(drivers: np.ndarray) -> np.ndarray:
    """The (recording * trial, step) at which a driver leaps, as on a holiday, or has just done so.

    `drivers` is (recording, trial, driver, sample).
    """
    n_recordings, n_trials, n_drivers, n_samples = drivers.shape
    explained = np.zeros((n_recordings * n_trials, max(n_samples - 1, 0)), dtype=bool)
    if n_drivers and explained.size:
        sizes = np.abs(np.diff(drivers)).reshape(-1, n_samples - 1)
        leaps = _isolated(sizes, _LEAP_HEIGHT, np.zeros(len(sizes)))
        leaps = leaps.reshape(len(explained), n_drivers, -1).max(axis=1)
        for delay in range(min(_WIDEST + 1, n_samples - 1)):
            explained[:, delay:] |= leaps[:, : n_samples - 1 - delay]
    return explained


def blank_spikes(
    samples: np.ndarray, grain: np.ndarray, explained: np.ndarray | None = None
) -> bool:
    """Set to NaN the (series, sample) that leap away from the running median, and say if any may.

    A lasting step stays, and so does a leap at one of the (series, step) that are `explained`.
    """
    n_samples, sizes = samples.shape[1], np.abs(np.diff(samples))
    is_leap = _isolated(sizes, _SPIKE_HEIGHT, grain)
    if explained is not None:
        is_leap &= ~explained
    if not is_leap.any():
        return False
    series, leaps = np.divmod(np.flatnonzero(is_leap)[:, None], n_samples - 1)
    suspects = np.clip(leaps + np.arange(1 - _WIDEST, 1 + _WIDEST), 0, n_samples - 1)
    first = np.clip(suspects - _WIDEST, 0, n_samples - 2 * _WIDEST - 1)
    around = samples[series[..., None], first[..., None] + np.arange(2 * _WIDEST + 1)]
    around.sort()  # NaN sorts last
    middle = np.isfinite(around).sum(axis=-1, keepdims=True) // 2
    away = np.abs(samples[series, suspects] - np.take_along_axis(around, middle, axis=-1)[..., 0])
    leap, suspect = np.nonzero(away > _AWAY * sizes[series, leaps])
    samples[series[leap, 0], suspects[leap, suspect]] = np.nan
    return True


def _isolated(sizes: np.ndarray, height: float, grain: np.ndarray) -> np.ndarray:
    """Mark the (series, step) `sizes` that are far above their neighbours on both sides.

    The start of a noisy stretch has large neighbours on one side, so it is not marked.
    """
    marked = np.zeros(sizes.shape, dtype=bool)
    _mark_isolated(sizes, height, grain, np.zeros((2, sizes.shape[1])), marked)
    return marked


@lean_kernel
def _mark_isolated(
    sizes: np.ndarray, height: float, grain: np.ndarray, scratch: np.ndarray, marked: np.ndarray
) -> None:
    n, of_three, reached = sizes.shape[1], scratch[0], scratch[1]
    for series in range(len(sizes)):
        size = sizes[series]
        # A first test that vectorises, and that nearly every step fails: a size that seven of the
        # next neighbours reach, one in each three, is too noisy a background.
        for t in range(n - 2):
            largest = 0.0
            for ahead in range(3):
                largest = size[t + ahead] if size[t + ahead] > largest else largest
            of_three[t] = largest
        for t in range(n - _NEIGHBOURS):
            least = np.inf
            for three in range(_NEIGHBOURS // 4 + 1):
                largest = of_three[t + 1 + 3 * three]
                least = largest if largest < least else least
            reached[t] = height * least
        for t in range(n):
            if not size[t] > reached[t]:
                continue
            bar = size[t] / height
            is_isolated = bar > _GRAINS * grain[series]
            # Near an end the windows slide inwards, so that they stay full.
            for first in (t + 1, t - _NEIGHBOURS):
                start = max(0, min(first, n - _NEIGHBOURS))
                window = size[start : start + _NEIGHBOURS * is_isolated]
                n_below = n_above = 0
                for i in range(len(window)):
                    n_below += window[i] < bar
                    n_above += window[i] >= bar
                is_isolated = n_below >= max(3 * n_above, _NEIGHBOURS // 3)
            marked[series, t] = is_isolated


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
    step = nanquantile(np.where(is_move, sizes, np.nan), 0.5)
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


def are_jumps(values: np.ndarray, leaps: np.ndarray, grain: float, n_series: int) -> np.ndarray:
    """Which `leaps` of one of `n_series` series last, and are too large for its tail of steps."""
    steps = np.diff(values)
    drift = _median(steps)
    step = values[leaps] - values[leaps - 1] - drift
    lasting = (_shift(values, leaps) - _REACH * drift) * step > step**2 / 2
    if not lasting.any():
        return lasting
    sizes = np.maximum(np.abs(steps - drift), grain)
    certain = _CERTAIN * _median(sizes)
    ordinary = _largest_ordinary(sizes, int(lasting.sum()), _RISK / n_series)
    # A leap is no jump if a larger one has died away. Near an end, none has had the time to.
    ordinary = np.abs(step[~lasting]).max(initial=ordinary)
    near_end = np.minimum(leaps, len(values) - leaps) < _REACH
    return lasting & (np.abs(step) > np.where(near_end, certain, min(certain, ordinary)))


def _median(values: np.ndarray) -> float:
    """Several times as fast as `np.median`, which partitions at three places."""
    middle = len(values) // 2
    parted = np.partition(values, middle)
    return (parted[: len(values) - middle].max() + parted[middle]) / 2


def _shift(values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The median level after each sample, less that before it."""
    reach = np.arange(_REACH)
    before, after = samples[:, None] - 1 - reach, samples[:, None] + reach
    level = nanquantile(values.take([before, after], mode="clip"), 0.5)
    return level[1] - level[0]


def _largest_ordinary(sizes: np.ndarray, n_suspects: int, risk: float) -> float:
    """The size past which steps stand apart from the tail of the rest.

    In a power-law tail of any index, the log of the ratio of each step to the next smaller one,
    times its rank, is exponential with one mean. So each such gap is tested against those below.
    """
    n_tail = min(_TAIL_STEPS, len(sizes) // 3)
    n_tested = min(max(n_tail, n_suspects), len(sizes) // 3)
    count = n_tested + n_tail + 1
    largest = np.sort(np.partition(sizes, -count)[-count:])[::-1]
    rank, ratio = np.arange(1, count), largest[:-1] / largest[1:]
    gap = rank * np.log(ratio)
    below = np.convolve(gap[1:], np.ones(n_tail), "valid")
    chance = (1 + gap[:n_tested] / np.maximum(below, n_tail * _LIGHTEST_TAIL)) ** -n_tail
    rank, ratio = rank[:n_tested], ratio[:n_tested]
    apart = (chance < risk / (rank * (rank + 1))) & (ratio > _MIN_RATIO)
    return float(largest[rank[apart].max(initial=0)])
