"""A stretch of a recording made ready for regression: live channels, one scale and no holes.

A *sample* is a time at which some channel was observed. Samples are numbered from 0 without holes,
and a *position* is an index of the input. Pooled trials give a sample one *row* each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..kernel import kernel
from ..outcomes import RecordingError, Status
from .spikes import blank_spikes, driver_leaps

_CHUNK = 2048  # samples copied at a time, so that transposing stays in the cache
_FEW_MOVES = 4  # so few changes of value are events, and say nothing of a grid
_LONG = 10_000  # samples, from which a tile's few changes may be some of many
_TRACE, _RUN = 0.005003, 33  # this share of the largest in a run of steps is a trace of noise
_GAP_RATIOS = (0.5, 4.0)  # of traces to steps up to ten times as large; noise alone gives 1/9
_ROUNDING = 1e-10  # the share of a channel's variance below which sums of squares are noise


class Spread(NamedTuple):
    """The (trial, channel) statistics of some values, in the input's units."""

    size: np.ndarray  # how many were observed
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    grain: np.ndarray  # the noise deviation that repeated values may hide


class Cleaned(NamedTuple):
    """Values on their own scale, with spikes and missing values replaced by forecasts."""

    values: np.ndarray  # (trial, channel, sample)
    known: np.ndarray | None  # the same shape; None if all are
    position: np.ndarray  # (sample,)
    spread: Spread


@dataclass(frozen=True)
class Scaling:
    """How the input's channels map to those of a `Series`."""

    channel_used: np.ndarray  # (input channel,)
    center: np.ndarray  # (trial, channel)
    scale: np.ndarray  # (channel,)
    floor: np.ndarray  # (channel,) the least noise variance that the values can resolve
    centered: bool

    @classmethod
    def of(cls, spreads: list[Spread], *, standardize: bool) -> Scaling:
        """The scaling of a recording, from the statistics of its parts."""
        size, low, high, mean, deviation, grain = np.array(spreads).swapaxes(0, 1)
        used = (low.min(axis=0) < high.max(axis=0)).any(axis=0)
        if not used.any():
            raise RecordingError(
                "Every channel is constant or all NaN, so there is nothing to fit. "
                "Check that the right variable and time range are selected.",
                Status.NO_USABLE_CHANNEL,
            )
        size, mean, deviation, grain = (part[..., used] for part in (size, mean, deviation, grain))
        center = (size / np.maximum(size.sum(axis=0), 1) * mean).sum(axis=0) * standardize
        share, off_center = size / size.sum(axis=(0, 1)), np.hypot(deviation, mean - center)
        reach = np.maximum(off_center.max(axis=(0, 1)), 1e-300)  # so that 1e-200 can be squared
        typical = reach * np.sqrt((share * (off_center / reach) ** 2).sum(axis=(0, 1)))
        scale = np.where(typical > 0, typical, 1.0) if standardize else np.ones(len(reach))
        floor = (share * (grain / scale) ** 2).sum(axis=(0, 1))
        floor += _ROUNDING * np.maximum((typical / scale) ** 2, standardize) + 1e-300
        return cls(used, center, scale, floor, standardize)

    def spread_channels(self, array: np.ndarray, *axes: int) -> np.ndarray:
        """Put zeros for the dead channels back into `array`, along `axes`."""
        if len(self.scale) == len(self.channel_used):
            return array
        for axis in axes:
            shape = list(array.shape)
            shape[axis] = len(self.channel_used)
            wide = np.zeros(shape)
            np.moveaxis(wide, axis, 0)[self.channel_used] = np.moveaxis(array, axis, 0)
            array = wide
        return array

    def in_input_units(self, slopes: np.ndarray) -> np.ndarray:
        """Turn (..., target, lag * source) into the input's (..., lag, target, source)."""
        by_lag = slopes.reshape(*slopes.shape[:-1], -1, len(self.scale)).swapaxes(-3, -2)
        return self.spread_channels(by_lag * (self.scale[:, None] / self.scale), -2, -1)


@dataclass(frozen=True)
class Series:
    """Consecutive samples of a recording. Those of a sample's trials are neighbouring rows."""

    values: np.ndarray  # (channel, row); where missing, a forecast from earlier samples
    missing: np.ndarray  # sorted indices into the flattened `values`
    exog: np.ndarray  # (regressor, row)
    position: np.ndarray  # (sample,)
    first: int  # the number of the first sample
    scaling: Scaling

    @property
    def n_channels(self) -> int:
        return len(self.values)

    @property
    def n_samples(self) -> int:
        return len(self.position)

    @property
    def n_trials(self) -> int:
        return len(self.scaling.center)

    def has_history(self, lags: int) -> np.ndarray:
        """Which rows follow `lags` samples with no hole between."""
        unbroken = np.zeros(self.n_samples, dtype=bool)
        unbroken[lags:] = self.position[lags:] - self.position[:-lags] == lags
        return unbroken.repeat(self.n_trials)

    def rows_of(self, start: int, stop: int) -> tuple[int, int]:
        """The first row of the samples from `start` to `stop`, and the row after their last."""
        return (start - self.first) * self.n_trials, (stop - self.first) * self.n_trials


