"""A stretch of a stack made ready for regression: live channels, one scale and no holes.

A *sample* is a time at which some channel was observed. Samples are numbered from 0 without holes,
and a *position* is an index of the input. Pooled trials give a sample one *row* each.
"""

from dataclasses import dataclass

import numpy as np

from ..alike import common
from ..outcomes import RecordingError, Status
from .cleaning import Cleaned, Spread

_ROUNDING = 1e-10  # the share of a channel's variance below which sums of squares are noise


@dataclass(frozen=True)
class Scaling:
    """How the input's channels map to those of a `Series`."""

    channel_used: np.ndarray  # (input channel,)
    center: np.ndarray  # (recording, trial, channel)
    scale: np.ndarray  # (recording, channel)
    floor: np.ndarray  # (recording, channel) the least noise variance that the values can resolve
    centered: bool

    @classmethod
    def of(cls, spread: Spread, *, standardize: bool) -> Scaling:
        """From the (tile, recording, trial, input channel) statistics."""
        used = common((spread.low.min(axis=0) < spread.high.max(axis=0)).any(axis=1))
        if not used.any():
            raise RecordingError(
                "Every channel is constant or all NaN, so there is nothing to fit. "
                "Check that the right variable and time range are selected.",
                Status.NO_USABLE_CHANNEL,
            )
        # As (recording, tile, trial, channel).
        size, _, _, mean, deviation, grain = np.array(spread).swapaxes(1, 2).compress(used, axis=-1)
        weights = size / np.maximum(size.sum(axis=1, keepdims=True), 1)
        center = (weights * mean).sum(axis=1) * standardize
        share = size / size.sum(axis=(1, 2), keepdims=True)
        off_center = np.hypot(deviation, mean - center[:, None])
        reach = np.maximum(off_center.max(axis=(1, 2)), 1e-300)  # so that 1e-200 can be squared

        def mean_square(values: np.ndarray, unit: np.ndarray) -> np.ndarray:
            return (share * (values / unit[:, None, None]) ** 2).sum(axis=(1, 2))

        typical = reach * np.sqrt(mean_square(off_center, reach))
        scale = np.where((typical > 0) & standardize, typical, 1.0)
        floor = mean_square(grain, scale)
        floor += _ROUNDING * np.maximum((typical / scale) ** 2, standardize) + 1e-300
        return cls(used, center, scale, floor, standardize)

    def spread_channels(self, array: np.ndarray, *axes: int) -> np.ndarray:
        """Put zeros for the dead channels back into `array`, along `axes`."""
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
        return self.spread_channels(by_lag * (scale.mT / scale), -2, -1)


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


def series_of(
    cleaned: Cleaned, first: int, scaling: Scaling, exog_scaling: Scaling | None
) -> Series:
    """Bring `cleaned`, whose values are used up, to the scale of the whole recordings."""
    n_channels = len(scaling.channel_used)
    values = _rescaled(cleaned, slice(n_channels), scaling)
    exog, missing = values[:, :0], np.empty(0, dtype=np.int64)
    if exog_scaling:
        exog = _rescaled(cleaned, slice(n_channels, None), exog_scaling)
    if cleaned.known is not None:
        known = cleaned.known[:, :, :n_channels].compress(scaling.channel_used, axis=2)
        missing = np.flatnonzero(~known.transpose(0, 2, 3, 1))
    return Series(values, missing, exog, cleaned.position, first, scaling)


def _rescaled(cleaned: Cleaned, part: slice, scaling: Scaling) -> np.ndarray:
    used, scale, values = scaling.channel_used, scaling.scale[:, None], cleaned.values[:, :, part]
    own = Spread(*np.array(cleaned.spread)[..., part].compress(used, axis=-1))
    values = values if used.all() else values.compress(used, axis=2)
    values *= (own.deviation / scale)[..., None]
    values += ((own.mean - scaling.center) / scale * (own.size > 0))[..., None]
    if not scaling.centered:
        # Zeros must come back as zeros, or a fit would take their rounding for a constant term.
        values[np.abs(values) <= 1e-13 * np.abs(own.mean)[..., None]] = 0
    by_row = np.ascontiguousarray(values.transpose(0, 2, 3, 1))
    return by_row.reshape(*by_row.shape[:2], -1)
