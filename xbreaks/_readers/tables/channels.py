"""From a table to the recording: which columns are channels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._readers.assemble import assemble, is_flag_name, oldest_first
from xbreaks._readers.damage import bad_rows_error
from xbreaks._readers.notes import left_out, note
from xbreaks._readers.request import listing, option, shortened
from xbreaks._readers.tables import long
from xbreaks._readers.tables.calendar import to_dates
from xbreaks._readers.tables.cells import MONTHS, SPREADSHEET_ERROR, decimal_marks, is_clock
from xbreaks._readers.tables.counters import why_no_signal
from xbreaks._readers.tables.table import Table
from xbreaks._readers.tables.timeaxis import TimeAxis, find_time, spread_packets

# Instruments name such columns whether or not they fill them. Other empty ones are dead channels.
_OPTIONAL = re.compile(r"x_value(_\d+)?|(comment|note|remark|annotation|marker)s?", re.IGNORECASE)
_PERIOD = re.compile(rf"({'|'.join(MONTHS)})[a-z]*( .*)?|(h|he|hr|hour|day)[ _]?\d\d?", re.I)
_NO_NUMBERS = "No column holds numbers. If some should, set sep=, header= or missing=."


def to_recording(table: Table) -> xr.DataArray:
    """Every signal in the table as a channel, against its times if it has any."""
    time = find_time(table)
    if time and not table.request.time and time.values.nunique() == 1 < len(time.values) - 1:
        for name in time.columns:
            left_out(name, "gives every row the same time")
        return to_recording(replace(table, columns=table.columns.drop(columns=time.columns)))
    if time is None:
        if table.empty_lines and not table.request.bad_rows:
            note(
                f"Skipped {len(table.empty_lines)} empty row(s), first on line "
                f"{table.empty_lines[0]}",
                "bad_rows='skip' confirms that. To count one as a sample, write NaN in it.",
            )
        return _from_wide(table, None)
    keys = long.find_keys(table, time.values, time.columns)
    months = [] if keys else _month_columns(table, time)
    if keys:
        recording, times = _from_long(table, time, keys)
    elif months:
        recording, times = _from_months(table, time, months)
        time = time._replace(units="")
    else:
        recording, times = _from_wide(table, time), spread_packets(time)
    _note_periods(recording["channel"].values.tolist(), table)
    attrs = {"units": time.units} if time.units else {}
    return oldest_first(recording.assign_coords(time=("time", times.to_numpy(), attrs)))


def _from_wide(table: Table, time: TimeAxis | None) -> xr.DataArray:
    request, used = table.request, time.columns if time else []
    if time and request.channels:
        used = [name for name in used if name not in time.guessed]
    names = [name for name in table.names if name not in used]
    names = [names[i] for i in request.select(names, also=used)]
    names = [name for name in names if request.channels or _is_signal(name, table, time)]
    if not names:
        raise ValueError(_NO_NUMBERS)
    _check(names, table)
    return assemble(
        np.column_stack([table.numbers(name).values.to_numpy(float) for name in names]),
        names=names,
        units=[_unit(name, table) for name in names],
    )


def _from_long(table: Table, time: TimeAxis, keys: list[str]) -> tuple[xr.DataArray, pd.Index]:
    """A channel for each series and each column of values."""
    request, series = table.request, long.series_names(table, keys)
    used = [*time.columns, *keys, *long.unit_columns(table)]
    columns = [name for name in table.names if name not in (*used, *request.exclude)]
    columns = [name for name in columns if name in (request.channels or ())] or [
        name for name in columns if _is_signal(name, table, time)
    ]
    if not columns:
        raise ValueError(_NO_NUMBERS)
    _check(columns, table)
    own_units = {}
    for name in long.unit_columns(table):
        own_units = table.columns[name].groupby(series).first().dropna().astype(str).to_dict()
    channels, units = {}, {}
    for column in columns:
        wide = long.widen(table.numbers(column).values, time.values, series)
        for name, values in wide.items():
            label = name if len(columns) == 1 else f"{column} {name}"
            channels[label], units[label] = values, own_units.get(name) or _unit(column, table)
    names = list(channels)
    if not set(columns) & set(request.channels or ()):
        names = [names[i] for i in request.select(names, also=table.names)]
    values = np.column_stack([channels[name] for name in names])
    return assemble(values, names, [units[name] for name in names]), wide.index


def _month_columns(table: Table, time: TimeAxis) -> list[str]:
    """The columns of January to December, if the table has those and a row for each year."""
    request, years = table.request, time.values
    if request.time or request.channels or years.dtype.kind not in "iuf" or (years % 1).any():
        return []
    if not (years.is_unique and years.between(1000, 2999).all()):
        return []
    names = [name for name in table.names if name not in (*time.columns, *request.exclude)]
    if len(names) == 12 and (set(names) <= table.unnamed or _are_numbered(names)):
        return names
    for first in range(len(names) - 11):
        # Other languages share many of these, though not all.
        twelve = zip(names[first : first + 12], MONTHS, strict=True)
        if sum(name.lower().startswith(month) for name, month in twelve) >= 4:
            return names[first : first + 12]
    return []


def _are_numbered(names: list[str]) -> bool:
    return [name.lstrip("mM0") for name in names] == [str(month) for month in range(1, 13)]


def _from_months(table: Table, time: TimeAxis, months: list[str]) -> tuple[xr.DataArray, pd.Series]:
    """One monthly series from a column for each month."""
    _check(months, table)
    others = [n for n in table.names if n not in (*time.columns, *months, *table.request.exclude)]
    note(
        f"Read the columns {months[0]!r} to {months[-1]!r} as the months of one series"
        + f", and left out {listing(others)}" * bool(others),
        f"time={time.columns[0]!r} keeps a channel for each column.",
    )
    values = np.column_stack([table.numbers(name).values for name in months]).astype(float)
    years = np.repeat(time.values.to_numpy(), 12)
    times = to_dates(pd.Series(years), pd.Series(np.resize(np.arange(1, 13), len(years))), 1)
    order = np.argsort(times.to_numpy())
    recording = assemble(values.reshape(-1, 1)[order], ["value"], [_unit(months[0], table)])
    return recording, times.iloc[order]


def _note_periods(channels: Sequence[str], table: Table) -> None:
    """Note channels that are named as the months, days or hours of one series would be."""
    periods = [name for name in channels if _PERIOD.fullmatch(name) or is_clock(name)]
    if len(periods) >= 12 and not (table.request.time or table.request.channels):
        note(
            f"Read {listing(periods, 3)} as channels, although they may be the months, days or "
            "hours of one series",
            "channels= confirms that. For one series, save the table with a row for each time.",
        )


def _check(names: list[str], table: Table) -> None:
    """Refuse channels with cells that are no numbers, and note a spreadsheet's errors."""
    bad = {name: table.numbers(name).bad for name in names if len(table.numbers(name).bad)}
    if bad:
        raise _bad_cells_error(bad, len(names), table)
    for name in names:
        gaps = table.columns[name][table.numbers(name).values.isna()].dropna().astype(str)
        for line, cell in gaps.str.strip().drop_duplicates().items():
            if SPREADSHEET_ERROR.fullmatch(cell) and cell not in table.request.missing_in(name):
                finding = f"Line {line}, column {name!r}: the error {cell!r} is read as missing"
                note(finding, "To confirm, set missing={}", kind="error cell", subject=cell)


