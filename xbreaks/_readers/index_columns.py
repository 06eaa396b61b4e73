"""The columns that index a table's rows, and so are no signal.

They tell the time, count the samples, or name the series of a long table.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from xbreaks._readers import date_cells, date_columns
from xbreaks._readers.cells import SERIES_KEY, Table, is_clock, is_date, is_missing, is_text
from xbreaks._readers.date_cells import EPOCHS, epoch_of, from_packed, runs_one_way
from xbreaks._readers.date_columns import is_part_of
from xbreaks._readers.request import IGNORE_TIMES, bad_rows_error, locate, note

_UNIT = r"(?:[ _/]*[\[(](?P<bracketed>.*)[\])]|[ _/]+(?P<bare>[mun]?s|sec|seconds|min|h|utc))?"
_DATE_NAME = r"date|date[ _/]?time|time[ _]?stamp|datum|fecha|zeitstempel"
TIME_NAME = re.compile(
    rf"(?:{_DATE_NAME}|(?:(?:elapsed|unix|epoch)[ _]?)?time|zeit|temps|tiempo|tijd){_UNIT}", re.I
)
UNIT_NAME = re.compile(r"units?|uom", re.I)  # of the column of units in a long table
# These also name measurements (T is a temperature), so their values must run one way.
_COUNTER_NAME = re.compile(
    r"(?:t|ts|times|timestamps|seconds?|secs?|ms|millis|minutes?|hours?|days?|weeks?|months?|years?|epoch"
    r"|[hbm]?jd|julian[ _]?(?:day|date)|dec(?:imal)?[ _]?(?:year|date)"
    rf"|elapsed|samples?|index|step|frame|x_value|unnamed: 0|.*[ _]time|time[ _].*?){_UNIT}",
    re.I,
)
_FINE_TIME = re.compile(rf"(?:t|(?i:ts|timestamps|millis|elapsed)){_UNIT}")  # these may repeat
_EXCEL_RANGE = (20_000, 60_000)  # 1954 to 2064
_JULIAN_RANGE = (2_400_000, 2_500_000)  # 1858 to 2132
_TIME_WORD = re.compile(
    r"(date|sys|system|up)?time(stamp)?s?|stamp|date|epoch|unix|utc|ts|elapsed|millis|micros|m?jd"
)
_COUNT_WORD = re.compile(
    r"index|idx|samples?|counter|cnt|seq|sequence|record|row|packet|frame|instant|id|no|nr"
)
_MAX_PACE = 32 * 86_400e6  # microseconds between timestamps whose name does not say what they are
_SECONDS_PER_UNIT = np.array([1e-9, 1e-6, 1e-3, 1, 60, 3600, 86_400])
_MIN_ROWS = 10  # for values alone to show what a column is


class TimeAxis(NamedTuple):
    """The time of each row."""

    values: pd.Series
    columns: list[str]  # that it was made from
    units: str = ""
    guessed: tuple[str, ...] = ()  # those of `columns` that may be asked for as channels


def find_time(table: Table) -> TimeAxis | None:
    """The time of each row, or None if the table does not tell it."""
    request = table.request
    if request.time is False:
        return None
    names = [name for name in table.names if name not in request.exclude]
    if request.time:
        axis = _time_axis(table.names[locate(request.time, table.names, "time")], table)
        return _with_clock(axis, names, table)
    guess = _guess_time(names, table)
    if guess:
        return _with_clock(guess, names, table)
    if request.date_format or request.date_order:
        raise ValueError("Found no time column to read dates from. Name it with time=.")
    return None


def find_keys(table: Table, times: pd.Series, used: Sequence[str]) -> list[str]:
    """The columns that say which series a row belongs to; none if the table is not long."""
    frame = table.columns
    others = [name for name in frame if name not in used and not UNIT_NAME.fullmatch(name)]
    shares_times = times.duplicated(keep=False).mean() > 0.5
    if not shares_times and "value" not in [name.strip("_").lower() for name in others]:
        return []
    named = [n for n in others if SERIES_KEY.fullmatch(n) and frame[n].dtype.kind != "f"]
    texts = [n for n in others if shares_times and n not in named and table.holds(n, is_text)]
    keys = [n for n in [*named, *texts] if 2 <= frame[n].nunique() <= len(frame) / 2]
    keys = [name for name in keys if not frame[name].hasnans]
    for chosen in [*([key] for key in keys), *(keys[:n] for n in range(2, len(keys) + 1))]:
        repeated = pd.concat([times, frame[chosen]], axis=1).duplicated()
        if not repeated.any():
            return chosen
    if keys and keys[0] in named and repeated.mean() < 0.1:
        line = repeated.idxmax()
        series = str(frame[keys[0]][line])
        message = f"Line {line} gives a second value for {series!r} at {times[line]}."
        raise bad_rows_error(message, frame.index[repeated].tolist(), len(frame))
    return []


def spread_packets(axis: TimeAxis) -> pd.Series:
    """A time of its own for each sample, where packets of them share a stamp."""
    if axis.values.is_monotonic_decreasing and not axis.values.is_monotonic_increasing:
        return spread_packets(axis._replace(values=axis.values[::-1]))[::-1]
    times = axis.values
    if not times.is_monotonic_increasing or times.duplicated(keep=False).mean() <= 0.5:
        return times
    is_number = times.dtype.kind in "iuf"
    elapsed = ((times - times.iloc[0]) / (1 if is_number else pd.Timedelta(1, "s"))).to_numpy()
    stamps, starts = np.unique(elapsed, return_index=True)
    if len(stamps) < 3:
        return times
    step = np.median(np.diff(stamps))
    # Rows that share a day or an hour are rather of different places or subjects.
    if step > 60 and not is_number:
        return times
    rows = np.arange(len(times))
    pace = step / np.median(np.diff(starts))
    within = np.interp(rows, starts, stamps) + pace * np.maximum(rows - starts[-1], 0)
    even = np.linspace(0, within[-1], len(rows))
    elapsed = even if np.abs(even - within).max() <= 2 * step else within  # a pause stays one
    note(
        f"Several samples share each time in {axis.columns[0]!r}, and are now spread evenly "
        "between those times",
        IGNORE_TIMES,
    )
    return times.iloc[0] + pd.Series(elapsed if is_number else pd.to_timedelta(elapsed, unit="s"))


def why_no_signal(name: str, values: pd.Series, times: pd.Series | None) -> str | None:
    """What the column does in place of measuring, if anything."""
    if len(values) < 3 or values.hasnans:
        return None
    is_judged = len(values) >= _MIN_ROWS
    if times is not None and times.dtype.kind == "M" and is_part_of(times, name, values, is_judged):
        return "is a part of the date"
    if _is_counter(values, is_named=_has_word(name, _COUNT_WORD)):
        return "only counts the samples"
    if times is None or values.nunique() < 2 or not runs_one_way(values):
        return None
    is_dated = times.dtype.kind in "mM"
    is_time = is_judged and _keeps_pace(values, times) if is_dated else _is_timestamp(name, values)
    return "tells the time again" if is_time or _has_word(name, _TIME_WORD) else None


def _guess_time(names: list[str], table: Table) -> TimeAxis | None:
    """The time, by the clues from the surest to the weakest."""
    named = [name for name in names if TIME_NAME.fullmatch(name)]
    dated = [name for name in [*named, *names] if table.holds(name, is_date)]
    dated += [name for name in named if re.match(_DATE_NAME, name, re.I)]
    if dated:
        return _time_axis(dated[0], table)
    parts = date_columns.find_parts(table, [n for n in names if not table.holds(n, is_clock)])
    if len(parts) > 1:
        guessed = date_columns.note_guesses(parts)
        dates = date_columns.from_parts(table, parts)
        return TimeAxis(dates, list(parts.values()), guessed=guessed)
    clocks = [*named, *(name for name in names if table.holds(name, is_clock))]
    if clocks:
        return _time_axis(clocks[0], table)
    if len(table.names) < 2 or len(table.columns) < 3:
        return None
    name = _find_counter([n for n in names if n not in (table.request.channels or ())], table)
    return None if name is None else _time_axis(name, table)


def _time_axis(name: str, table: Table) -> TimeAxis:
    """The column `name` as dates, as durations, or as numbers with their unit."""
    column, request = table.columns[name], table.request
    if column.dtype.kind in "mM":
        date_cells.require_all(column, column)
        return TimeAxis(date_cells.in_utc(column) if column.dtype.kind == "M" else column, [name])
    is_pattern = request.date_format not in (None, "number", *EPOCHS)
    if is_pattern or table.holds(name, is_date):
        if request.date_format and not is_pattern:
            raise ValueError(f"date_format={request.date_format!r} needs numbers in {name!r}.")
        return TimeAxis(date_cells.parse_dates(_time_cells(column), request), [name])
    if table.holds(name, is_clock):
        clock = date_cells.parse_clock(_time_cells(column))
        return TimeAxis(date_cells.past_midnight(clock), [name])
    numbers = table.numbers(name)
    finite = np.isfinite(numbers.values)
    if not runs_one_way(numbers.values):  # or else 99 is a time like any other
        finite &= ~numbers.values.isin(request.missing_numbers(name))
    if not finite.all():
        date_cells.require_all(numbers.values.where(finite), _time_cells(column))
    when = _as_dates(numbers.values.rename(name), table)
    if when is not None:
        return TimeAxis(when, [name])
    found = TIME_NAME.fullmatch(name) or _COUNTER_NAME.fullmatch(name)
    in_name = (found["bracketed"] or found["bare"] or "") if found else ""
    return TimeAxis(numbers.values, [name], numbers.unit or table.units[name] or in_name)


def _time_cells(column: pd.Series) -> pd.Series:
    """The text of a time column, which may have no gaps."""
    cells = column.astype(str).where(column.notna(), "").str.strip()
    gaps = cells[cells.str.len() < 8].map(is_missing).astype(bool)
    if gaps.any():
        lines = gaps.index[gaps].tolist()
        message = f"Line {lines[0]} has no time in {column.name!r}. {IGNORE_TIMES}"
        raise bad_rows_error(message, lines, len(column))
    return cells


def _as_dates(numbers: pd.Series, table: Table) -> pd.Series | None:
    """The dates that a column of numbers stands for, going by its name and its range."""
    name, request = str(numbers.name), table.request
    if request.date_format:
        is_epoch = request.date_format in EPOCHS
        return date_cells.from_epoch(numbers, request.date_format) if is_epoch else None
    when = from_packed(numbers)
    if when is not None:
        return when
    like_excel = numbers.between(*_EXCEL_RANGE).all()
    says_date = re.search(_DATE_NAME, name, re.I)
    kind = "excel" if like_excel and says_date else epoch_of(numbers)
    if kind:
        note(
            f"Read {name!r} as {EPOCHS[kind][2]}",
            f"date_format={kind!r} confirms that, and date_format='number' keeps the numbers.",
        )
        return date_cells.from_epoch(numbers, kind)
    if name.lower() == "time" and like_excel:
        form, meaning = "excel", "spreadsheet dates"
    elif says_date and numbers.min() > 1e4 and from_packed(20_000_000 + numbers) is not None:
        form, meaning = "%y%m%d", "dates with two digits for the year"
    else:
        return None
    cure = f"date_format='number' confirms that, and date_format={form!r} converts them."
    note(f"Kept {name!r} as numbers, although they could be {meaning}", cure)
    return None


def _with_clock(axis: TimeAxis, names: list[str], table: Table) -> TimeAxis:
    """Add the time of day, where it has columns of its own beside the date."""
    days, every = axis.values, table.names
    if days.dtype.kind != "M" or not days.equals(days.dt.normalize()):
        return axis
    at = max(map(every.index, axis.columns))
    for name in [*every[at + 1 : at + 2], *every[max(at - 1, 0) : at]]:
        if name in names and table.holds(name, is_clock):
            clock = date_cells.parse_clock(_time_cells(table.columns[name]))
            clock = clock if days.dt.unit == "ns" else clock.dt.as_unit("us")  # for any year
            return axis._replace(values=days + clock, columns=[*axis.columns, name])
    if days.is_unique:
        return axis
    others = [name for name in names if name not in axis.columns]
    parts = date_columns.find_parts(table, others, days.rename(every[at]))
    if not parts:
        return axis
    added = tuple(parts.values())
    date_columns.note_guesses(parts)
    values = days + date_columns.time_of_day(table, parts)
    date_cells.require_all(values, table.columns[added[0]])
    return TimeAxis(values, [*axis.columns, *added], guessed=(*axis.guessed, *added))


def _find_counter(names: list[str], table: Table) -> str | None:
    """A column of numbers that tells the time although its name does not quite say so."""
    values = {name: table.numbers(name).values for name in names}
    known = {name: column[np.isfinite(column)] for name, column in values.items()}
    values = {name: column for name, column in values.items() if len(known[name]) == len(column)}
    named = [name for name in values if _COUNTER_NAME.fullmatch(name)]
    first = [name for name in table.names[:1] if name in values]
    # Eight digits or more seldom spell a date by chance, under any name.
    for name in [*named, *first, *(name for name in values if values[name].min() > 1e7)]:
        if values[name].nunique() > 1 and from_packed(values[name]) is not None:
            return name
    stamps = [name for name in values if _is_timestamp(name, values[name])]
    if stamps:
        return stamps[0]
    for name in [*named, *first]:
        steps = np.diff(values[name].to_numpy(float))
        one_way = (steps > 0).all() or (steps < 0).all()
        in_packets = _FINE_TIME.fullmatch(name) and steps.min() >= 0 and steps.any()
        if name in named and (one_way or in_packets or find_keys(table, values[name], [name])):
            return name
        if one_way and np.allclose(steps, np.median(steps), rtol=0.2, atol=0):
            # Beside columns with names, one without is the index that pandas writes.
            if table.unnamed != {name}:
                note(f"Took {name!r} as time, for its even steps", "time=False makes it a channel.")
            return name
    for name in names:  # with gaps, which `_time_axis` refuses
        if name not in values and _FINE_TIME.fullmatch(name) and _mostly_rises(known[name]):
            return name
    for name in [*named, *first]:
        if not _mostly_rises(values[name]):
            continue
        if values[name].between(*_JULIAN_RANGE).all():
            note(f"Took {name!r} as time, in Julian days", "time=False makes it a channel.")
            return name
        note(
            f"Read {name!r} as a channel, although it rises like a time",
            f"time={name!r} makes it the time, and time=False confirms that there is none.",
        )
        break
    return None


def _mostly_rises(values: pd.Series) -> bool:
    """Whether it does so at nearly every step, as the times of a few runs in a row do."""
    return len(values) >= _MIN_ROWS and np.mean(np.diff(values.to_numpy(float)) > 0) >= 0.9


def _is_timestamp(name: str, values: pd.Series) -> bool:
    """Whether `values` run one way, where seconds since 1970 or the like would be."""
    kind = epoch_of(values)
    if not kind:
        return False
    # A population can be as large, but grows by more from row to row than samples lie apart.
    pace = np.ptp(values) / len(values) * EPOCHS[kind][1]
    return pace > 0 and (_has_word(name, _TIME_WORD) or (runs_one_way(values) and pace < _MAX_PACE))


def _keeps_pace(values: pd.Series, times: pd.Series) -> bool:
    """Whether `values` follow `times` in some unit, to within 2% of their span."""
    seconds = (times - times.min()).dt.total_seconds().to_numpy()
    errors = np.abs(np.outer(_SECONDS_PER_UNIT, values - values.min()) - seconds).max(axis=1)
    return bool(errors.min() < 0.02 * seconds.max())


def _is_counter(values: pd.Series, is_named: bool) -> bool:
    """Whether `values` move by one, but where they wrap or a sample was lost."""
    steps = np.diff(values.to_numpy(float))
    if not is_named:
        return len(values) >= _MIN_ROWS and max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.9
    moves = steps[steps != 0]  # the samples of a packet share its number
    if len(moves) < 2 or (moves % 1).any():
        return False
    step = np.median(moves) if moves.min() < 0 else 1  # one that wraps may count in twos
    return bool(np.mean(moves == step) >= 0.75)


def _has_word(name: str, pattern: re.Pattern[str]) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)  # also of SampleIndex
    return any(pattern.fullmatch(word.lower()) for word in words)
