"""What a Gaussian likelihood would misread, found from each series' first differences.

A *step* is a first difference, and a *leap* is an outlying step.

- A *spike* is a leap that returns within a few samples. It would pass for a pair of breaks.
- A *jump* is a leap that lasts. A persistent model takes it for one large residual, which is
  clipped as an outlier. So the jump is all the evidence that there is, and it is judged on its own.
- *Quantisation* gives counts, rounded values and flat stretches runs of equal values, whose
  variance of zero would be infinitely likely.
"""

import numpy as np

from ..arrays import nanquantile
from ..kernel import lean_kernel

# A leap's height is in upper quartiles of the nearby steps: 1.15 deviations of Gaussian noise.
# The ratios are just off round, since whole numbers would tie, and their unit would then decide.
_MIN_LEAP_HEIGHT = 4.0003  # for a driver
_MIN_SPIKE_HEIGHT = 5.0003  # higher, since a spike is also kept out of the fitted models
_MIN_SPIKE_OFFSET = 0.60003  # from the running median, as a share of the leap
_MAX_SPIKE_WIDTH = 3  # samples
_NEIGHBOURS = 24  # steps on each side
# The least quartile, in deviations of quantisation noise. It is about twice a usual move: among
# zeros, a few counts or a day's rain is no spike.
_MIN_BACKGROUND = 4

_MAX_EVENTS = 4  # so few changes of value are events, and say nothing of a grid
_LONG_TILE = 10_000  # samples, from which a tile's few changes may be some of many
_NEAR_TIE = 0.005003  # a step under this share of the largest in its window is nearly a tie
_TIE_WINDOW = 33  # steps
_GAP_RATIOS = (0.5, 4.0)  # of near ties to steps up to ten times as large; noise alone gives 1/9

_LEVEL_WINDOW = 32  # samples on each side, over which the level must move by half the jump
_CERTAIN_JUMP = 100  # times a channel's median step: a jump this large needs no test
_JUMP_ALPHA = 0.003  # the probability that the tail of a recording's steps passes for a jump
_TAIL_STEPS = 24  # the number of largest ordinary steps that show how heavy that tail is
_MIN_TAIL_SHAPE = 0.1  # 1 / tail index, about the Gaussian's: rounded steps would show none at all
_MIN_JUMP_RATIO = 2.5  # of a jump to the next smaller step: whole numbers leave gaps of up to 2


def blank_spikes(
    samples: np.ndarray, quantisation: np.ndarray, explained: np.ndarray | None = None
) -> bool:
    """Overwrite the spikes in (series, sample) with NaN, and return whether there was any leap.

    This is a variant of the Hampel filter: it tests only the samples next to a leap, and measures
    their distance from the running median against that leap. A lasting step stays, and so does a
    leap at one of the (series, step) that are `explained`. `quantisation` is the (series,) result
    of `quantisation_noise`.
    """
    n_samples, width = samples.shape[1], _MAX_SPIKE_WIDTH
    sizes = np.abs(np.diff(samples))
    is_leap = _isolated_steps(sizes, _MIN_SPIKE_HEIGHT, quantisation)
    if explained is not None:
        is_leap &= ~explained
    if not is_leap.any():
        return False
    series, leaps = np.divmod(np.flatnonzero(is_leap)[:, None], n_samples - 1)
    suspects = np.clip(leaps + np.arange(1 - width, 1 + width), 0, n_samples - 1)
    first = np.clip(suspects - width, 0, n_samples - 2 * width - 1)
    around = samples[series[..., None], first[..., None] + np.arange(2 * width + 1)]
    around.sort()  # NaN sorts last
    middle = np.isfinite(around).sum(axis=-1, keepdims=True) // 2
    median = np.take_along_axis(around, middle, axis=-1)[..., 0]
    offset = np.abs(samples[series, suspects] - median)
    leap, suspect = np.nonzero(offset > _MIN_SPIKE_OFFSET * sizes[series, leaps])
    samples[series[leap, 0], suspects[leap, suspect]] = np.nan
    return True