def _bad_cells_error(bad: dict[str, pd.Series], n_channels: int, table: Table) -> ValueError:
    """The error for the `bad` cells of some channels, with each option that gets past them all."""
    request, cells = table.request, pd.concat(bad.values())
    line, cell = cells.index[0], cells.iloc[0]
    message = (
        f"Line {line}, column {next(iter(bad))!r}: {shortened(cell)!r} is not a number like "
        f"the others. {option('missing', [*request.missing, *cells.unique()])} makes gaps of "
        "such cells."
    )
    other_mark = "," if request.decimal == "." else "."
    if request.decimal and all(other_mark in decimal_marks(one) for one in cells):
        message += f" decimal={other_mark!r} reads them as numbers."
    if len(bad) < n_channels:
        message += f" {option('exclude', [*request.exclude, *bad])} drops their column(s)."
    return bad_rows_error(message, set(cells.index), len(table.columns))


def _unit(name: str, table: Table) -> str:
    return table.numbers(name).unit or table.units[name]


def _is_signal(name: str, table: Table, time: TimeAxis | None) -> bool:
    """Whether the column is a channel. If not, the user is told why."""
    numbers = table.numbers(name)
    if numbers.is_text:
        left_out(name, "holds text", example=numbers.bad.iloc[0])
        return False
    if _OPTIONAL.fullmatch(name) and not numbers.values.count():
        reason = "is empty"
    elif time and name in table.unnamed and (np.diff(numbers.values) == 1).all():
        reason = "only numbers the rows"
    elif table.request.time is False:  # which asks for every column of numbers as it stands
        reason = ""
    elif is_flag_name(name) and not (numbers.values % 1).any() and len(table.names) > 2:
        reason = "holds quality flags"
    elif long.is_key(name) and numbers.values.nunique() == 1:
        reason = "only identifies the source"
    else:
        reason = why_no_signal(name, numbers.values, time.values if time else None) or ""
    if reason:
        left_out(name, reason)
    return not reason
