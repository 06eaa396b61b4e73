"""A tile's raw values without holes, spikes or missing values, each series on its own scale."""

from typing import NamedTuple

import numpy as np

from ..alike import common
from ..arrays import portions
from ..kernel import lean_kernel
from ..outcomes import RecordingError, Status
from .grain import grain_of
from .spikes import blank_spikes, driver_leaps

_CHUNK = 2048  # samples copied at a time, so that transposing stays in the cache


class Spread(NamedTuple):
    """The (recording, trial, variable) statistics of some values, in the input's units."""

    size: np.ndarray  # how many were observed
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    grain: np.ndarray  # the noise deviation that repeated values may hide


class Cleaned(NamedTuple):
    """Values on their own scale, with spikes and missing values replaced by forecasts."""

    values: np.ndarray  # (recording, trial, variable, sample)
    known: np.ndarray | None  # the same shape; None if all are
    position: np.ndarray  # (recording, sample)
    spread: Spread


def clean(raw: np.ndarray, offset: int, n_channels: int, *, despike: bool) -> Cleaned:
    """Copy ([recording,] trial, time, variable) values that start at position `offset`.

    The variables after `n_channels` are known drivers. Where one is missing, so is the row.
    """
    values, position = _without_holes(raw if raw.ndim == 4 else raw[None], offset, n_channels)
    low = np.fmin.reduce(values, axis=-1, initial=np.inf)
    high = np.fmax.reduce(values, axis=-1, initial=-np.inf)
    is_live = (low < high) & (np.arange(values.shape[2]) < n_channels)

    series, grain = values.reshape(low.size, -1), np.zeros(low.size)
    live, explained = np.flatnonzero(is_live), driver_leaps(values[:, :, n_channels:])
    for portion in portions(len(live), 32 * series.shape[1]):
        some = live[portion]
        samples = series[some]
        grain[some] = grain_of(samples)
        if despike and blank_spikes(samples, grain[some], explained[some // values.shape[2]]):
            series[some] = samples

    known, moments = values == values, np.zeros((3, low.size))
    _standardize_and_fill(series, moments)
    size, mean, deviation = moments.reshape(3, *low.shape)
    spread = Spread(size, low, high, mean, deviation, grain.reshape(low.shape))
    return Cleaned(values, None if known.all() else known, position, spread)


def _without_holes(raw: np.ndarray, offset: int, n_channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The (recording, trial, variable, sample) values, and the position of each sample."""
    n_recordings, n_trials, n_positions, n_variables = raw.shape
    values = np.empty((n_recordings, n_trials, n_variables, n_positions))
    for start in range(0, n_positions, _CHUNK):
        values[..., start : start + _CHUNK] = raw[:, :, start : start + _CHUNK].mT
    position = np.tile(np.arange(offset, offset + n_positions), (n_recordings, 1))
    if np.isfinite(values).all():
        return values, position

    _require_no_infinity(values, offset, n_channels)
    channels, lacks_driver = values[:, :, :n_channels], np.isnan(values[:, :, n_channels:])
    np.copyto(channels, np.nan, where=lacks_driver.any(axis=2, keepdims=True))
    observed = np.isfinite(channels).max(axis=(1, 2))
    n_samples = common(observed.sum(axis=1))
    values = values[np.broadcast_to(observed[:, None, None], values.shape)]
    values = values.reshape(n_recordings, n_trials, n_variables, n_samples)
    return values, position[observed].reshape(n_recordings, n_samples)


def _require_no_infinity(values: np.ndarray, offset: int, n_channels: int) -> None:
    infinite = np.isinf(values)
    if common(infinite.any(axis=(1, 2, 3))):
        *_, variable, sample = np.unravel_index(infinite.argmax(), values.shape)
        name = f"channel {variable}" if variable < n_channels else "`exog`"
        raise RecordingError(
            f"The recording has infinite values, as at sample {offset + sample} of {name}. "
            "Mark them as missing with `da.where(np.isfinite(da))`.",
            Status.INFINITE_VALUES,
        )


@lean_kernel
def _standardize_and_fill(values: np.ndarray, moments: np.ndarray) -> None:
    """Centre and scale each series in place, and write their counts, means and deviations.

    NaN becomes a first-order forecast. Interpolation would leak the target into its own lag.
    """
    for series in range(len(values)):
        samples, origin, reach, count = values[series], 0.0, 1e-300, 0
        for t in range(len(samples)):
            if samples[t] == samples[t]:
                origin = samples[t]
                break
        for t in range(len(samples)):
            count += samples[t] == samples[t]
            reach += abs(samples[t] - origin) if samples[t] == samples[t] else 0.0
        # Measuring from one sample, in the series' own unit, keeps 1e9 + noise and 1e-200 exact.
        total, squares, unit = 0.0, 0.0, 1 / reach
        for t in range(len(samples)):
            samples[t] = (samples[t] - origin) * unit
            total += samples[t] if samples[t] == samples[t] else 0.0
        mean = total / max(count, 1)
        for t in range(len(samples)):
            squares += (samples[t] - mean) ** 2 if samples[t] == samples[t] else 0.0
        deviation = np.sqrt(squares / max(count, 1))
        unit = 1 / deviation if deviation > 0 else 1.0
        for t in range(len(samples)):
            samples[t] = (samples[t] - mean) * unit
        moments[0, series], moments[1, series] = count, origin + mean * reach
        moments[2, series] = deviation * reach
        if count < len(samples):
            product, squares = 0.0, 1e-300
            for t in range(1, len(samples)):
                if samples[t] == samples[t] and samples[t - 1] == samples[t - 1]:
                    product += samples[t] * samples[t - 1]
                    squares += (samples[t] ** 2 + samples[t - 1] ** 2) / 2
            for t in range(len(samples)):
                if samples[t] != samples[t]:
                    samples[t] = product / squares * samples[t - 1] if t else 0.0