def explained_by_drivers(drivers: np.ndarray) -> np.ndarray:
    """The (recording * trial, step) at which a driver leaps, as on a holiday, or has just done so.

    `drivers` is (recording, trial, driver, sample).
    """
    n_recordings, n_trials, n_drivers, n_samples = drivers.shape
    explained = np.zeros((n_recordings * n_trials, max(n_samples - 1, 0)), dtype=bool)
    if n_drivers and explained.size:
        sizes = np.abs(np.diff(drivers)).reshape(-1, n_samples - 1)
        leaps = _isolated_steps(sizes, _MIN_LEAP_HEIGHT, np.zeros(len(sizes)))
        leaps = leaps.reshape(len(explained), n_drivers, -1).max(axis=1)
        for delay in range(min(_MAX_SPIKE_WIDTH + 1, n_samples - 1)):
            explained[:, delay:] |= leaps[:, : n_samples - 1 - delay]
    return explained


def quantisation_noise(samples: np.ndarray) -> np.ndarray:
    """The (series,) standard deviation that rounding may hide in (series, sample) `samples`.

    A value that never moves could be anywhere within half a step of its grid. So it is

        (median step that is not zero) / 2 * sqrt(share of the steps that are zero),

    which is zero where no value repeats.
    """
    sizes = np.abs(np.diff(samples))
    near_tie, counts = np.empty_like(sizes), np.empty((3, len(sizes)), dtype=np.int64)
    _count_small_steps(sizes, np.empty((2, sizes.shape[1] + _TIE_WINDOW)), near_tie, counts)
    n_ties, n_near_ties, n_above = counts

    quantisation = np.zeros(len(samples))
    tied = np.flatnonzero(n_ties)
    if len(tied):
        quantisation[tied] = _noise_from_ties(samples[tied], sizes[tied], 0.0)
    # Steps next to nothing are ties too, and the more so the clearer the gap above them is.
    clarity = np.interp(n_near_ties / (n_above + 2), _GAP_RATIOS, [0, 1]) ** 2
    clear = np.flatnonzero(clarity)
    if len(clear):
        noise = clarity[clear] * _noise_from_ties(samples[clear], sizes[clear], near_tie[clear])
        quantisation[clear] = np.maximum(quantisation[clear], noise)
    return quantisation


def are_jumps(
    values: np.ndarray, leaps: np.ndarray, quantisation: float, n_series: int
) -> np.ndarray:
    """Which `leaps` last, and are too large for the tail of the series' steps.

    `values` is (sample,), and `leaps` are the samples just after each. `quantisation` is the least
    size that a step counts as. The test has a Bonferroni correction for `n_series` series.
    """
    steps = np.diff(values)
    drift = _median(steps)
    step = values[leaps] - values[leaps - 1] - drift
    lasting = (_median_shift(values, leaps) - _LEVEL_WINDOW * drift) * step > step**2 / 2
    if not lasting.any():
        return lasting
    sizes = np.maximum(np.abs(steps - drift), quantisation)
    certain = _CERTAIN_JUMP * _median(sizes)
    ordinary = _max_ordinary_step(sizes, int(lasting.sum()), _JUMP_ALPHA / n_series)
    # A leap is no jump if a larger one has died away. Near an end, none has had the time to.
    ordinary = np.abs(step[~lasting]).max(initial=ordinary)
    near_end = np.minimum(leaps, len(values) - leaps) < _LEVEL_WINDOW
    return lasting & (np.abs(step) > np.where(near_end, certain, min(certain, ordinary)))


def _isolated_steps(sizes: np.ndarray, height: float, quantisation: np.ndarray) -> np.ndarray:
    """Mark the (series, step) `sizes` that are far above their neighbours on both sides.

    The start of a noisy stretch has large neighbours on one side, so it is not marked.
    """
    marked = np.zeros(sizes.shape, dtype=bool)
    _mark_isolated(sizes, height, quantisation, np.zeros((2, sizes.shape[1])), marked)
    return marked


@lean_kernel
def _mark_isolated(
    sizes: np.ndarray,
    height: float,
    quantisation: np.ndarray,
    scratch: np.ndarray,
    marked: np.ndarray,
) -> None:
    """Mark each step above `height` times the upper quartile of its neighbours on either side.

    `sizes` and `marked` are (series, step), and `scratch` is (2, step) zeros. The quartile is
    compared by counting, so nothing is sorted.
    """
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
            is_isolated = bar > _MIN_BACKGROUND * quantisation[series]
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


