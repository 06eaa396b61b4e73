"""Time labels of every kind: restoring their zone, continuing them, and writing them out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._inputs.labels import plain_index
from xbreaks._inputs.time import calendar_days, trading_week

_SECONDS_IN = {"d": 86_400.0, "h": 3_600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "µs": 1e-6}


def in_own_zone(times: pd.Index, attrs: Mapping[Any, Any]) -> pd.Index:
    """A result's times, which it stores in UTC, in the time zone of the input."""
    if not isinstance(times, pd.DatetimeIndex) or "time_zone" not in attrs:
        return times
    utc = times.tz_localize("UTC")
    try:
        return utc.tz_convert(attrs["time_zone"])
    except (KeyError, ValueError):  # a zone with no standard name; the instants are still right
        return utc


def without_zone(times: pd.Index) -> np.ndarray:
    """The labels as a plain array, in UTC if they have a time zone."""
    return (times.tz_convert(None) if getattr(times, "tz", None) else times).to_numpy()


def extended(times: pd.Index, steps: int, calendar: pd.Index | None = None) -> pd.Index | None:
    """`times` followed by `steps` more at the same pace, or None for labels that have no pace.

    Trading days skip the weekend, and any holiday that a `calendar` of such days leaves out.
    """
    if isinstance(times, pd.PeriodIndex):
        pace = int(np.median(np.diff(times.asi8)))
        return times.append(times[[-1] * steps] + pace * np.arange(1, steps + 1))
    times = plain_index(times)
    is_date = isinstance(times, pd.DatetimeIndex | xr.CFTimeIndex)
    if not is_date and times.dtype.kind not in "iufm":
        return None
    # A single week of trading days cannot be told from five days in a row.
    week = trading_week(times) if isinstance(times, pd.DatetimeIndex) else None
    if week is not None and (times[-1] - times[0]).days > 6:
        return times.append(_trading_days_after(times, week, steps, calendar))
    # Months are regular on the calendar only.
    frequency = xr.infer_freq(times) if is_date and len(times) >= 3 else None
    if frequency:
        return times.append(_calendar_range(times, frequency, steps))
    pace = _usual_gap(times)
    future = [times[-1] + pace * step for step in range(1, steps + 1)]
    return times.append((xr.CFTimeIndex if isinstance(times, xr.CFTimeIndex) else pd.Index)(future))


def _trading_days_after(
    times: pd.DatetimeIndex, week: list[bool], steps: int, calendar: pd.Index | None
) -> pd.Index:
    last = calendar_days(times[-1:])[0]
    holidays = np.array([], last.dtype)
    if isinstance(calendar, pd.DatetimeIndex) and len(calendar):
        is_zoned = calendar.tz is not None and times.tz is not None
        known = calendar_days(calendar.tz_convert(times.tz) if is_zoned else calendar)
        lacking = np.setdiff1d(np.arange(last + 1, known.max()), known)
        # Any more than this are a gap in the calendar, or another pace.
        if np.is_busday(lacking, week).sum() <= 1 + (known > last).sum() / 2:
            holidays = lacking
    days = np.busday_offset(last, np.arange(1, steps + 1), "backward", week, holidays)
    local = times[[-1] * steps].tz_localize(None) + (days - last)
    return local.as_unit(times.unit).tz_localize(times.tz)


def _calendar_range(times: pd.Index, frequency: str, steps: int) -> pd.Index:
    if isinstance(times, xr.CFTimeIndex):
        dates = xr.date_range(
            times[-1], periods=steps + 1, freq=frequency, calendar=times.calendar, use_cftime=True
        )
    else:
        dates = pd.date_range(times[-1], periods=steps + 1, freq=frequency, unit=times.unit)
    return dates[1:]


def _usual_gap(times: pd.Index) -> Any:
    values = without_zone(times)
    gaps = np.sort(np.diff(values))
    median = gaps[len(gaps) // 2]
    if times.dtype.kind == "f" and gaps[-1] - gaps[0] < 0.5 * median:
        return (float(values[-1]) - float(values[0])) / len(gaps)  # averages the rounding away
    return median.item() if times.dtype.kind in "iuf" else median


def in_readable_unit(durations: pd.Index) -> tuple[np.ndarray, str]:
    """Durations as numbers of the largest unit that the longest holds five times, and that unit."""
    seconds = np.asarray(durations / pd.Timedelta(seconds=1))
    longest = np.abs(seconds).max()
    unit = next((unit for unit, size in _SECONDS_IN.items() if longest >= 5 * size), "µs")
    return seconds / _SECONDS_IN[unit], unit


def as_text(times: pd.Index, attrs: Mapping[Any, Any]) -> tuple[list[str], str]:
    """Short texts for times of one recording, and the unit that they are in, if any."""
    if isinstance(times, pd.TimedeltaIndex):
        numbers, unit = in_readable_unit(times)
        return _numbers_as_text(numbers), unit
    if isinstance(times, pd.DatetimeIndex | xr.CFTimeIndex):
        return _dates_as_text(in_own_zone(times, attrs)), ""
    if times.dtype.kind == "f":
        return _numbers_as_text(times.to_numpy()), attrs.get("units", "")
    return [str(time) for time in times], attrs.get("units", "")


def _numbers_as_text(numbers: np.ndarray) -> list[str]:
    """With five digits of their span, however far from zero they are."""
    decimals = max(0, 4 - int(np.floor(np.log10(np.ptp(numbers) or 1.0))))
    return [np.format_float_positional(number, decimals, trim="-") for number in numbers]


def _dates_as_text(dates: pd.Index) -> list[str]:
    """Down to the finest field that is in use."""
    if any(date.microsecond for date in dates):
        return [date.strftime("%Y-%m-%d %H:%M:%S.%f")[:-3] for date in dates]
    pattern = "%Y-%m-%d"
    if any(date.second for date in dates):
        pattern += " %H:%M:%S"
    elif any(date.hour or date.minute for date in dates):
        pattern += " %H:%M"
    return [date.strftime(pattern) for date in dates]
