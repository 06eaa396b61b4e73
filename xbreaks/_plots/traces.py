"""A recording's values (time, channel) as lines or as a heat map, on its own time axis.

A long recording is drawn by min-max decimation: each bin of samples shows only its extremes. Each
chunk is read once and reduced alone, so the recording is never gathered.
"""

import math
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import dask
import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from xbreaks._analysis.times import as_text, in_readable_unit
from xbreaks._inputs.labels import plain_index, without_zone
from xbreaks._plots import figures

_TRACE_BINS = 3000  # a bin per dot, on a page-wide figure at 300 dots per inch
_MAX_SIGNED = 4  # samples in a cell: with more, the sign of their extreme is mere noise
_LANE_FILL = 0.8  # the share of its lane that the bulk of a trace spans
_MAX_SPAN_RATIO = 4  # between traces in one unit that share a scale
_SLAB = 2**20  # values of an array in memory that are worked on at once

# From positions of samples to places on the x axis. A long recording has too many to convert all.
Place = Callable[[np.ndarray], np.ndarray]


def draw_line(ax: Axes, place: Place, values: Any) -> None:
    """One channel in its own units."""
    ax.plot(*decimated(place, values), color=figures.INK, linewidth=0.7)
    ax.set_xlim(*place(np.array([0, len(values) - 1])))


def draw_stacked(ax: Axes, place: Place, values: Any, units: list[str] | None) -> None:
    """A lane per channel, with bars for scale. Without `units` they are not known to be alike."""
    x, lines = decimated(place, values)
    centres, spans = np.transpose([_bulk(line) for line in lines.T])
    moving = spans[spans > 0]
    alike = units is not None and len(set(units)) == 1
    shared = alike and moving.size > 0 and moving.max() <= _MAX_SPAN_RATIO * moving.min()
    if shared:
        spans[:] = moving.max()
    gains = _LANE_FILL / np.where(spans > 0, spans, np.inf)
    ax.set(xlim=place(np.array([0, len(values) - 1])), ylim=(len(gains), -1))
    for lane, line in enumerate(((lines - centres) * gains).T):
        # A spike reaches at most the next lane.
        ax.plot(x, lane - line.clip(-0.95, 0.95), color=figures.INK, linewidth=0.5)
    ax.tick_params(axis="y", length=0)
    lanes = [len(gains) - 1] if shared else figures.tick_positions(len(gains), 64)
    for lane in lanes:
        if gains[lane]:
            _draw_scale_bar(ax, lane, float(gains[lane]), units[lane] if units else "")


def draw_heatmap(ax: Axes, place: Place, values: Any, quantity: str) -> None:
    """A row of z-scores per channel."""
    n_samples, n_channels = values.shape
    # A cell smaller than a dot might not be drawn, and its spike with it.
    columns = _bin_starts(n_samples, 0.8 * ax.bbox.width)
    rows = _bin_starts(n_channels, 0.9 * ax.bbox.height)
    scores = _extreme_z_scores(values, columns)
    style: dict[str, Any]
    if n_samples <= _MAX_SIGNED * len(columns) and len(rows) == n_channels:
        low, high = scores[:, 0], scores[:, 1]
        cells, label, extend = np.where(-low > high, low, high), "z-score", "both"
        style = {"cmap": figures.DIVERGING, "vmin": -4, "vmax": 4}
    else:
        cells = np.fmax.reduceat(np.fmax.reduce(np.abs(scores), axis=1), rows, axis=1)
        label, extend = "largest |z-score|", "max"
        shades = plt.get_cmap("Blues").with_extremes(bad=figures.MISSING)
        style = {"cmap": shades, "vmin": 0, "vmax": 1.5 * figures.robust_limit(cells)}
    before_last, last = place(np.array([n_samples - 2, n_samples - 1]))
    x_edges = np.append(place(columns), 2 * last - before_last) - (last - before_last) / 2
    y_edges = np.append(rows, n_channels) - 0.5
    mesh = ax.pcolormesh(x_edges, y_edges, cells.T, rasterized=True, **style)
    ax.set(xlim=x_edges[[0, -1]], ylim=y_edges[[-1, 0]])
    label = textwrap.fill(f"{label} of {quantity}" if quantity else label, 60)
    ax.figure.colorbar(mesh, ax=ax, label=label, extend=extend, pad=0.02, aspect=30)


