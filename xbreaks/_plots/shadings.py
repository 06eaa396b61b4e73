"""The colours of a map: a number for each recording that has a break, and its colour bar."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from xbreaks._analysis.reading import option
from xbreaks._analysis.times import as_text, in_own_zone, in_readable_unit, without_zone
from xbreaks._core.outcomes import Kind
from xbreaks._plots import figures, text

_VIRIDIS = {"cmap": "viridis"}
_MOST_TICKS = 6


class Shading(NamedTuple):
    """A number for each recording that has a break, and how to show them."""

    values: np.ndarray  # (recording with a break,)
    label: str
    style: dict[str, Any]
    set_ticks: Callable[[Axis], Any] = lambda axis: None


NO_SHADING = Shading(np.array([]), "", _VIRIDIS)


def _counts(result: xr.Dataset, has_break: np.ndarray) -> Shading:
    counts = result["n_breaks"].values[has_break]
    most = int(counts.max())
    shades = ListedColormap(plt.get_cmap("YlOrRd")(np.linspace(0.25, 1, most)))
    style = {"cmap": shades, "vmin": 0.5, "vmax": most + 0.5}
    whole = MaxNLocator(integer=True, min_n_ticks=1)
    return Shading(counts, "number of breaks", style, lambda axis: axis.set_major_locator(whole))


def _scores(result: xr.Dataset, has_break: np.ndarray) -> Shading:
    scores = _of_strongest(result, "break_score", has_break)
    if np.isnan(scores).any():
        raise ValueError(
            "These breaks were given to fit(), so they have no scores. "
            "Use a result of detect() or screen()."
        )
    return Shading(scores, "score of the strongest break", {"cmap": "magma_r", "vmin": 0})


def _kinds(result: xr.Dataset, has_break: np.ndarray) -> Shading:
    kinds = _of_strongest(result, "break_kind", has_break)
    hues = ListedColormap(figures.PALETTE[: len(Kind)])
    style = {"cmap": hues, "vmin": -0.5, "vmax": len(Kind) - 0.5}
    names = [kind.name.lower() for kind in Kind]
    return Shading(
        np.where(kinds >= 0, kinds, np.nan),
        "kind of the strongest break",
        style,
        lambda axis: axis.set_ticks(range(len(Kind)), names),
    )


def _times(result: xr.Dataset, has_break: np.ndarray) -> Shading:
    attrs = result["break_time"].attrs
    times = xr.Variable("time", _of_strongest(result, "break_time", has_break)).to_index()
    name = f"{option(result, 'dim')} of the strongest break"
    if isinstance(times, pd.DatetimeIndex):
        zone = in_own_zone(times, attrs).tz
        days = mdates.date2num(without_zone(times))
        label = text.axis_label(name, {"units": zone and str(zone)})
        return Shading(days, label, _VIRIDIS, partial(_tick_dates, days, times, attrs))
    if isinstance(times, xr.CFTimeIndex):
        days = _in_days(times)
        ticks = partial(_tick_calendar, days, times, attrs)
        return Shading(days, text.literal(name), _VIRIDIS, ticks)
    is_duration = isinstance(times, pd.TimedeltaIndex)
    values, unit = in_readable_unit(times) if is_duration else (times.values, attrs.get("units"))
    return Shading(values, text.axis_label(name, {"units": unit}), _VIRIDIS)


SHADINGS = {"n_breaks": _counts, "break_time": _times, "break_score": _scores, "break_kind": _kinds}


def _of_strongest(result: xr.Dataset, name: str, has_break: np.ndarray) -> np.ndarray:
    """The variable `name` at each recording's break with the highest score."""
    is_break = result["break_index"].values[has_break] >= 0
    scores = result["break_score"].values[has_break]
    if (np.isnan(scores) & is_break)[is_break.sum(axis=1) > 1].any():
        raise ValueError(
            "These breaks were given to fit(), so they have no scores by which to find the "
            "strongest. Use a result of detect() or screen(), or give one break for each pixel."
        )
    strongest = np.where(np.isnan(scores), -np.inf, scores).argmax(axis=1)
    return result[name].values[has_break][np.arange(len(scores)), strongest]


def _tick_dates(days: np.ndarray, times: pd.Index, attrs: dict, axis: Axis) -> None:
    """Round dates, or the one date that all the breaks have."""
    if not np.ptp(days):
        _tick_some(days, times, attrs, axis)
        return
    zone, (low, high) = in_own_zone(times, attrs).tz, axis.get_view_interval()
    locator = mdates.AutoDateLocator(zone, minticks=3, maxticks=_MOST_TICKS + 2)
    locator.intervald[mdates.YEARLY] = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000]
    ticks = np.asarray(locator.tick_values(*mdates.num2date([low, high], zone)))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    dates = pd.DatetimeIndex(mdates.num2date(ticks, "UTC")).tz_convert(None)
    axis.set_ticks(ticks, _shortened(as_text(dates, attrs)[0]))


def _tick_calendar(days: np.ndarray, times: xr.CFTimeIndex, attrs: dict, axis: Axis) -> None:
    """The same in a calendar that matplotlib does not know: round years, months or days."""
    first, last = times.min(), times.max()
    new_year = first.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    if last.year - first.year >= 3:
        locator = MaxNLocator(_MOST_TICKS, steps=[1, 2, 5, 10], integer=True)
        years = [int(year) for year in locator.tick_values(first.year, last.year)]
        rounds = [[new_year.replace(year=year) for year in years if first.year <= year and year]]
    else:
        ranges = partial(xr.date_range, new_year, last, calendar=times.calendar, use_cftime=True)
        rounds = [list(ranges(freq=frequency)) for frequency in ("6MS", "3MS", "MS", "D")]
    for dates in rounds:
        dates = [date for date in dates if first <= date <= last]
        if len(dates) >= 2:
            shown = xr.CFTimeIndex(dates)[figures.tick_positions(len(dates), _MOST_TICKS + 1)]
            axis.set_ticks(_in_days(shown), _shortened(as_text(shown, attrs)[0]))
            return
    _tick_some(days, times, attrs, axis)


def _tick_some(days: np.ndarray, times: pd.Index, attrs: dict, axis: Axis) -> None:
    """Label a few well-spread `days` with their own `times`."""
    spread = np.linspace(days.min(), days.max(), 5)
    chosen = np.unique(np.abs(days - spread[:, None]).argmin(axis=1))
    axis.set_ticks(days[chosen], as_text(times[chosen], attrs)[0])


def _in_days(dates: xr.CFTimeIndex) -> np.ndarray:
    return dates.asi8 / 86_400e6


def _shortened(dates: list[str]) -> list[str]:
    """Without the day if all are the first of a month, and without the month if all are January."""
    for _ in ("day", "month"):
        if all(date.endswith("-01") for date in dates):
            dates = [date.removesuffix("-01") for date in dates]
    return dates