def _noise_from_ties(samples: np.ndarray, sizes: np.ndarray, tie: np.ndarray | float) -> np.ndarray:
    """The quantisation noise, if the steps whose `sizes` are at most `tie` count as zero."""
    is_move = sizes > tie
    n_moves, n_ties = is_move.sum(axis=1), (sizes <= tie).sum(axis=1)
    step = nanquantile(np.where(is_move, sizes, np.nan), 0.5)
    still = np.flatnonzero(n_moves == 0)
    step[still] = np.fmax.reduce(samples[still], axis=1) - np.fmin.reduce(samples[still], axis=1)
    is_on_grid = (n_moves > _MAX_EVENTS) | (samples.shape[1] > _LONG_TILE)
    return is_on_grid * step / 2 * np.sqrt(n_ties / (n_ties + n_moves))


@lean_kernel
def _count_small_steps(
    sizes: np.ndarray, scratch: np.ndarray, near_tie: np.ndarray, counts: np.ndarray
) -> None:
    """Write the (series, step) size under which a step is a `near_tie`, and (3, series) `counts`.

    They are those of the ties, the near ties, and the steps up to ten times that size.
    """
    for series in range(len(sizes)):
        size, largest, wider = sizes[series], scratch[0], scratch[1]
        for t in range(len(largest)):
            largest[t] = 0.0
        for t in range(len(size)):
            largest[t + _TIE_WINDOW // 2] = size[t] if size[t] > 0 else 0.0
        # A running maximum, from two of about half the width.
        width = 1
        while width < _TIE_WINDOW:
            shift = min(width, _TIE_WINDOW - width)
            ahead = largest[shift:]
            for t in range(len(ahead)):
                wider[t] = largest[t] if largest[t] > ahead[t] else ahead[t]
            largest, wider, width = wider, largest, width + shift
        n_ties = n_near_ties = n_above = 0
        for t in range(len(size)):
            bar = near_tie[series, t] = _NEAR_TIE * largest[t]
            n_ties += size[t] == 0
            n_near_ties += (size[t] > 0) & (size[t] < bar)
            n_above += (size[t] >= bar) & (size[t] < 10 * bar)
        counts[0, series], counts[1, series], counts[2, series] = n_ties, n_near_ties, n_above


def _median(values: np.ndarray) -> float:
    """Several times as fast as `np.median`, which partitions at three places."""
    middle = len(values) // 2
    parted = np.partition(values, middle)
    return (parted[: len(values) - middle].max() + parted[middle]) / 2


def _median_shift(values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The median level after each sample, less that before it."""
    offsets = np.arange(_LEVEL_WINDOW)
    before, after = samples[:, None] - 1 - offsets, samples[:, None] + offsets
    level = nanquantile(values.take([before, after], mode="clip"), 0.5)
    return level[1] - level[0]


def _max_ordinary_step(sizes: np.ndarray, n_suspects: int, alpha: float) -> float:
    """The size past which steps stand apart from the tail of the rest, at the level `alpha`.

    In a Pareto tail of any index, the scaled log-spacings i log(x[i] / x[i + 1]) of the falling
    order statistics are independent exponentials with one mean, as in the estimator of Hill (1975).
    So a spacing s, with the sum S of the m below it, has the p value (1 + s / S)^-m. Rank i gets
    the share 1 / (i (i + 1)) of `alpha`.
    """
    n_tail = min(_TAIL_STEPS, len(sizes) // 3)
    n_tested = min(max(n_tail, n_suspects), len(sizes) // 3)
    count = n_tested + n_tail + 1
    largest = np.sort(np.partition(sizes, -count)[-count:])[::-1]
    rank, ratio = np.arange(1, count), largest[:-1] / largest[1:]
    spacing = rank * np.log(ratio)
    below = np.convolve(spacing[1:], np.ones(n_tail), "valid")
    p_value = (1 + spacing[:n_tested] / np.maximum(below, n_tail * _MIN_TAIL_SHAPE)) ** -n_tail
    rank, ratio = rank[:n_tested], ratio[:n_tested]
    apart = (p_value < alpha / (rank * (rank + 1))) & (ratio > _MIN_JUMP_RATIO)
    return float(largest[rank[apart].max(initial=0)])
