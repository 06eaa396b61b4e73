"""An adaptive filter that takes the history's cycles out of arriving samples.

The cycles are found as in the offline search. A frequency is never exact, so a fixed wave would
slip out of phase. So each amplitude and phase follows the data slowly, by least mean squares.
"""

import numpy as np

from ..data.cycles import find_cycles, fit_sinusoids, sinusoids, with_drift
from ..kernel import kernel

_MIN_HISTORY_SHARE, _MIN_PERIODS = 1 / 8, 2  # that the filter's time constant spans
_MIN_EXPLAINED = 0.05  # the share of a channel's variance that its cycles explain beyond chance
_CLIP = 3.0  # deviations of the error, so that a step or a spike hardly moves an amplitude


class CycleFilter:
    """Follows (wave, channel) amplitudes, which are zero for a channel that has no cycle.

    The waves are the sines and then the cosines of the (cycle,) `frequencies`, in cycles per
    sample. Errors are clipped at the (channel,) `reach`. `time_constant` is in samples.
    """

    def __init__(
        self,
        frequencies: np.ndarray,
        amplitude: np.ndarray,
        reach: np.ndarray,
        time_constant: float,
    ) -> None:
        self._frequencies, self._amplitude, self._reach = frequencies, amplitude, reach
        # Differencing a wave multiplies its power by this much.
        power = np.tile(4 * np.sin(np.pi * frequencies) ** 2, 2)
        self._rate = 2 / time_constant / power
        self._last, self._previous = -2, np.full(len(reach), np.nan)

    def __call__(self, values: np.ndarray, index: np.ndarray) -> np.ndarray:
        """The next (sample, channel) `values`, at the positions `index`, less their cycles."""
        values = values.copy()
        if len(values):
            state = (self._last, self._previous, self._amplitude)
            _subtract_and_adapt(values, index, self._frequencies, self._rate, self._reach, *state)
            self._last = int(index[-1])
        return values


def fit_cycle_filter(values: np.ndarray, index: np.ndarray) -> CycleFilter | None:
    """The filter for a history, ready for its first sample, or None if that has no cycle.

    `values` is (sample, channel), at the (sample,) positions `index`. Gaps are interpolated.
    """
    channels = np.flatnonzero(np.fmin.reduce(values) < np.fmax.reduce(values))
    if not len(channels):
        return None
    filled = np.array([_interpolated(values[:, channel], index) for channel in channels])
    # By the range first, since squares can overflow.
    scale = np.ptp(filled, axis=1)
    scale *= (filled / scale[:, None]).std(axis=1)
    scaled = (filled - filled[:, :1]) / scale[:, None]
    [frequencies], [left] = find_cycles(scaled[None], index[None])
    if not len(frequencies):
        return None

    # A channel that wanders shows its cycle in its steps, and a noisy one in its level.
    max_left = 1 - _MIN_EXPLAINED - 8 * len(frequencies) / len(index)
    shows_in_steps = np.diff(left).var(axis=1) < max_left * np.diff(scaled).var(axis=1)
    is_cyclic = shows_in_steps | (left.var(axis=1) < max_left)
    mean, drift = np.split(fit_sinusoids(scaled, with_drift(sinusoids(frequencies, index))), 2)
    amplitude, reach = np.zeros((len(mean), values.shape[1])), np.zeros(values.shape[1])
    amplitude[:, channels] = (mean - drift) * scale * is_cyclic
    reach[channels] = _CLIP * np.diff(left).std(axis=1) * scale * is_cyclic
    spans = _MIN_HISTORY_SHARE * len(index), _MIN_PERIODS / frequencies.min(), 4 * len(mean)
    return CycleFilter(frequencies, amplitude, reach, time_constant=max(spans))


def _interpolated(column: np.ndarray, index: np.ndarray) -> np.ndarray:
    known = ~np.isnan(column)
    return np.interp(index, index[known], column[known])


@kernel
def _subtract_and_adapt(
    values: np.ndarray,
    index: np.ndarray,
    frequencies: np.ndarray,
    rate: np.ndarray,
    reach: np.ndarray,
    last: int,
    previous: np.ndarray,
    amplitude: np.ndarray,
) -> None:
    """Subtract the waves from (sample, channel) `values`, and adapt the `amplitude`, in place.

    The update is least mean squares (Widrow and Hoff, 1960) on first differences: an amplitude
    gains its (wave,) `rate` times the wave's step times the clipped error. `previous` (channel,)
    holds the sample at `last`, with its cycles, and is overwritten too.
    """
    n_cycles = len(frequencies)
    wave, step = np.empty(2 * n_cycles), np.empty(2 * n_cycles)
    for t in range(len(values)):
        for k in range(n_cycles):
            turn = 2 * np.pi * frequencies[k]
            wave[k], wave[n_cycles + k] = np.sin(turn * index[t]), np.cos(turn * index[t])
            step[k] = wave[k] - np.sin(turn * (index[t] - 1))
            step[n_cycles + k] = wave[n_cycles + k] - np.cos(turn * (index[t] - 1))
        for channel in range(len(reach)):
            error = values[t, channel] - previous[channel]
            previous[channel] = values[t, channel]
            for k in range(len(wave)):
                values[t, channel] -= amplitude[k, channel] * wave[k]
                error -= amplitude[k, channel] * step[k]
            if index[t] == last + 1 and error == error:
                error = min(max(error, -reach[channel]), reach[channel])
                for k in range(len(wave)):
                    amplitude[k, channel] += rate[k] * step[k] * error
        last = index[t]