def set_time_axis(ax: Axes, data: xr.DataArray | xr.Dataset, dim: str) -> Place:
    """Give the x axis its ticks and label, and return the function that puts samples on it."""
    times = plain_index(data.get_index(dim))
    attrs = dict(data[dim].attrs) if dim in data.coords else {"units": "samples"}
    if isinstance(times, pd.DatetimeIndex):
        locator = mdates.AutoDateLocator(tz=times.tz)
        ax.xaxis_date(times.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, tz=times.tz))
        attrs["units"] = times.tz and str(times.tz)
    elif isinstance(times, pd.TimedeltaIndex):
        attrs["units"] = in_readable_unit(times[[0, -1]])[1]
    elif times.dtype.kind not in "iuf":
        # Matplotlib knows no other calendars, so these label the samples' positions.
        ax.set_xticks(*_calendar_ticks(times))
    ax.set_xlabel(figures.axis_label(dim, attrs))

    def place(positions: np.ndarray) -> np.ndarray:
        if isinstance(times, pd.DatetimeIndex):
            return mdates.date2num(without_zone(times[positions]))
        if isinstance(times, pd.TimedeltaIndex):
            return in_readable_unit(times[np.r_[0, -1, positions]])[0][2:]  # the ends set the unit
        return np.asarray(times[positions] if times.dtype.kind in "iuf" else positions, dtype=float)

    return place


