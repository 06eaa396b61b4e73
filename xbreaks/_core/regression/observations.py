"""A stack of recordings as the rows of a regression: no holes, and on a standard scale."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import nanquantile, ragged_arange
from ..data.samples import Numbering, Timeline
from ..data.series import require_no_infinity, require_usable
from ..outcomes import Kind, RecordingError, Status, common
from .terms import TREND, Terms

_MIN_FREEDOM = 3  # samples that a channel must have beyond one for each term
MIN_RESOLUTION = 1e-6  # of a channel's scale; finer errors are lost in the sums of squares


@dataclass(frozen=True)
class Observations:
    """The samples of all the recordings, which may differ in number, laid out by `Numbering`.

    The rows between one recording's end and the next one's start are missing.
    """

    terms: Terms
    timeline: Timeline
    channel_used: np.ndarray  # (input channel,)
    time: np.ndarray  # (sample,)
    design: np.ndarray  # (sample, term): each column less its `offset`, over its `unit`
    offset: np.ndarray  # (recording, term)
    unit: np.ndarray  # (recording, term)
    values: np.ndarray  # (channel, sample): each less its `center`, over its `scale`, or NaN
    center: np.ndarray  # (recording, channel)
    scale: np.ndarray  # (recording, channel)
    resolution: np.ndarray  # (recording, channel) the step of the grid that the `values` lie on

    @property
    def numbering(self) -> Numbering:
        return self.timeline.numbering

    @cached_property
    def step(self) -> np.ndarray:
        """The (recording,) median time from one sample to the next."""
        steps = np.diff(self.time.reshape(self.numbering.n_recordings, -1))
        is_real = np.arange(steps.shape[1]) < self.numbering.lengths[:, None] - 1
        return nanquantile(np.where(is_real, steps, np.nan), 0.5)

    @cached_property
    def term_autocorrelation(self) -> np.ndarray:
        """The (recording, term) correlation of each column with itself one sample later."""
        starts, stops = self.numbering.starts, self.numbering.stops
        edges = np.column_stack([starts, stops - 1]).ravel()
        moves = np.add.reduceat(np.diff(self.design, axis=0, append=0) ** 2, edges)[::2]
        return 1 - moves / (2 * np.add.reduceat(self.design**2, edges)[::2] + 1e-300)

    @classmethod
    def of(cls, raw: np.ndarray, terms: Terms) -> Observations:
        """From (recording, position, variable) values, whose last variables are the drivers."""
        raw = np.array(raw.mT, dtype=np.float64, order="C")
        n_channels = raw.shape[1] - len(terms.drivers)
        require_no_infinity(raw[:, None], 0, n_channels)
        values, drivers = raw[:, :n_channels], raw[:, n_channels:]
        np.copyto(values, np.nan, where=np.isnan(drivers).any(axis=1, keepdims=True))
        channel_used = _usable_channels(values, len(terms.names))
        values = values[:, channel_used]

        owner, position = np.nonzero(~np.isnan(values).all(axis=1))
        timeline = Timeline.of(np.column_stack([owner, position, position + 1]))
        numbering = timeline.numbering
        samples = ragged_arange(numbering.starts, numbering.lengths)
        n_rows = numbering.n_recordings * (numbering.n_samples + 1)

        time = np.zeros(n_rows)
        time[samples] = terms.times[position]
        design = np.zeros((n_rows, len(terms.names)))
        n_functions = len(terms.names) - len(terms.drivers)
        design[samples, :n_functions] = terms.columns(terms.times)[position]
        design[samples, n_functions:] = drivers[owner, :, position]
        offset, unit = _design_scales(design, numbering, terms)
        design[samples] = (design[samples] - offset[owner]) / unit[owner]

        # The median, since the mean of a series with a fill value in it would swamp its digits.
        center = nanquantile(values, 0.5)
        values -= center[..., None]
        scale, resolution = _scale_and_resolution(values)
        rows = np.full((values.shape[1], n_rows), np.nan)
        rows[:, samples] = (values[owner, :, position] / scale[owner]).T
        scales = center, scale, resolution
        return cls(terms, timeline, channel_used, time, design, offset, unit, rows, *scales)

    def lasts(self, ranges: np.ndarray) -> np.ndarray:
        """Whether each (range, 2) lasts the terms' `min_span`, to the nearest usual step."""
        step = self.step[self.numbering.owner(ranges[:, 0])]
        span = self.time[ranges[:, 1] - 1] - self.time[ranges[:, 0]] + step
        return span + step / 2 >= self.terms.min_span

    def in_input_units(self, coefficients: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """The (segment, channel, term) of (channel, segment, term) `coefficients` on this scale."""
        found = coefficients.swapaxes(0, 1) * self.scale[owner, :, None] / self.unit[owner, None]
        offset = self.offset * (self.terms.kinds == Kind.DRIVERS)
        found[..., 0] += self.center[owner] - (found * offset[owner, None]).sum(axis=-1)
        return found

    def reinsert_channels(self, array: np.ndarray, *axes: int) -> np.ndarray:
        """Reinsert the unused channels into `array` as NaN, along `axes`."""
        places = np.flatnonzero(~self.channel_used)
        for axis in axes if len(places) else ():
            array = np.insert(array, places - np.arange(len(places)), np.nan, axis)
        return array


def _usable_channels(values: np.ndarray, n_terms: int) -> np.ndarray:
    """Which of the (recording, channel, position) `values` vary, and have enough samples."""
    counts, needed = (values == values).sum(axis=-1), n_terms + _MIN_FREEDOM
    varies = np.fmin.reduce(values, axis=-1) < np.fmax.reduce(values, axis=-1)
    if common((counts.max(axis=1) < needed) & counts.any(axis=1)):
        raise RecordingError(
            f"Too few samples: a regression on {n_terms} term(s) needs {needed}, and the recording "
            f"has {counts[0].max()}. Use fewer terms or a longer recording, and check that `dim` "
            "names the time dimension.",
            Status.TOO_FEW_SAMPLES,
        )
    return require_usable(varies & (counts >= needed))


def _scale_and_resolution(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median size of the centred values that are not 0, and the least step between two values.

    The step is in units of that size. `values` is (recording, channel, position).
    """
    scale = nanquantile(np.where(values != 0, np.abs(values), np.nan), 0.5)
    steps = np.diff(np.sort(values)) / scale[..., None]
    # Levels that differ by rounding alone are one.
    least = np.fmin.reduce(np.where(steps > MIN_RESOLUTION / 1000, steps, np.nan), axis=-1)
    return scale, np.clip(least, MIN_RESOLUTION, 1.0)


def _design_scales(
    design: np.ndarray, numbering: Numbering, terms: Terms
) -> tuple[np.ndarray, np.ndarray]:
    """The (recording, term) offsets and units that bring the trend and the drivers to about 1.

    The trend starts at 0. Centring a driver changes the model unless the level changes too.
    """
    edges = np.column_stack([numbering.starts, numbering.stops]).ravel()
    low, high = (one.reduceat(design, edges)[::2] for one in (np.minimum, np.maximum))
    is_driver = terms.kinds == Kind.DRIVERS
    offset = np.zeros_like(low)
    if "level" not in terms.fixed:
        offset = is_driver * np.add.reduceat(design, edges)[::2] / numbering.lengths[:, None]
    if terms.trend:
        offset[:, TREND] = low[:, TREND]
    size = np.maximum(high - offset, offset - low)
    # The rounding of a constant's mean must not pass for its variation.
    is_scaled = (is_driver | (terms.kinds == Kind.TREND)) & (low < high)
    return offset, np.where(is_scaled, size, 1.0)
