"""Dates that are spread over several columns, as year, month, day, hour and so on."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from xbreaks._readers import date_cells
from xbreaks._readers.cells import MONTHS, SERIES_KEY, Table
from xbreaks._readers.request import note

_PARTS = {  # part: (short names, min, max, the parts that it divides)
    "year": ("yyyy yy yr y", 0, 2999, ()),
    "quarter": ("qtr q", 1, 4, ("year",)),
    "month": ("mm mo mon mnth mn m", 1, 12, ("year",)),
    "day": ("dd dy da d tag", 1, 31, ("month",)),
    "week": ("wk weekofyear", 1, 53, ("year",)),
    "day_of_year": ("doy dayofyear jday yday julianday day", 1, 366, ("year",)),
    "hour": ("hh hr h", 0, 24, ("day", "day_of_year")),
    "hhmm": ("hour", 0, 2400, ("day", "day_of_year")),
    "minute": ("mm mn min mi", 0, 59, ("hour",)),
    "second": ("ss sec s", 0, 60, ("minute", "hhmm")),
}
_NAMES = {name for part, (short, *_) in _PARTS.items() for name in (part, *short.split())}
_SPELLED = {  # months and quarters, by their first three characters
    **{name: number for number, name in enumerate(MONTHS, start=1)},
    **{f"m{number:02}": number for number in range(1, 13)},
    **{f"q{zero}{number}": number for zero in ("", "0") for number in range(1, 5)},
}
_YEARS = (1600, 2200)  # that a column must hold to pass for years without that name


def find_parts(table: Table, names: Sequence[str], days: pd.Series | None = None) -> dict[str, str]:
    """The column of each part of a date, or of the time of day if the `days` are known."""
    spare = _spare_day_of_year(table, names) if days is None else None
    if spare:
        table = replace(table, columns=table.columns.drop(columns=spare))
        parts = _find_parts(table, [name for name in names if name != spare], days, _PARTS)
        return parts and {**parts, "day_of_year": spare}
    # The first days of a year can pass for months, but then the rows come out with no order.
    without_months = [part for part in _PARTS if part not in ("quarter", "month", "week")]
    parts = _find_parts(table, names, days, _PARTS)
    return parts or _find_parts(table, names, days, without_months)


def note_guesses(parts: dict[str, str]) -> tuple[str, ...]:
    """The columns that may be asked for as channels. Those known by their values are noted."""
    guesses = [
        f"{name!r} as the {part.replace('_', ' ')}"
        for part, name in parts.items()
        if _bare(name) not in _NAMES
    ]
    if guesses:
        note(f"Read {', '.join(guesses)}", "time=False makes channels of them.")
    return tuple(name for part, name in parts.items() if name.lower() != part)


def from_parts(table: Table, used: dict[str, str]) -> pd.Series:
    """The dates that the columns `used` spell out."""
    parts = {part: _numbers(table, name) for part, name in used.items()}
    label = ", ".join(used.values())
    is_short = parts["year"].max() < 100
    month = parts.get("month", 3 * parts.get("quarter", 1) - 2)
    year = date_cells.full_years(parts["year"]) if is_short else parts["year"]
    when = to_dates(year, month, parts.get("day", 1))
    if "day_of_year" in parts and "day" not in parts:
        when += date_cells.as_duration(parts["day_of_year"] - when.dt.day_of_year, "D")
    elif "week" in parts and "month" not in parts:  # ISO's first week holds 4 January
        monday = 3 - (when.dt.day_of_week + 3) % 7
        when += date_cells.as_duration(monday + 7 * (parts["week"] - 1), "D")
    when += time_of_day(table, used)
    if when.isna().any():
        written = table.columns[list(used.values())].astype(object).map(str).agg(" ".join, axis=1)
        date_cells.require_all(when, written.rename(label))
    if is_short:
        date_cells.note_century(when, label)
    return when


def to_dates(years: pd.Series, months: pd.Series | int, days: pd.Series | int) -> pd.Series:
    """The dates with these parts, in any year; NaT where there is no such day."""
    parts = pd.DataFrame({"year": years, "month": months, "day": days}, dtype=float)
    is_valid = (parts % 1 == 0).all(axis=1) & parts["month"].between(1, 12)
    year, month, day = parts.where(is_valid & parts["day"].between(1, 31)).to_numpy().T
    starts = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    when = starts + (day - 1).astype("timedelta64[D]")
    in_month = when.astype("datetime64[M]") == starts
    return pd.Series(when.astype("datetime64[us]"), parts.index).where(in_month)


def time_of_day(table: Table, used: dict[str, str]) -> pd.Series | pd.Timedelta:
    """The hours, minutes and seconds among the columns `used`, as durations."""
    parts = {part: _numbers(table, name) for part, name in used.items()}
    if "hhmm" in parts and "hour" not in parts:
        parts["hour"], parts["minute"] = divmod(parts["hhmm"], 100)
    units = {"hour": "h", "minute": "m", "second": "s"}
    spans = (date_cells.as_duration(parts[part], units[part]) for part in units if part in parts)
    return sum(spans, pd.Timedelta(0, "s").as_unit("us"))


def is_part_of(times: pd.Series, name: str, values: pd.Series, by_values: bool) -> bool:
    """Whether a column only repeats a part of the dates `times`, by its name or `by_values`."""
    if _bare(name) in (*_PARTS, "weekday") and not (values % 1).any():
        return True
    at = times.dt
    if values.between(*_YEARS).all() and (values - at.year).between(0, 1).all():
        return True  # also with a fraction
    if (values % 1).round(6).nunique() > 1:  # as most channels are, which spares them the rest
        return False
    parts = {part: getattr(at, part) for part in _PARTS if part not in ("week", "hhmm")}
    parts |= {"week": at.isocalendar().week.astype(int), "hhmm": 100 * at.hour + at.minute}
    for part, own in [*parts.items(), ("week", at.day_of_week), ("week", (at.day_of_week + 1) % 7)]:
        # Years have two digits or count from the first, and other parts may start at 0 or 1.
        offsets = (values - own) % 100 if part == "year" else values - own
        is_named = _bare(name) in _PARTS[part][0].split() and not offsets.any()
        if offsets.nunique() == 1 and (is_named or (by_values and values.nunique() > 1)):
            return True
    return False


def _spare_day_of_year(table: Table, names: Sequence[str]) -> str | None:
    """A day of the year beside the month and day, which in January would pass for another part."""
    year = next((i for i, name in enumerate(names) if _spells(table, name, "year", {})), None)
    if year is None or len(names) < year + 4:
        return None
    years, first, second, third = (_numbers(table, name) for name in names[year : year + 4])
    for spare, month, day in ((first, second, third), (third, first, second)):
        is_unknown = _bare(str(spare.name)) not in _NAMES
        if is_unknown and (to_dates(years, month, day).dt.day_of_year == spare).all():
            return str(spare.name)
    return None


def _find_parts(
    table: Table, names: Sequence[str], days: pd.Series | None, sought: Iterable[str]
) -> dict[str, str]:
    """The columns of the `sought` parts, from the coarsest down, by their names or values."""
    spelled = {} if days is None else {"day": days}
    for part in sought:
        short, _, _, divided = _PARTS[part]
        if not (spelled.keys() & set(divided) if divided else days is None):
            continue
        free = [name for name in names if name not in [one.name for one in spelled.values()]]
        # Short names also stand for measurements, as "mm" and "min" do.
        own = [n for n in free if _bare(n) in (part, *short.split()) and _fits(table, n, part)]
        own = own or [n for n in free if n.lower() == part and not _fits(table, n, "hhmm")]
        unknown = [name for name in free if _bare(name) not in _NAMES]
        own = own or [name for name in unknown if _spells(table, name, part, spelled)]
        if own:
            spelled[part] = _numbers(table, own[0])
    found = {part: str(one.name) for part, one in spelled.items() if one is not days}
    is_guess = _bare(found.get("year", "year")) not in _NAMES
    return {} if is_guess and pd.DataFrame(spelled).duplicated().any() else found


def _spells(table: Table, name: str, part: str, coarser: dict[str, pd.Series]) -> bool:
    """Whether a column holds `part`, going by its values alone.

    It must come right after `coarser` parts that rows share, and keep those rows in order.
    """
    if not coarser:
        return _numbers(table, name).between(*_YEARS).all() and _fits(table, name, part)
    finest, above = list(coarser.items())[-1]
    _, _, high, divided = _PARTS[part]
    follows = table.names.index(name) == table.names.index(str(above.name)) + 1
    is_key = SERIES_KEY.fullmatch(name)
    if is_key or not (follows and finest in divided and _fits(table, name, part)):
        return False
    rows = pd.MultiIndex.from_arrays([*coarser.values(), _numbers(table, name)])
    values = np.sort(rows.levels[-1])
    step = np.diff(values).min() if len(values) > 1 else 1  # every ten minutes ends at 50
    is_full = values[-1] + step - 1 >= 0.9 * high
    # Within one year, small numbers are rather its first months or days.
    is_likely = is_full if above.nunique() > 1 else part not in ("quarter", "week")
    return is_likely and date_cells.runs_one_way(rows) and rows.droplevel(-1).has_duplicates


def _fits(table: Table, name: str, part: str) -> bool:
    """Whether all of a column's values are possible for `part`."""
    values = _numbers(table, name)
    _, low, high, _ = _PARTS[part]
    if part == "hhmm" and not (values.max() >= 100 and (values % 100 < 60).all()):
        return False
    is_whole = part == "second" or not (values % 1).any()
    return bool(values.between(low, high).all() and is_whole)


def _numbers(table: Table, name: str) -> pd.Series:
    """A column as numbers, also where it names its months or quarters."""
    values = table.numbers(name).values.rename(name)
    if not values.hasnans:
        return values
    spelled = table.columns[name].astype(str).str.strip().str[:3].str.lower()
    return values.fillna(spelled.map(_SPELLED))


def _bare(name: str) -> str:
    """A column's name in lower case, without its unit and its punctuation."""
    return re.sub(r"[\[(].*|[\W_]", "", name).lower()
