"""From a table to the recording: which columns are channels."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._readers.assemble import assemble, left_out, oldest_first
from xbreaks._readers.tables import long
from xbreaks._readers.tables.counters import why_no_signal
from xbreaks._readers.tables.numbers import check_channel
from xbreaks._readers.tables.table import Table
from xbreaks._readers.tables.timeaxis import TimeAxis, find_time, spread_packets
from xbreaks._warnings import warn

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
        if table.empty_lines:
            warn(
                f"Skipped {len(table.empty_lines)} empty row(s), first on line "
                f"{table.empty_lines[0]}. To count one as a missing sample, write NaN in it."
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
    return assemble(
        np.column_stack([_checked(name, table).to_numpy(float) for name in names]),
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
    own_units = {}
    for name in long.unit_columns(table):
        own_units = table.columns[name].groupby(series).first().dropna().astype(str).to_dict()
    channels, units = {}, {}
    for column in columns:
        wide = long.widen(_checked(column, table), time.values, series)
        for name, values in wide.items():
            label = name if len(columns) == 1 else f"{column} {name}"
            channels[label], units[label] = values, own_units.get(name) or _unit(column, table)
    names = list(channels)
    if not set(columns) & set(request.channels or ()):
        names = [names[i] for i in request.select(names, also=table.names)]
    values = np.column_stack([channels[name] for name in names])
    return assemble(values, names, [units[name] for name in names]), wide.index


def _checked(name: str, table: Table) -> pd.Series:
    check_channel(table.columns[name], table.numbers(name), table.request)
    return table.numbers(name).values


def _unit(name: str, table: Table) -> str:
    return table.numbers(name).unit or table.units[name]


def _is_signal(name: str, table: Table, time: TimeAxis | None) -> bool:
    """Whether the column is a channel. If not, the user is told why."""
    numbers = table.numbers(name)
    if numbers.is_text:
        reason = f"holds text such as {numbers.bad.iloc[0]!r}"
    elif _OPTIONAL.fullmatch(name) and not numbers.values.count():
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
