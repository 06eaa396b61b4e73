"""A tile's raw values made ready for regression: despiked, imputed and standardised.

`clean` puts each series on its own scale. Once all tiles have given their statistics, `series_of`
brings it to the scale of the whole recording, and drops the channels that are constant.

A *sample* is a time at which some channel was observed. Samples are numbered from 0 without holes,
and a *position* is an index of the input. Pooled trials give a sample one *row* each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import portions
from ..kernel import lean_kernel
from ..outcomes import RecordingError, Status, common
from .artefacts import blank_spikes, explained_by_drivers, quantisation_noise

_CHUNK = 2048  # samples copied at a time, so that transposing stays in the cache
_MIN_VARIANCE_SHARE = 1e-10  # of a channel's variance, below which sums of squares are rounding


class Summary(NamedTuple):
    """The (recording, trial, variable) summary statistics of a tile, in the input's units."""

    n_observed: np.ndarray
    minimum: np.ndarray
    maximum: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray  # the standard deviation
    quantisation: np.ndarray  # that of the quantisation noise


class Cleaned(NamedTuple):
    """Values on their own scale, with spikes and missing values replaced by forecasts."""

    values: np.ndarray  # (recording, trial, variable, sample)
    known: np.ndarray | None  # the same shape; None if all are
    position: np.ndarray  # (recording, sample)
    summary: Summary


