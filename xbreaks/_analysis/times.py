"""Time labels of every kind: restoring their zone, continuing them, and writing them out."""

from collections.abc import Mapping
from datetime import timedelta
from itertools import chain, count, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._inputs.dates import COUNTED_IN, as_dates, as_index, as_numbers, date_units
from xbreaks._inputs.labels import plain_index, without_zone
from xbreaks._inputs.time import (
    ONE_DAY,
    SECONDS_PER_UNIT,
    calendar_days,
    days_spanned,
    readable_unit,
    trading_week,
)

_MIN_YEARLY_SHARE = 0.9  # of the dates of a yearly pattern, which must have a sample


def in_own_zone(times: pd.Index, attrs: Mapping[Any, Any]) -> pd.Index:
    """A result's times, which it stores in UTC, in the time zone of the input."""
    if not isinstance(times, pd.DatetimeIndex) or "time_zone" not in attrs:
        return times
    utc = times.tz_localize("UTC")
    try:
        return utc.tz_convert(attrs["time_zone"])
    except KeyError, ValueError:  # a zone with no standard name; the instants are still right
        return utc


class Span(NamedTuple):
    """The time from one label to another."""

    length: float
    unit: str | None  # that of numbers, which may be "", or None for the seconds between dates

    @classmethod
    def between(cls, ends: np.ndarray, attrs: Mapping[Any, Any]) -> Span:
        """That of two labels. CF numbers keep their unit, also if they were read back as dates."""
        if ends.dtype.kind in "iuf":
            unit = str(attrs.get("units") or "").partition(" since ")[0].strip()
            return cls(float(ends[1] - ends[0]), unit)
        ends = as_dates(xr.Variable("end", ends, fastpath=True))
        if ends.dtype.kind in "mM":
            # As Python's integers, since 292 years overflow NumPy's nanoseconds.
            first, last = ends.view(np.int64).tolist()
            seconds = (last - first) / round(1 / SECONDS_PER_UNIT[np.datetime_data(ends.dtype)[0]])
        else:
            seconds = (ends[1] - ends[0]).total_seconds()
        size = SECONDS_PER_UNIT.get(str(attrs.get(COUNTED_IN)).lower())
        return cls(seconds / size, attrs[COUNTED_IN]) if size else cls(seconds, None)

    def in_seconds(self) -> Span:
        """The same span in seconds, if its unit is one of time."""
        size = SECONDS_PER_UNIT.get(str(self.unit).lower())
        return Span(self.length * size, None) if size else self


def extended(
    times: pd.Index, attrs: Mapping[Any, Any], steps: int, calendar: pd.Index | None = None
) -> pd.Index | None:
    """`times` followed by `steps` more at the same pace, or None for labels that have no pace.

    Trading days skip the weekend, and any holiday that a `calendar` of such days leaves out.
    """
    if isinstance(times, pd.PeriodIndex):
        pace = int(np.median(np.diff(times.asi8)))
        return times.append(times[[-1] * steps] + pace * np.arange(1, steps + 1))
    times = plain_index(times)
    if isinstance(times, pd.DatetimeIndex | xr.CFTimeIndex):
        times = _with_room(times, steps)
        future = _on_the_calendar(times, steps, calendar)
    elif times.dtype.kind in "iufm":
        future = _numbers_on_the_calendar(xr.Variable("time", times, attrs), steps)
    else:
        return None
    if future is None:
        pace = _usual_gap(times)
        index = xr.CFTimeIndex if isinstance(times, xr.CFTimeIndex) else pd.Index
        future = index([times[-1] + pace * step for step in range(1, steps + 1)])
    return times.append(future)


def in_readable_unit(durations: pd.Index) -> tuple[np.ndarray, str]:
    """Durations as numbers of the largest unit that the longest holds five times, and that unit."""
    seconds = np.asarray(durations / pd.Timedelta(seconds=1))
    unit, size = readable_unit(np.abs(seconds).max())
    return seconds / size, unit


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


def _with_room(dates: pd.Index, steps: int) -> pd.Index:
    """In microseconds, if `steps` more would pass the year 2262, where nanoseconds end."""
    if getattr(dates, "unit", None) != "ns" or len(dates) < 2:
        return dates
    longest = float(np.diff(dates.asi8).max())
    return dates.as_unit("us") if dates.asi8[-1] + steps * longest >= 2.0**63 else dates