def decimated(place: Place, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Short lines that cover the same dots as the whole ones, spikes included."""
    count = len(values)
    if count <= 2 * _TRACE_BINS:
        whole = np.asarray(values, dtype=float)
        return place(np.arange(count)), np.where(np.isfinite(whole), whole, np.nan)
    starts = _bin_starts(count, _TRACE_BINS)
    middles = (starts + np.append(starts[1:], count)) // 2
    return place(middles).repeat(2), _bin_extremes(values, starts).reshape(-1, values.shape[1])


def _bulk(line: np.ndarray) -> tuple[float, float]:
    """The middle and the span of a line without its spikes."""
    finite = line[~np.isnan(line)]
    if not finite.size:
        return 0.0, 0.0
    low, high = np.quantile(finite, [0.005, 0.995])
    return (low + high) / 2, (high - low) or np.ptp(finite)


def _draw_scale_bar(ax: Axes, lane: int, gain: float, unit: str) -> None:
    """In the right margin: the largest round amplitude that fits the lane."""
    power = 10 ** np.floor(np.log10(_LANE_FILL / gain))
    size = power * max(
        factor for factor in (1, 2, 5) if factor == 1 or factor * power * gain <= _LANE_FILL
    )
    margin: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "clip_on": False}
    ends = lane + size * gain * np.array([-0.5, 0.5])
    ax.vlines(1.01, *ends, color=figures.INK, linewidth=1.5, label="scale", **margin)
    ax.text(1.018, lane, figures.amount(size, unit), va="center", fontsize="x-small", **margin)


def _bin_starts(count: int, max_bins: float) -> np.ndarray:
    """The first positions of at most `max_bins` bins of equal size."""
    return np.arange(0, count, math.ceil(count / max(max_bins, 1)))


def _bin_extremes(values: Any, starts: np.ndarray) -> np.ndarray:
    """The least and greatest finite value of each bin, as (bin, 2, channel); else NaN."""
    found = np.full((len(starts), 2, values.shape[1]), np.nan)
    for channels, part in _each_block(_block_extremes, values, starts):
        _merge_extremes(found[..., channels], *part)
    return found


def _extreme_z_scores(values: Any, starts: np.ndarray) -> np.ndarray:
    """The `_bin_extremes`, in deviations from each channel's mean. A constant channel is zero."""
    found = np.full((len(starts), 2, values.shape[1]), np.nan)
    moments = np.zeros((3, values.shape[1]))
    for channels, (part, more) in _each_block(_block_extremes_and_moments, values, starts):
        _merge_extremes(found[..., channels], *part)
        _merge_moments(moments[:, channels], more)
    count, mean, scatter = moments
    varies = np.fmax.reduce(found[:, 1]) > np.fmin.reduce(found[:, 0])
    return (found - mean) / np.where(varies, np.sqrt(scatter / np.maximum(count, 1)), np.inf)


def _each_block(reduce: Callable, values: Any, starts: np.ndarray) -> Iterator[tuple[slice, Any]]:
    """The channels of each block, and ``reduce(block, its first position, starts)``."""
    if not dask.is_dask_collection(values):
        step = max(1, _SLAB // values.shape[1])
        for first in range(0, len(values), step):
            yield slice(None), reduce(values[first : first + step], first, starts)
        return
    times, channels = (np.cumsum([0, *sizes]) for sizes in values.chunks)
    shared_starts = dask.delayed(starts)
    columns, tasks = [], []
    for (row, column), block in np.ndenumerate(values.to_delayed()):
        if times[row] < times[row + 1]:
            columns.append(slice(channels[column], channels[column + 1]))
            tasks.append(dask.delayed(reduce)(block, times[row], shared_starts))
    yield from zip(columns, dask.compute(*tasks), strict=True)


def _block_extremes(block: np.ndarray, first: int, starts: np.ndarray) -> tuple[int, np.ndarray]:
    """The first bin that the block reaches into, and its extremes in each of those it does."""
    begin, end = np.searchsorted(starts, [first, first + len(block) - 1], side="right")
    if np.isinf(block).any():
        block = np.where(np.isinf(block), np.nan, block)
    bins = np.split(block, starts[begin:end] - first)
    found = [(np.fmin.reduce(one), np.fmax.reduce(one)) for one in bins]
    return begin - 1, np.array(found, dtype=float)


def _block_extremes_and_moments(block: np.ndarray, first: int, starts: np.ndarray) -> tuple:
    finite = np.isfinite(block)
    count = finite.sum(axis=0)
    mean = block.sum(axis=0, where=finite, dtype=float) / np.maximum(count, 1)
    centred = np.subtract(block, mean, out=np.zeros(block.shape), where=finite)
    scatter = np.einsum("tc,tc->c", centred, centred)
    return _block_extremes(block, first, starts), np.array([count, mean, scatter])


def _merge_extremes(found: np.ndarray, first_bin: int, part: np.ndarray) -> None:
    reached = found[first_bin : first_bin + len(part)]
    np.fmin(reached[:, 0], part[:, 0], out=reached[:, 0])
    np.fmax(reached[:, 1], part[:, 1], out=reached[:, 1])


def _merge_moments(moments: np.ndarray, more: np.ndarray) -> None:
    """Add `more` to `moments` in place, each (count, mean, sum of squared deviations).

    This is the pairwise update of Chan, Golub and LeVeque (1979), which large offsets do not spoil.
    """
    count, mean, scatter = moments
    share, shift = more[0] / np.maximum(count + more[0], 1), more[1] - mean
    scatter += more[2] + shift**2 * count * share
    mean += shift * share
    count += more[0]


def _calendar_ticks(dates: xr.CFTimeIndex) -> tuple[np.ndarray, list[str]]:
    """The first samples of some round years, or of the largest unit that begins three times."""
    new_years = np.flatnonzero(np.diff(dates.year)) + 1
    if len(new_years) >= 3:
        stride = figures.tick_positions(dates[-1].year - dates[0].year, 6)[1]
        ticks = new_years[np.diff(dates.year // stride)[new_years - 1] > 0]
        return ticks, [str(date.year) for date in dates[ticks]]
    ticks = figures.tick_positions(len(dates), 4)
    for field in ("month", "day", "hour", "minute"):
        starts = np.flatnonzero(np.diff(getattr(dates, field))) + 1
        if len(starts) >= 3:
            ticks = starts[figures.tick_positions(len(starts), 6)]
            break
    return ticks, as_text(dates[ticks], {})[0]
