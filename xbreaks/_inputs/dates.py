"""Dates in one form, whichever way they were given or stored.

A date arrives as NumPy's, as cftime's, or as a CF number such as 31 "days since 2000-01-01", and a
file may hand back another of these than was written. The common form is NumPy's date wherever the
calendar is the real one, in any century, and cftime's in the calendars of models.
"""

from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

# Attributes of a result's times, which tell the form of the input's where xarray would forget it.
DECODE_AS = "decode_as"  # a type such as "datetime64[s]", or the calendar of cftime dates
COUNTED_IN = "counted_in"  # the unit of CF numbers

EPOCH_UNITS = "microseconds since 1970-01-01"
REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_NANOSECOND_RANGE = np.array(["1677-09-22", "2262-04-11"], "M8[D]")  # xarray's default


def date_units(labels: xr.Variable) -> str | None:
    """The units of CF numbers, such as "days since 2000-01-01", or None for other labels."""
    units = full_units(labels.attrs)
    return units if labels.dtype.kind in "iuf" and " since " in units else None


def full_units(attrs: Mapping[Any, Any]) -> str:
    """The units, with any date that a store has set apart for xarray to leave the numbers be."""
    units = str(attrs.get("units", ""))
    is_set_apart = units and "time_origin" in attrs and " since " not in units
    return f"{units} since {attrs['time_origin']}" if is_set_apart else units


def as_dates(labels: xr.Variable) -> np.ndarray:
    """The labels in the common form. Those that tell no date, like "months since", are kept."""
    units = date_units(labels)
    return _in_common_form(_decoded(labels, units) if units else labels.values)


def as_index(labels: np.ndarray) -> pd.Index:
    """Labels (label,) as an index, which for cftime dates knows their calendar."""
    return xr.CFTimeIndex(labels) if calendar_of(labels) else pd.Index(labels)


def differ_in_form(one: xr.Variable, other: xr.Variable) -> bool:
    """Whether both hold dates, which cannot be compared as they are."""
    forms = _form(one), _form(other)
    return None not in forms and forms[0] != forms[1]


def comparable(one: xr.Variable, other: xr.Variable) -> tuple[np.ndarray, np.ndarray]:
    """The labels of both: in the common form if they are dates in different forms."""
    if not differ_in_form(one, other):
        return one.values, other.values
    dates = as_dates(one), as_dates(other)
    if all(labels.dtype.kind in "iuf" for labels in dates):
        raise ValueError(
            f"Times in {date_units(one)} cannot be matched with times in {date_units(other)}. "
            "Count both from one date, in one unit."
        )
    return dates


def as_numbers(dates: np.ndarray, like: xr.Variable) -> np.ndarray:
    """Dates in the common form as CF numbers, in the units and the calendar of `like`."""
    units, calendar = str(date_units(like)), like.attrs.get("calendar", "standard")
    return np.asarray(cftime.date2num(_as_cftime(dates, calendar), units, calendar))


def decodes_with_gaps(labels: xr.Variable) -> bool:
    """Whether xarray reads these CF numbers rightly as NumPy's dates, which can be missing."""
    units, calendar = date_units(labels), labels.attrs.get("calendar", "standard")
    numbers = np.append(0, labels.values[~np.isnan(labels.values)])  # NaN hides an overflow
    try:
        dates = _by_xarray(numbers, units, calendar)
        # It misreads some origins, such as one in a time zone without a sign.
        origin = _in_common_form(np.array([cftime.num2date(0, _in_days(units), calendar)]))
    except ValueError, OverflowError:
        return False
    return bool(abs(dates[0] - origin[0]) < np.timedelta64(1, "ms"))


def is_beyond_nanoseconds(dates: np.ndarray) -> bool:
    """Whether some of NumPy's `dates` lie outside the years 1678 to 2262."""
    days = dates.astype("M8[D]")
    return bool(((days < _NANOSECOND_RANGE[0]) | (days >= _NANOSECOND_RANGE[1])).any())


def form_attrs(labels: xr.Variable) -> dict[str, str]:
    """The attributes by which `in_own_form` and the rates know the form of these labels."""
    units, values = date_units(labels), labels.values
    if units:
        return {COUNTED_IN: units.partition(" since ")[0].strip()}
    if values.dtype.kind == "M" and is_beyond_nanoseconds(values):
        return {DECODE_AS: str(values.dtype)}
    calendar = calendar_of(values)
    return {DECODE_AS: calendar} if calendar in REAL_CALENDARS else {}


def decoder(form: str) -> Any:
    """What makes xarray read dates in the `form` that `DECODE_AS` names."""
    if form in REAL_CALENDARS:
        return xr.coders.CFDatetimeCoder(use_cftime=True)
    unit: Any = np.datetime_data(form)[0]
    return xr.coders.CFDatetimeCoder(time_unit=unit)


def in_own_form(dates: np.ndarray, form: str) -> np.ndarray:
    """Dates that xarray has decoded by its own rules, in the `form` that `DECODE_AS` names."""
    if form in REAL_CALENDARS:
        return _as_cftime(dates, form)
    return _in_common_form(dates).astype(form)


def calendar_of(values: np.ndarray) -> str | None:
    """That of cftime dates, among which some may be missing."""
    dates = values.flat if values.dtype == object else ()
    return next((date.calendar for date in dates if isinstance(date, cftime.datetime)), None)


def _form(labels: xr.Variable) -> Any:
    """What two sets of dates must share to be compared as they are. None if these are no dates."""
    units = date_units(labels)
    if units:
        return units, labels.attrs.get("calendar", "standard")
    if labels.dtype.kind == "O":
        return calendar_of(labels.values)
    # Dates in a time zone, which pandas holds, are compared with one another by pandas.
    return "numpy" if isinstance(labels.dtype, np.dtype) and labels.dtype.kind == "M" else None


def _decoded(labels: xr.Variable, units: str) -> np.ndarray:
    """CF numbers as dates. Where xarray is right it does this, so that a stored result agrees."""
    numbers, calendar = labels.values, labels.attrs.get("calendar", "standard")
    if decodes_with_gaps(labels):
        return _by_xarray(numbers.ravel(), units, calendar).reshape(numbers.shape)
    dates, is_known = np.full(numbers.shape, None), ~np.isnan(numbers)
    try:
        dates[is_known] = cftime.num2date(numbers[is_known], units, calendar)
    except ValueError, OverflowError:
        return numbers
    return dates


def _by_xarray(numbers: np.ndarray, units: str | None, calendar: str) -> np.ndarray:
    encoded = xr.Variable("date", numbers, {"units": units, "calendar": calendar})
    return xr.coders.CFDatetimeCoder(use_cftime=False).decode(encoded).values


def _in_days(units: str | None) -> str:
    return "days since " + str(units).partition(" since ")[2]


def _in_common_form(values: np.ndarray) -> np.ndarray:
    calendar = calendar_of(values)
    if calendar not in REAL_CALENDARS:
        return values
    is_date = np.vectorize(isinstance, excluded=[1])(values, cftime.datetime)
    dates = np.full(values.shape, np.datetime64("NaT", "us"))
    dates[is_date] = cftime.date2num(values[is_date], EPOCH_UNITS, calendar).astype("M8[us]")
    return dates


def _as_cftime(dates: np.ndarray, calendar: str) -> np.ndarray:
    if dates.dtype.kind != "M":
        return dates
    converted, is_date = np.full(dates.shape, None), ~np.isnat(dates)
    microseconds = dates[is_date].astype("M8[us]").astype(np.int64)
    converted[is_date] = cftime.num2date(microseconds, EPOCH_UNITS, calendar)
    return converted