@dataclass(frozen=True)
class Scaling:
    """How the input's channels map to those of a `Series`."""

    channel_used: np.ndarray  # (input channel,)
    center: np.ndarray  # (recording, trial, channel)
    scale: np.ndarray  # (recording, channel)
    floor: np.ndarray  # (recording, channel) the least noise variance that the values can resolve
    centered: bool

    @classmethod
    def of(cls, summary: Summary, *, standardize: bool) -> Scaling:
        """Pool the (tile, recording, trial, input channel) statistics.

        Each trial is centred on its own mean, and the scale is the root mean square about those.
        Without `standardize`, the centre is 0 and the scale 1.
        """
        used = require_usable((summary.minimum.min(axis=0) < summary.maximum.max(axis=0)).any(1))
        # As (recording, tile, trial, channel).
        of_used = np.array(summary).swapaxes(1, 2).compress(used, axis=-1)
        count, _, _, mean, deviation, quantisation = of_used
        weights = count / np.maximum(count.sum(axis=1, keepdims=True), 1)
        center = (weights * mean).sum(axis=1) * standardize
        share = count / count.sum(axis=(1, 2), keepdims=True)
        off_center = np.hypot(deviation, mean - center[:, None])
        max_size = np.maximum(off_center.max(axis=(1, 2)), 1e-300)  # so that 1e-200 can be squared

        def mean_square(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
            return (share * (values / unit[:, None, None]) ** 2).sum(axis=(1, 2))

        rms = max_size * np.sqrt(mean_square(off_center, max_size))
        scale = np.where((rms > 0) & standardize, rms, 1.0)
        floor = mean_square(quantisation, scale)
        floor += _MIN_VARIANCE_SHARE * np.maximum((rms / scale) ** 2, standardize) + 1e-300
        return cls(used, center, scale, floor, standardize)

    def reinsert_channels(self, array: np.ndarray, *axes: int) -> np.ndarray:
        """Reinsert the dropped channels into `array` as zeros, along `axes`."""
        if self.scale.shape[1] == len(self.channel_used):
            return array
        for axis in axes:
            shape = list(array.shape)
            shape[axis] = len(self.channel_used)
            wide = np.zeros(shape)
            np.moveaxis(wide, axis, 0)[self.channel_used] = np.moveaxis(array, axis, 0)
            array = wide
        return array

    def in_input_units(self, slopes: np.ndarray, owner: np.ndarray | int) -> np.ndarray:
        """Turn (model, target, lag * source) into the input's (model, lag, target, source)."""
        scale = self.scale[owner][..., None, None, :]
        by_lag = slopes.reshape(*slopes.shape[:-1], -1, scale.shape[-1]).swapaxes(-3, -2)
        return self.reinsert_channels(by_lag * (scale.mT / scale), -2, -1)


@dataclass(frozen=True)
class Series:
    """Consecutive samples of each recording. Those of a sample's trials are neighbouring rows."""

    values: np.ndarray  # (recording, channel, row); where missing, a forecast from earlier samples
    missing: np.ndarray  # sorted indices into the flattened `values`
    exog: np.ndarray  # (recording, regressor, row)
    position: np.ndarray  # (recording, sample)
    first: int  # how far the first sample is within its recording
    scaling: Scaling

    @property
    def n_channels(self) -> int:
        return self.values.shape[1]

    @property
    def n_samples(self) -> int:
        return self.position.shape[1]

    @property
    def n_trials(self) -> int:
        return self.scaling.center.shape[1]

    @property
    def known(self) -> np.ndarray:
        """Which of the `values` were observed."""
        known = np.ones(self.values.shape, dtype=bool)
        known.ravel()[self.missing] = False
        return known

    def has_history(self, lags: int) -> np.ndarray:
        """Which (recording, row) follow `lags` samples with no hole between."""
        unbroken = np.zeros(self.position.shape, dtype=bool)
        unbroken[:, lags:] = self.position[:, lags:] - self.position[:, :-lags] == lags
        return unbroken if self.n_trials == 1 else unbroken.repeat(self.n_trials, axis=1)

    def rows_of(self, samples: np.ndarray) -> np.ndarray:
        """The first row of each of the `samples`, which are counted within the recording."""
        return (samples - self.first) * self.n_trials

    def cut(self, start: int, stop: int) -> Series:
        """The samples from `start` to `stop`: a copy, unless that is all of them."""
        if stop - start == self.n_samples:
            return self
        low, high = self.rows_of(np.array([start, stop]))
        channel, row = np.divmod(self.missing, self.values.shape[2])
        missing = (channel * (high - low) + row - low)[(low <= row) & (row < high)]
        values, exog = self.values[..., low:high].copy(), self.exog[..., low:high].copy()
        position = self.position[:, start - self.first : stop - self.first].copy()
        return Series(values, missing, exog, position, start, self.scaling)


def clean(raw: np.ndarray, offset: int, n_channels: int, *, despike: bool) -> Cleaned:
    """Drop the holes of `raw`, mask its spikes, standardise it and impute what is missing.

    `raw` is ([recording,] trial, time, variable), starts at position `offset`, and is copied. The
    variables after `n_channels` are known drivers. Where one is missing, so is the row.
    """
    values, position = _without_holes(raw if raw.ndim == 4 else raw[None], offset, n_channels)
    low = np.fmin.reduce(values, axis=-1, initial=np.inf)
    high = np.fmax.reduce(values, axis=-1, initial=-np.inf)
    is_live = (low < high) & (np.arange(values.shape[2]) < n_channels)

    series, quantisation = values.reshape(low.size, -1), np.zeros(low.size)
    live = np.flatnonzero(is_live)
    explained = explained_by_drivers(values[:, :, n_channels:])
    for portion in portions(len(live), 32 * series.shape[1]):
        some = live[portion]
        samples = series[some]
        quantisation[some] = quantisation_noise(samples)
        trial = some // values.shape[2]
        if despike and blank_spikes(samples, quantisation[some], explained[trial]):
            series[some] = samples

    known = values == values
    moments = np.zeros((3, low.size))
    _standardize_and_impute(series, moments)
    count, mean, deviation = moments.reshape(3, *low.shape)
    summary = Summary(count, low, high, mean, deviation, quantisation.reshape(low.shape))
    return Cleaned(values, None if known.all() else known, position, summary)


def series_of(
    cleaned: Cleaned, first: int, scaling: Scaling, exog_scaling: Scaling | None
) -> Series:
    """Bring `cleaned` to the scale of the whole recordings. Overwrites its values."""
    n_channels = len(scaling.channel_used)
    values = _rescaled(cleaned, slice(n_channels), scaling)
    exog, missing = values[:, :0], np.empty(0, dtype=np.int64)
    if exog_scaling:
        exog = _rescaled(cleaned, slice(n_channels, None), exog_scaling)
    if cleaned.known is not None:
        known = cleaned.known[:, :, :n_channels].compress(scaling.channel_used, axis=2)
        missing = np.flatnonzero(~known.transpose(0, 2, 3, 1))
    return Series(values, missing, exog, cleaned.position, first, scaling)


def _without_holes(raw: np.ndarray, offset: int, n_channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The (recording, trial, variable, sample) values, and the position of each sample."""
    n_recordings, n_trials, n_positions, n_variables = raw.shape
    values = np.empty((n_recordings, n_trials, n_variables, n_positions))
    for start in range(0, n_positions, _CHUNK):
        values[..., start : start + _CHUNK] = raw[:, :, start : start + _CHUNK].mT
    position = np.tile(np.arange(offset, offset + n_positions), (n_recordings, 1))
    if np.isfinite(values).all():
        return values, position

    require_no_infinity(values, offset, n_channels)
    channels, lacks_driver = values[:, :, :n_channels], np.isnan(values[:, :, n_channels:])
    np.copyto(channels, np.nan, where=lacks_driver.any(axis=2, keepdims=True))
    observed = np.isfinite(channels).max(axis=(1, 2))
    n_samples = common(observed.sum(axis=1))
    values = values[np.broadcast_to(observed[:, None, None], values.shape)]
    values = values.reshape(n_recordings, n_trials, n_variables, n_samples)
    return values, position[observed].reshape(n_recordings, n_samples)


def require_usable(is_usable: np.ndarray) -> np.ndarray:
    """The channels that the recordings can use, from (recording, channel), if there are any."""
    used: np.ndarray = common(is_usable)
    if not used.any():
        raise RecordingError(
            "Every channel is constant or all NaN, so there is nothing to fit. "
            "Check that the right variable and time range are selected.",
            Status.NO_USABLE_CHANNEL,
        )
    return used


def require_no_infinity(values: np.ndarray, offset: int, n_channels: int) -> None:
    """Raise if the (recording, trial, variable, position) `values` hold one."""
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
def _standardize_and_impute(values: np.ndarray, moments: np.ndarray) -> None:
    """Standardise (series, sample) `values` in place, and impute NaN by an AR(1) forecast.

    Interpolation would leak the target into its own lag. The coefficient is Burg's estimate,
    2 sum(x[t] x[t - 1]) / sum(x[t]² + x[t - 1]²), over the observed pairs. The (3, series)
    `moments` get the counts, means and standard deviations.
    """
    for series in range(len(values)):
        samples, origin, magnitude, count = values[series], 0.0, 1e-300, 0
        for t in range(len(samples)):
            if samples[t] == samples[t]:
                origin = samples[t]
                break
        for t in range(len(samples)):
            count += samples[t] == samples[t]
            magnitude += abs(samples[t] - origin) if samples[t] == samples[t] else 0.0
        # Measuring from one sample, in the series' own unit, keeps 1e9 + noise and 1e-200 exact.
        total, squares, unit = 0.0, 0.0, 1 / magnitude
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
        moments[0, series], moments[1, series] = count, origin + mean * magnitude
        moments[2, series] = deviation * magnitude
        if count < len(samples):
            product, squares = 0.0, 1e-300
            for t in range(1, len(samples)):
                if samples[t] == samples[t] and samples[t - 1] == samples[t - 1]:
                    product += samples[t] * samples[t - 1]
                    squares += (samples[t] ** 2 + samples[t - 1] ** 2) / 2
            for t in range(len(samples)):
                if samples[t] != samples[t]:
                    samples[t] = product / squares * samples[t - 1] if t else 0.0


def _rescaled(cleaned: Cleaned, part: slice, scaling: Scaling) -> np.ndarray:
    """The (recording, variable, row) values of a `part` of the variables. May overwrite them."""
    used, scale = scaling.channel_used, scaling.scale[:, None]
    values = cleaned.values[:, :, part]
    own = Summary(*np.array(cleaned.summary)[..., part].compress(used, axis=-1))
    values = values if used.all() else values.compress(used, axis=2)
    values *= (own.deviation / scale)[..., None]
    values += ((own.mean - scaling.center) / scale * (own.n_observed > 0))[..., None]
    if not scaling.centered:
        # Zeros must come back as zeros, or a fit would take their rounding for a constant term.
        values[np.abs(values) <= 1e-13 * np.abs(own.mean)[..., None]] = 0
    by_row = np.ascontiguousarray(values.transpose(0, 2, 3, 1))
    return by_row.reshape(*by_row.shape[:2], -1)
