"""From a table to the recording: which columns are channels."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._readers.assemble import assemble, oldest_first
from xbreaks._readers.damage import bad_rows_error
from xbreaks._readers.notes import left_out, note
from xbreaks._readers.request import option, shortened
from xbreaks._readers.tables import long
from xbreaks._readers.tables.cells import SPREADSHEET_ERROR, decimal_marks
from xbreaks._readers.tables.counters import why_no_signal
from xbreaks._readers.tables.table import Table
from xbreaks._readers.tables.timeaxis import TimeAxis, find_time, spread_packets

# Instruments name such columns whether or not they fill them. Other empty ones are dead channels.
_OPTIONAL = re.compile(r"x_value(_\d+)?|(comment|note|remark|annotation|marker)s?", re.IGNORECASE)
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
    if keys:
        recording, times = _from_long(table, time, keys)
    else:
        recording, times = _from_wide(table, time), spread_packets(time)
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


def _check(names: list[str], table: Table) -> None:
    """Refuse channels with cells that are no numbers, and note a spreadsheet's errors."""
    bad = {name: table.numbers(name).bad for name in names if len(table.numbers(name).bad)}
    if bad:
        raise _bad_cells_error(bad, len(names), table)
    for name in names:
        gaps = table.columns[name][table.numbers(name).values.isna()].dropna().astype(str)
        for line, cell in gaps.str.strip().drop_duplicates().items():
            if SPREADSHEET_ERROR.fullmatch(cell) and cell not in table.request.missing:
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
    else:
        reason = why_no_signal(name, numbers.values, time.values if time else None) or ""
    if reason:
        left_out(name, reason)
    return not reason