def clean(raw: np.ndarray, offset: int, n_channels: int, *, despike: bool) -> Cleaned:
    """Copy (trial, time, variable) values that start at position `offset`.

    The variables after `n_channels` are known drivers. Where one is missing, so is the row.
    """
    values = np.empty((len(raw), raw.shape[2], raw.shape[1]))
    for start in range(0, raw.shape[1], _CHUNK):
        values[..., start : start + _CHUNK] = raw[:, start : start + _CHUNK].swapaxes(1, 2)
    position = np.arange(offset, offset + raw.shape[1])
    if not np.isfinite(values).all():
        _require_no_infinity(values, offset, n_channels)
        channels, lacks_driver = (
            values[:, :n_channels],
            np.isnan(values[:, n_channels:]).sum(axis=1) > 0,
        )
        np.copyto(channels, np.nan, where=lacks_driver[:, None])
        observed = ~np.isnan(channels).all(axis=(0, 1))
        values, position = values.compress(observed, axis=2), position[observed]

    low = np.fmin.reduce(values, axis=2, initial=np.inf)
    high = np.fmax.reduce(values, axis=2, initial=-np.inf)
    grain = np.zeros(low.shape)
    explained = [driver_leaps(drivers) for drivers in values[:, n_channels:]]
    for trial, channel in np.argwhere(low[:, :n_channels] < high[:, :n_channels]).tolist():
        grain[trial, channel] = _grain(values[trial, channel])
        if despike:
            blank_spikes(values[trial, channel], grain[trial, channel], explained[trial])
    known = values == values
    moments = _standardize_and_fill(values.reshape(low.size, -1)).reshape(3, *low.shape)
    spread = Spread(moments[0], low, high, moments[1], moments[2], grain)
    return Cleaned(values, None if known.all() else known, position, spread)


def series_of(
    cleaned: Cleaned, first: int, scaling: Scaling, exog_scaling: Scaling | None
) -> Series:
    """Bring `cleaned`, whose values are used up, to the scale of the whole recording."""
    n_channels = len(scaling.channel_used)
    values = _rescaled(cleaned, slice(n_channels), scaling)
    exog, missing = values[:0], np.empty(0, dtype=np.int64)
    if exog_scaling:
        exog = _rescaled(cleaned, slice(n_channels, None), exog_scaling)
    if cleaned.known is not None:
        known = cleaned.known[:, :n_channels][:, scaling.channel_used]
        missing = np.flatnonzero(~known.transpose(1, 2, 0))
    return Series(values, missing, exog, cleaned.position, first, scaling)


def _rescaled(cleaned: Cleaned, part: slice, scaling: Scaling) -> np.ndarray:
    used, spread, values = scaling.channel_used, cleaned.spread, cleaned.values[:, part]
    size, mean, deviation = (one[:, part][:, used] for one in (spread.size, *spread[3:5]))
    values = values if used.all() else values[:, used]
    values *= (deviation / scaling.scale)[..., None]
    values += ((mean - scaling.center) / scaling.scale * (size > 0))[..., None]
    if not scaling.centered:
        # Zeros must come back as zeros, or a fit would take their rounding for a constant term.
        values[np.abs(values) <= 1e-13 * np.abs(mean)[..., None]] = 0
    return np.ascontiguousarray(values.transpose(1, 2, 0)).reshape(values.shape[1], -1)


def _require_no_infinity(values: np.ndarray, offset: int, n_channels: int) -> None:
    if (infinite := np.isinf(values)).any():
        _, variable, sample = np.unravel_index(infinite.argmax(), values.shape)
        name = f"channel {variable}" if variable < n_channels else "`exog`"
        raise RecordingError(
            f"The recording has infinite values, as at sample {offset + sample} of {name}. "
            "Mark them as missing with `da.where(np.isfinite(da))`.",
            Status.INFINITE_VALUES,
        )


def _grain(samples: np.ndarray) -> float:
    """The noise deviation that repeated values may hide: zero where no value repeats.

    Counts, rounded values and flat stretches have runs of equal values, whose variance of zero
    would be infinitely likely. A value that never moves could be anywhere within half a step.
    """
    sizes = np.abs(np.diff(samples))
    sizes = sizes[~np.isnan(sizes)]

    def hidden_by(is_tie: np.ndarray) -> float:
        n_moves = len(sizes) - is_tie.sum()
        if n_moves == len(sizes) or (n_moves <= _FEW_MOVES and len(samples) <= _LONG):
            return 0.0
        step = np.median(sizes[~is_tie]) if n_moves else np.nanmax(samples) - np.nanmin(samples)
        return float(step / 2 * np.sqrt(is_tie.mean()))

    # Steps next to nothing are ties too, and the more so the clearer the gap above them is.
    trace = _TRACE * maximum_filter1d(sizes, _RUN)
    n_traces = np.count_nonzero((sizes > 0) & (sizes < trace))
    n_above = np.count_nonzero((sizes >= trace) & (sizes < 10 * trace))
    clarity = np.interp(n_traces / (n_above + 2), _GAP_RATIOS, [0, 1]) ** 2
    return max(hidden_by(sizes == 0), clarity * hidden_by(sizes <= trace) if clarity else 0.0)


@kernel
def _standardize_and_fill(values: np.ndarray) -> np.ndarray:
    """Centre and scale each series in place, and return their counts, means and deviations.

    NaN becomes a first-order forecast. Interpolation would leak the target into its own lag.
    """
    moments = np.zeros((3, len(values)))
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
    return moments