def _on_the_calendar(dates: pd.Index, steps: int, calendar: pd.Index | None) -> pd.Index | None:
    """The next dates, if some rule of the calendar gives all of these."""
    # A single week of trading days cannot be told from five days in a row.
    week = trading_week(dates) if isinstance(dates, pd.DatetimeIndex) else None
    if week is not None and days_spanned(dates) > 6:
        return _trading_days_after(dates, week, steps, calendar)
    if len(dates) < 3:
        return None
    frequency = xr.infer_freq(dates)
    if frequency:
        return _calendar_range(dates, frequency, steps)
    if days_spanned(dates) < 2 * len(dates):
        return None
    zone = getattr(dates, "tz", None)
    local = list(dates.tz_localize(None) if zone else dates)
    future = _by_month(local, steps) or _by_year(local, steps)
    if not future or isinstance(dates, xr.CFTimeIndex):
        return xr.CFTimeIndex(future) if future else None
    naive = pd.DatetimeIndex(future).as_unit(dates.unit)
    return naive.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def _numbers_on_the_calendar(labels: xr.Variable, steps: int) -> pd.Index | None:
    """`_on_the_calendar` for CF numbers whose steps differ, as those of months in days do."""
    if not date_units(labels) or labels.size < 3 or np.ptp(np.diff(labels.values)) == 0:
        return None
    dates = as_index(as_dates(labels))
    if dates.dtype.kind in "iuf" or days_spanned(dates) < len(dates) - 1:
        return None
    future = _on_the_calendar(_with_room(dates, steps), steps, None)
    return None if future is None else pd.Index(as_numbers(future.to_numpy(), labels))


def _by_month(dates: list, steps: int) -> list:
    """The next dates, if all fall on one day of their month, or at its middle."""
    months = np.array([12 * date.year + date.month - 1 for date in dates])
    if (np.diff(months) == 0).any():
        return []
    stride = int(np.bincount(np.diff(months)).argmax())
    day, last = max(date.day for date in dates), dates[-1]

    def on_the_day(month: int) -> Any:
        first, following = _start_of_month(last, month), _start_of_month(last, month + 1)
        own_day = min(day, (following - first).days)
        return last.replace(year=first.year, month=first.month, day=own_day)

    def at_the_middle(month: int) -> Any:
        first, following = _start_of_month(last, month), _start_of_month(last, month + 1)
        return first + (following - first) / 2

    for rule in (on_the_day, at_the_middle):
        if all(rule(month) == date for month, date in zip(months.tolist(), dates, strict=True)):
            return [rule(int(months[-1]) + stride * step) for step in range(1, steps + 1)]
    return []


def _by_year(dates: list, steps: int) -> list:
    """The next dates, if they are the same in every year, as dekads and 16-day composites are.

    Leap years may have dates of their own.
    """
    last = dates[-1]

    def start_of(year: int) -> Any:
        return _start_of_month(last, 12 * year)

    def length_of(year: int) -> timedelta:
        return start_of(year + 1) - start_of(year)

    offsets: dict[timedelta, set[timedelta]] = {}  # from the start of a year, by its length
    for date in dates:
        own = offsets.setdefault(length_of(date.year), set())
        own.add(date - start_of(date.year))
    fullest = max(offsets.values(), key=len)

    def dates_of(year: int) -> list:
        own = offsets.get(length_of(year), set())
        pattern = sorted(own if len(own) == len(fullest) else fullest)
        return [start_of(year) + offset for offset in pattern if offset < length_of(year)]

    # A whole year must have been seen twice. Weeks or random days also repeat in the end, but
    # then most dates of the pattern have no sample.
    n_repeated = len(dates) - sum(map(len, offsets.values()))
    if n_repeated < len(fullest):
        return []
    years = range(dates[0].year, last.year + 1)
    n_due = sum(dates[0] <= date <= last for year in years for date in dates_of(year))
    if len(dates) < _MIN_YEARLY_SHARE * n_due:
        return []
    pattern = chain.from_iterable(map(dates_of, count(last.year)))
    return list(islice((date for date in pattern if date > last), steps))


def _start_of_month(like: Any, month: int) -> Any:
    """The start of a `month`, counted from the year 0, in the type and calendar of `like`."""
    midnight = {"hour": 0, "minute": 0, "second": 0, "microsecond": 0}
    return like.replace(year=month // 12, month=month % 12 + 1, day=1, **midnight)


def _trading_days_after(
    times: pd.DatetimeIndex, week: list[bool], steps: int, calendar: pd.Index | None
) -> pd.Index:
    """The next `steps` open days of the `week`, skipping the holidays that `calendar` lacks."""
    last = calendar_days(times[-1:])[0]
    holidays = np.array([], last.dtype)
    if isinstance(calendar, pd.DatetimeIndex) and len(calendar):
        is_zoned = calendar.tz is not None and times.tz is not None
        known = calendar_days(calendar.tz_convert(times.tz) if is_zoned else calendar)
        lacking = np.setdiff1d(np.arange(last + ONE_DAY, known.max()), known)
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
