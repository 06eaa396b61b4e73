"""A recording's own time as a matplotlib axis."""

from collections.abc import Callable

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from xbreaks._analysis.times import as_text, in_readable_unit, without_zone
from xbreaks._inputs.labels import plain_index
from xbreaks._plots.figures import tick_positions
from xbreaks._plots.text import axis_label

# From positions of samples to places on the x axis. A long recording has too many to convert all.
Place = Callable[[np.ndarray], np.ndarray]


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
    ax.set_xlabel(axis_label(dim, attrs))

    def place(positions: np.ndarray) -> np.ndarray:
        if isinstance(times, pd.DatetimeIndex):
            return mdates.date2num(without_zone(times[positions]))
        if isinstance(times, pd.TimedeltaIndex):
            return in_readable_unit(times[np.r_[0, -1, positions]])[0][2:]  # the ends set the unit
        return np.asarray(times[positions] if times.dtype.kind in "iuf" else positions, dtype=float)

    return place


def _calendar_ticks(dates: xr.CFTimeIndex) -> tuple[np.ndarray, list[str]]:
    """The first samples of some round years, or of the largest unit that begins three times."""
    new_years = np.flatnonzero(np.diff(dates.year)) + 1
    if len(new_years) >= 3:
        stride = tick_positions(dates[-1].year - dates[0].year, 6)[1]
        ticks = new_years[np.diff(dates.year // stride)[new_years - 1] > 0]
        return ticks, [str(date.year) for date in dates[ticks]]
    ticks = tick_positions(len(dates), 4)
    for field in ("month", "day", "hour", "minute"):
        starts = np.flatnonzero(np.diff(getattr(dates, field))) + 1
        if len(starts) >= 3:
            ticks = starts[tick_positions(len(starts), 6)]
            break
    return ticks, as_text(dates[ticks], {})[0]
