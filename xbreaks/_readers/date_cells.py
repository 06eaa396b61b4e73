"""Dates and durations from one column: of text, of packed digits, or of counts since an epoch."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from xbreaks._readers.cells import NUMERIC_DATE, is_clock, is_date, most, subsample
from xbreaks._readers.request import IGNORE_TIMES, Request, bad_rows_error, note, shortened

EPOCHS = {  # date_format: (origin, microseconds in a unit, what such numbers are)
    "excel": ("1899-12-30", 86_400e6, "spreadsheet dates"),
    "unix": ("1970-01-01", 1e6, "seconds since 1970"),
    "unix_ms": ("1970-01-01", 1e3, "milliseconds since 1970"),
    "unix_us": ("1970-01-01", 1.0, "microseconds since 1970"),
    "unix_ns": ("1970-01-01", 1e-3, "nanoseconds since 1970"),
    "labview": ("1904-01-01", 1e6, "seconds since 1904"),
}
_MIN_STAMP = pd.Timestamp("1989")  # the earliest date at which numbers pass for a count of seconds
_MAX_STAMP_TICKS = 7e15  # microseconds, or 220 years, from the epoch to the last such count
_MAX_TICKS = 3e17  # microseconds, or nearly ten thousand years, from an epoch to any date
_MIN_LEAD = 4  # factor by which one order of day and month must space the samples more evenly
_PACKED = "%Y%m%d%H%M%S"
_ZONE = r"(?i):\d\d(?:\.\d+)?(?: ?[ap]m)? ?(?:[-+]\d\d(?::?\d\d)?)$"
_END_OF_DAY = r"[ T]24:00(?::00)?$"
_RESPELLINGS = {  # into what pandas reads without guessing
    r"(:\d\d),(\d)": r"\1.\2",
    r"^(\d{4})[M/](\d\d?)$": r"\1-\2",
    r"^(\d\d?)[-/](\d{4})$": r"\2-\1",
    **{
        rf"^(?:(\d{{4}})[- ]?Q{q}|Q{q}[- ](\d{{4}}))$": rf"\1\2-{3 * q - 2:02}" for q in range(1, 5)
    },
    r"^([A-Z]{3,9})-(\d\d)$": r"1 \1 \2",
    r" (?:UTC|GMT)(?=[-+])": "",
}


def parse_dates(cells: pd.Series, request: Request) -> pd.Series:
    """Dates from text, in UTC where the text gives an offset."""
    if request.date_format:
        dates = _to_datetime(cells, request.date_format)
    else:
        for pattern, spelling in _RESPELLINGS.items():
            if any(re.search(pattern, cell, re.IGNORECASE) for cell in cells.iloc[:200]):
                cells = cells.str.replace(pattern, spelling, regex=True, case=False)
        parts = cells.str.extract(f"^{NUMERIC_DATE}$")
        numeric = parts[0].notna().mean() > 0.5
        dates = _parse_numeric(cells, parts, request) if numeric else _parse_unambiguous(cells)
    require_all(dates, cells)
    sample = zip(subsample(dates.array), subsample(cells.array), strict=True)
    if not request.date_format and most(str(date.year) not in cell for date, cell in sample):
        shifts = full_years(dates.dt.year % 100) - dates.dt.year
        for years in set(shifts) - {0}:
            dates = dates.mask(shifts == years, dates + pd.DateOffset(years=int(years)))
        note_century(dates, str(cells.name))
    if re.search(_ZONE, cells.iloc[0]) and not cells.str.contains(r"\+00:?0?0?$").all():
        note(f"The times in {cells.name!r} have offsets and were converted to UTC", IGNORE_TIMES)
    return dates.dt.tz_localize(None)


def parse_clock(cells: pd.Series) -> pd.Series:
    """Durations from times of day or stopwatch readings."""
    text = cells.where(cells.map(is_clock)).str.lower().str.replace(r",(?=\d)", ".", regex=True)
    half = text.str.extract(r"([ap])\.?m")[0]
    text = text.str.replace(r" ?[ap]\.?m\.?", "", regex=True)
    text = text.str.replace(r"^(\d+:\d\d\.\d+)$", r"0:\1", regex=True)  # minutes and seconds
    text = text.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
    clock = pd.to_timedelta(text, errors="coerce")
    require_all(clock, cells)
    noon = pd.Timedelta(hours=12)
    return clock.where(half.isna(), clock % noon + noon * (half == "p").astype(int))


def past_midnight(clock: pd.Series) -> pd.Series:
    """Keep counting where times of day wrap around, forwards or backwards."""
    day = pd.Timedelta(days=1)
    if clock.max() >= day:
        return clock
    steps = clock.diff()
    days = (steps < -day / 2).cumsum() - (steps > day / 2).cumsum()
    return clock + day * (days - days.min())


def from_packed(numbers: pd.Series) -> pd.Series | None:
    """Dates from numbers such as 2024.01, 202401 or 202401311200, if all of them are such."""
    if numbers.max() < 3000 and np.allclose(numbers, numbers.round(2), rtol=0):
        numbers = np.round(100 * numbers)
    low, high = numbers.min(), numbers.max()
    for digits in range(6, 15, 2):
        # Other centuries are rather pressures, or with ten digits seconds since 1970.
        first, last = (10, 30) if digits != 10 and runs_one_way(numbers) else (18, 22)
        if first <= low / 10 ** (digits - 2) <= high / 10 ** (digits - 2) < last:
            text = numbers.astype("int64").astype(str)
            form = _PACKED[: digits - 2]
            when = _to_datetime(text, form, utc=False)
            return when if when.notna().all() and not (numbers % 1).any() else None
    return None


def epoch_of(numbers: pd.Series) -> str | None:
    """The one of the `EPOCHS` of seconds or less in which `numbers` begin in recent years."""
    bounds = _MIN_STAMP, pd.Timestamp.now() + pd.DateOffset(years=2)
    for kind, (origin, scale, _) in list(EPOCHS.items())[1:]:
        low, high = ((one - pd.Timestamp(origin)).total_seconds() * 1e6 for one in bounds)
        if low <= numbers.min() * scale <= high and numbers.max() * scale < _MAX_STAMP_TICKS:
            return kind
    return None


def from_epoch(numbers: pd.Series, kind: str) -> pd.Series:
    """Dates from a count since one of the `EPOCHS`."""
    origin, scale, _ = EPOCHS[kind]
    ticks = numbers * scale
    if ticks.abs().max() > _MAX_TICKS:
        raise ValueError(f"The numbers in {numbers.name!r} are too large for date_format={kind!r}.")
    # A spreadsheet's 15 digits hold milliseconds; what is finer is rounding.
    ticks = np.round(ticks, -3 if kind == "excel" else 0)
    return np.datetime64(origin, "us") + ticks.astype("int64").astype("timedelta64[us]")


def in_utc(dates: pd.Series) -> pd.Series:
    """Dates that were stored as such, without their time zone."""
    if str(dates.dt.tz) not in ("None", "UTC"):
        finding = f"The times in {dates.name!r} have a time zone and were converted to UTC"
        note(finding, IGNORE_TIMES)
    return dates if dates.dt.tz is None else dates.dt.tz_convert(None)


def as_duration(counts: pd.Series, unit: str) -> pd.Series:
    """So many days, hours or the like, in microseconds, which dates of any year can add."""
    ticks = counts * (pd.Timedelta(1, unit) / pd.Timedelta(1, "us"))
    return pd.Series(ticks.round().to_numpy(float).astype("timedelta64[us]"), counts.index)


def full_years(short: pd.Series) -> pd.Series:
    """Years from their last two digits: in one run if they are in order, and in the past."""
    run = pd.Series(np.unwrap(short.ffill().bfill(), period=100), short.index).where(short.notna())
    latest = pd.Timestamp.now().year + 1  # a table may look ahead to the end of a season
    if runs_one_way(run.dropna()):
        return run + (latest - run.max()) // 100 * 100
    return latest - (latest - short) % 100


def note_century(dates: pd.Series, name: str) -> None:
    """Say how two-digit years were read, unless they all fall in this century."""
    first = dates.min().year
    if first < 2000:
        note(
            f"The years in {name!r} have two digits, and are read as {first} to {dates.max().year}",
            f"If that is wrong, date_order= says which part is the year, and {IGNORE_TIMES}",
        )


def require_all(times: pd.Series, cells: pd.Series) -> None:
    """Name the first of the `cells` that did not become one of the `times`."""
    lines = times.index[times.isna()].tolist()
    if lines:
        cell = "" if pd.isna(cells[lines[0]]) else shortened(str(cells[lines[0]]))
        cause = f"Line {lines[0]}, column {cells.name!r}: cannot read {cell!r} as a time."
        cure = "date_format= gives the form, and " if len(lines) == len(times) else ""
        raise bad_rows_error(f"{cause} {cure}{IGNORE_TIMES}", lines, len(times))


def runs_one_way(values: pd.Series | pd.Index) -> bool:
    return values.is_monotonic_increasing or values.is_monotonic_decreasing


def _to_datetime(cells: pd.Series, form: str, utc: bool = True) -> pd.Series:
    """Dates from text in one `form`, with NaT where it does not fit."""
    return pd.to_datetime(cells, format=form, errors="coerce", utc=utc)


def _parse_unambiguous(cells: pd.Series) -> pd.Series:
    """Dates that begin with a four-digit year or name their month."""
    dates = _to_datetime(cells, "ISO8601")
    rest = cells[dates.isna()].dropna()
    # The lenient parser invents what is absent, so it gets only cells that hold a whole date.
    rest = rest[[is_date(cell) for cell in rest]]
    if rest.empty:
        return dates
    # A zone's name can mean several offsets; the clock time is kept as written.
    rest = rest.str.replace(r"(:[\d.]+(?: ?[AP]M)?) (?!UTC|GMT)[A-Z]{2,4}T\b", r"\1", regex=True)
    next_day = as_duration(rest.str.contains(_END_OF_DAY), "D")
    rest = rest.str.replace(_END_OF_DAY, " 00:00", regex=True)
    # One form for all cells is many times faster than "mixed", which parses each anew.
    form = next(filter(None, map(guess_datetime_format, subsample(rest.tolist(), 10))), "mixed")
    parsed = _to_datetime(rest, form)
    if parsed.isna().any():
        parsed = _to_datetime(rest, "mixed")
    return (parsed + next_day).reindex(cells.index).fillna(dates)


def _parse_numeric(cells: pd.Series, parts: pd.DataFrame, request: Request) -> pd.Series:
    """Dates such as 01/02/2024, in the one order of day and month that fits them all."""
    first = parts.dropna(subset=0).iloc[0]
    if request.date_order and len(first[0]) < 4:
        return _parse_in_order(parts, request.date_order)
    if len(first[0]) == 4:
        return _parse_in_order(parts, "ymd")
    orders = ["dmy", "mdy", "ymd"][: 2 if len(first[3]) == 4 else 3]
    # Reading a long column in a wrong order is slow, and a sample rules out most.
    sample = parts.loc[list(subsample(parts.index.tolist()))]
    orders = [order for order in orders if _parse_in_order(sample, order).notna().all()] or orders
    readings = {order: _parse_in_order(parts, order) for order in orders}
    complete = {order: dates for order, dates in readings.items() if dates.notna().all()}
    if not complete:
        return max(readings.values(), key=pd.Series.count)
    if first[1] == "." and "dmy" in complete:  # nobody writes the month first between dots
        complete.pop("mdy", None)
    return _most_regular(complete, cells.iloc[0], is_dotted=first[1] == ".")


def _parse_in_order(parts: pd.DataFrame, order: str) -> pd.Series:
    """Dates from the groups of `NUMERIC_DATE`, read in an `order` such as "dmy"."""
    fields = dict(zip(order, (parts[0], parts[2], parts[3]), strict=True))
    year, month, day = fields["y"], fields["m"].str.zfill(2), fields["d"].str.zfill(2)
    short = pd.to_numeric(year.where(year.str.len() == 2))
    if short.notna().any():
        year = year.mask(short.notna(), full_years(short).astype("Int64").astype(str))
    possible = (year.str.len() == 4) & (pd.to_numeric(month) <= 12) & (day.str.len() == 2)
    clock = parts[4].fillna("00:00").str.replace(r"^(\d\d?)\.(\d\d)\.", r"\1:\2:", regex=True)
    return _parse_unambiguous((year + "-" + month + "-" + day + " " + clock).where(possible))


def _most_regular(readings: dict[str, pd.Series], example: str, is_dotted: bool) -> pd.Series:
    """Of the dates under each order of day, month and year, those that are spaced most evenly."""
    usual, dates = next(iter(readings.items()))
    if all(map(dates.equals, readings.values())):
        return dates
    steps = {order: _steps(dates) for order, dates in readings.items()}
    # Months differ in length.
    best = [order for order, own in steps.items() if own.max() <= 1.2 * own.min()]
    if len(best) > 1 and not dates.is_unique:  # many rows a day come on days in a row
        best = [min(best, key=lambda order: steps[order].sum())]
    if not best:  # a wrong order jumps by months or years, which dwarfs any lost sample
        coverage = {order: own.median() / own.mean() for order, own in steps.items()}
        best = [order for order in steps if _MIN_LEAD * coverage[order] > max(coverage.values())]
    if is_dotted and best == [usual]:
        return dates
    doubt = f"Dates such as {example!r} can be read in more than one order."
    if is_dotted and usual in best:
        best, reason = [usual], "as is usual with dots"
    elif len(best) == 1:
        reason = "which spaces them most evenly"
    else:
        raise ValueError(f"{doubt} Set {_orders(readings)}.")
    others = _orders(order for order in readings if order != best[0])
    note(f"{doubt} Took date_order={best[0]!r}, {reason}", f"Otherwise set {others}.")
    return readings[best[0]]


def _steps(dates: pd.Series) -> pd.Series:
    """The seconds from each new date to the next. A lone date has one step of none."""
    steps = dates.drop_duplicates().diff().dropna().abs().dt.total_seconds()
    return steps if len(steps) else pd.Series([0.0])


def _orders(orders: Iterable[str]) -> str:
    return " or ".join(f"date_order={order!r}" for order in orders)
