"""Cycles of a fixed period, such as seasons and mains hum.

They are found as lines in the periodogram, and removed by harmonic regression.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import correlate1d

from ..arrays import portions, rank_within
from ..outcomes import common

_MAX_LINES = 16  # per recording: enough for the harmonics of a sharp pattern
_MIN_PERIODS = 5  # in the recording: anything slower cannot be told from a drift or a few breaks
_MIN_PROMINENCE = 40  # a line's power over that beside it, which a rhythm of uneven pace lacks
_MAX_RINGING = 1.03  # the factor by which `_roughness` may grow when a true cycle is taken out
_MIN_STEPS = 24  # positions in a recording: five periods, and room for the power beside them
# In half bins, since the spectrum is padded to twice its length. It skips the taper's main lobe.
_BACKGROUND_WINDOW = np.concatenate([np.ones(12), np.zeros(9), np.ones(12)]) / 24


def find_cycles(values: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (recording, cycle) frequencies in (recording, channel, sample), and the residuals.

    Frequencies are in cycles per position. Evenly spaced jumps make lines too, but are breaks.
    Sinusoids fit them only by ringing in between, which makes most short-term changes larger.
    """
    frequencies = _spectral_lines(values, position)
    if not frequencies.size:
        return frequencies, values
    residuals = without_cycles(values, sinusoids(frequencies, position))
    quarter_period = 1 + (0.25 / frequencies.max(axis=1)).astype(np.int64)
    before, after = _roughness(values, quarter_period), _roughness(residuals, quarter_period)
    if common(after < _MAX_RINGING * before):
        return frequencies, residuals
    return frequencies[:, :0], values


def sinusoids(frequencies: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The (..., 2 * cycle, sample) sines, and then cosines, of (..., cycle) `frequencies`."""
    angle = 2 * np.pi * frequencies[..., None] * position[..., None, :]
    return np.concatenate([np.sin(angle), np.cos(angle)], axis=-2)


def with_drift(sinusoids: np.ndarray) -> np.ndarray:
    """The `sinusoids`, and then the same times a line from -1 to 1.

    So amplitudes and phases may drift evenly, which also makes up for an error in a frequency.
    """
    return np.concatenate([sinusoids, sinusoids * np.linspace(-1, 1, sinusoids.shape[-1])], axis=-2)


def fit_sinusoids(values: np.ndarray, sinusoids: np.ndarray) -> np.ndarray:
    """The (..., sinusoid, channel) coefficients of the harmonic regression of `values`.

    It is least squares on first differences, on which a break has little influence.
    """
    steps = np.diff(sinusoids)
    return np.linalg.pinv(steps @ steps.mT, 1e-9, hermitian=True) @ (steps @ np.diff(values).mT)


def without_cycles(values: np.ndarray, sinusoids: np.ndarray) -> np.ndarray:
    """The residuals of (..., channel, sample) `values` on `sinusoids` whose amplitudes drift."""
    drifting = with_drift(sinusoids)
    return values - fit_sinusoids(values, drifting).mT @ drifting


def _roughness(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """For each recording, the sum of the fourth roots of the changes over its own lag."""
    total = np.empty(len(values))
    for lag in set(lags.tolist()):
        own = values[lags == lag]
        changes = np.abs(own[..., lag:] - own[..., :-lag])
        total[lags == lag] = np.sqrt(np.sqrt(changes)).sum(axis=(1, 2))
    return total


def _spectral_lines(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The (recording, line) frequencies, the most prominent first."""
    lines = np.zeros((len(values), _MAX_LINES))
    spans = position[:, -1] - position[:, 0]
    for n_steps in set(spans[spans >= _MIN_STEPS].tolist()):
        some = spans == n_steps
        own = values if some.all() else values[some]
        lines[some] = _periodogram_peaks(own, position[some], n_steps)
    return lines[:, : common(np.count_nonzero(lines, axis=1))]


def _periodogram_peaks(values: np.ndarray, position: np.ndarray, n_steps: int) -> np.ndarray:
    """The (recording, `_MAX_LINES`) frequencies, padded with zeros, for spans of `n_steps`.

    A line is a local maximum of the periodogram that is `_MIN_PROMINENCE` times the mean power
    beside it. Parabolic interpolation of the log power places it between the bins.
    """
    length = fft.next_fast_len(2 * n_steps, real=True)
    power = _pooled_periodogram(values, position, n_steps, length)

    prominence = power / (correlate1d(power, _BACKGROUND_WINDOW, mode="mirror") + 1e-9)
    owner, bins = np.nonzero(prominence > _MIN_PROMINENCE)
    last = power.shape[1] - 1
    neighbours = last - np.abs(last - np.abs(bins + np.arange(-1, 2)[:, None]))  # mirrored
    below, peak, above = np.log(power[owner, neighbours] + 1e-30)
    is_line = (peak > below) & (peak >= above) & (bins / length * n_steps > _MIN_PERIODS - 0.5)
    # The top of a parabola through three bins gives the frequency between them.
    offset = (above - below)[is_line] / (2 * peak - below - above)[is_line] / 2
    owner, bins = owner[is_line], bins[is_line]

    lines = np.zeros((len(values), _MAX_LINES))
    rank = rank_within(owner, -prominence[owner, bins])
    is_kept = rank < _MAX_LINES
    lines[owner[is_kept], rank[is_kept]] = ((bins + offset) / length)[is_kept]
    return lines


def _pooled_periodogram(
    values: np.ndarray, position: np.ndarray, n_steps: int, length: int
) -> np.ndarray:
    """The (recording, bin) periodogram of the first differences, with a Hann taper.

    Each channel's is scaled to a sum of 1, and they are added. A difference across a hole counts as
    zero. `length` is that of the transform, with its padding.
    """
    # Differences flatten the spectrum of trends and steps, which would leak into all else.
    steps = np.empty_like(values[..., 1:], np.float32)
    np.subtract(values[..., 1:], values[..., :-1], out=steps)
    if n_steps > steps.shape[2]:
        even = steps * (np.diff(position) == 1)[:, None]
        steps = np.zeros((*steps.shape[:2], n_steps), np.float32)
        np.put_along_axis(steps, (position[:, :-1] - position[:, :1])[:, None], even, axis=2)
    steps -= steps.mean(axis=2, keepdims=True)
    steps *= np.sin(np.arange(n_steps, dtype=np.float32) * np.float32(np.pi / n_steps)) ** 2
    total = np.zeros((len(steps), length // 2 + 1))
    for some in portions(steps.shape[1], 4 * length):
        spectrum = fft.rfft(steps[:, some], length)
        power = spectrum.real**2 + spectrum.imag**2
        total += (1 / (power.sum(axis=2)[:, None] + 1e-30) @ power)[:, 0]
    return total
