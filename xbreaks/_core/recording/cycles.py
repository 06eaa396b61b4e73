"""Cycles of a fixed period, such as seasons and mains hum, which are lines in the spectrum."""

from __future__ import annotations

import numpy as np
from scipy import fft

_MOST_LINES = 16  # enough for the harmonics of a sharp pattern
_FEWEST_TURNS = 5  # anything slower cannot be told from a drift or from a few breaks
_PROMINENCE = 40  # of a line over the power beside it, which a rhythm of uneven pace lacks
_RINGING = 1.03  # by which the typical change may grow when a true cycle is taken out
_FEWEST_STEPS = 24  # five turns, and room for the power beside them
# In half bins, since the spectrum is padded to twice its length. It skips the taper's main lobe.
_BESIDE = np.concatenate([np.ones(12), np.zeros(9), np.ones(12)]) / 24


def find_cycles(values: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, in cycles per position, in (channel, sample) `values`, and what they leave.

    Evenly spaced jumps make lines too, but are breaks. Waves fit them only by ringing in between,
    which makes most changes over a short time larger, not smaller.
    """
    frequencies = _lines(values, position)
    if not len(frequencies):
        return frequencies, values
    left = without_cycles(values, waves(frequencies, position))
    apart = 1 + int(0.25 / frequencies.max())
    before, after = (
        (np.abs(one[:, apart:] - one[:, :-apart]) ** 0.25).sum() for one in (values, left)
    )
    return (frequencies, left) if after < _RINGING * before else (np.empty(0), values)


def _lines(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    n_steps = int(position[-1] - position[0])
    if n_steps < _FEWEST_STEPS:
        return np.empty(0)
    # Differences flatten the spectrum of trends and steps, which would leak into all else.
    steps = (values[:, 1:] - values[:, :-1]).astype(np.float32)
    if n_steps > steps.shape[1]:
        even, steps = steps, np.zeros((len(steps), n_steps), np.float32)
        steps[:, position[:-1] - position[0]] = even * (np.diff(position) == 1)
    steps -= steps.mean(axis=1, keepdims=True)
    steps *= np.sin(np.arange(n_steps, dtype=np.float32) * np.float32(np.pi / n_steps)) ** 2
    length = fft.next_fast_len(2 * n_steps, real=True)
    power = np.abs(fft.rfft(steps, length)) ** 2
    power = (1 / (power.sum(axis=1) + 1e-30)) @ power

    reach = len(_BESIDE) // 2
    mirrored = np.concatenate([power[reach:0:-1], power, power[-2 : -2 - reach : -1]]) + 1e-30
    prominence = power / (np.convolve(mirrored, _BESIDE, "valid") + 1e-9)
    bins = np.flatnonzero(prominence > _PROMINENCE)
    bins = bins[np.argsort(-prominence[bins], kind="stable")]
    below, peak, above = np.log(mirrored[reach + bins + np.arange(-1, 2)[:, None]], dtype=float)
    is_line = (peak > below) & (peak >= above) & (bins / length * n_steps > _FEWEST_TURNS - 0.5)
    # The top of a parabola through three bins gives the frequency between them.
    offset = (above - below)[is_line] / (2 * peak - below - above)[is_line] / 2
    return ((bins[is_line] + offset) / length)[:_MOST_LINES]


def waves(frequencies: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The (2 * cycle, sample) sines and cosines."""
    angle = 2 * np.pi * frequencies[:, None] * position
    return np.concatenate([np.sin(angle), np.cos(angle)])


def without_cycles(values: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """`values` less the `waves` that fit them."""
    if not len(waves):
        return values
    drifting = with_drift(waves)
    return values - amplitudes(values, drifting).T @ drifting


def with_drift(waves: np.ndarray) -> np.ndarray:
    """The `waves`, and then the same times a line from -1 to 1.

    So amplitudes and phases may drift evenly, which also makes up for an error in a frequency.
    """
    return np.concatenate([waves, waves * np.linspace(-1, 1, waves.shape[1])])


def amplitudes(values: np.ndarray, waves: np.ndarray) -> np.ndarray:
    """The (wave, channel) fit to the differences of `values`, on which a break has little pull."""
    steps = np.diff(waves)
    return np.linalg.pinv(steps @ steps.T, 1e-9, hermitian=True) @ (steps @ np.diff(values).T)
