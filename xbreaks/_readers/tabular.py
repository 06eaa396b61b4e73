"""Files that hold a table: delimited text, workbooks and Parquet.

From a table to the recording: which columns are channels.
"""

import dataclasses
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._readers import date_columns
from xbreaks._readers.assemble import assemble, distinct, is_flag_name, oldest_first
from xbreaks._readers.cells import (
    MONTHS,
    SPREADSHEET_ERROR,
    YEAR,
    Table,
    decimal_marks,
    find_decimal,
    is_clock,
    is_date,
    spread,
)
from xbreaks._readers.date_columns import to_dates
from xbreaks._readers.delimited import read_table
from xbreaks._readers.lines import read_lines
from xbreaks._readers.objects import flat_name, plain_frame
from xbreaks._readers.request import (
    BadRowsError,
    Request,
    bad_rows_error,
    left_out,
    listing,
    locate,
    note,
    option,
    reading,
    shortened,
    with_notes,
)
from xbreaks._readers.time_column import (
    TIME_NAME,
    TimeAxis,
    find_time,
    spread_packets,
    why_no_signal,
)

_ENGINES = {".xls": "xlrd", ".ods": "odfpy", ".xlsb": "pyxlsb"}


# Instruments name such columns whether or not they fill them. Other empty ones are dead channels.
_OPTIONAL = re.compile(r"x_value(_\d+)?|(comment|note|remark|annotation|marker)s?", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(.*[ _])?id|(site|station)[ _]?(id|no|number)?", re.IGNORECASE)
_PERIOD = re.compile(
    rf"(.* )?({'|'.join(MONTHS)})(r?uary|ch|il|e|y|ust|t|(t?em|o)ber)?( .*)?"
    r"|h\d\d|(he|hr|hour|day)[ _]?\d\d?",
    re.IGNORECASE,
)
_MIN_PERIODS = 6  # among the names of the channels, for time to run across them


def read_tabular(file: Path, kind: str, request: Request) -> xr.DataArray:
    """The recording in the file's table, without its bad rows if those may be skipped."""
    table_without = _load(file, kind, request)
    skipped: set[int] = set()
    while True:
        try:
            recording = with_notes(lambda: to_recording(table_without(skipped)))
            break
        except BadRowsError as error:
            if not request.bad_rows or skipped.issuperset(error.lines):
                cure = f"bad_rows='skip' leaves out {len(error.lines)} such row(s)."
                raise ValueError(f"{error} {cure}") from None
            skipped.update(error.lines)
    if skipped:
        finding = f"Skipped line(s) {listing(sorted(skipped))}, which cannot be read"
        note(finding, "Without bad_rows=, the error tells why.")
    return recording


def _load(file: Path, kind: str, request: Request) -> Callable[[set[int]], Table]:
    """Read the file once. The function returned gives its table without some lines."""
    if kind == "Parquet":
        table = _from_parquet(file, request)
        return lambda skipped: dataclasses.replace(table, columns=table.columns.drop(list(skipped)))
    if kind == "a workbook":
        # A sheet has titles, units and totals just as text has, so it is read as text.
        lines, decimal = _as_text(_sheet(file, request), request)
        return partial(read_table, lines, dataclasses.replace(request, sep=","), decimal)
    return partial(read_table, read_lines(file, request), request, request.decimal)


def _as_text(sheet: pd.DataFrame, request: Request) -> tuple[list[str], str]:
    """A sheet's lines, and the decimal mark of its text cells, in which its numbers are written."""
    cells = sheet.to_numpy()
    texts = [cell for row in spread(cells) for cell in row if isinstance(cell, str)]
    decimal = request.decimal or find_decimal(texts, sep=None)

    def as_text(cell: object) -> str:
        if pd.isna(cell):  # all that pandas keeps of an error, whereas an empty cell is ""
            return "#ERROR!"
        return str(cell).replace(".", decimal) if isinstance(cell, float) else str(cell)

    text = sheet.map(as_text).to_csv(header=False, index=False, lineterminator="\n")
    return text.split("\n"), decimal


def _by_pandas(read: Callable[[Path], Any], engine: str, file: Path, kind: str) -> Any:
    try:
        with reading(file, kind), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and the like
            return read(file)
    except ImportError as error:
        raise ModuleNotFoundError(
            f"pandas needs {engine} to read {file.name}. Run: pip install --upgrade {engine}",
            name=engine,
        ) from error


def _sheet(file: Path, request: Request) -> pd.DataFrame:
    """The cells of the sheet that `variable` names, or of the fullest."""
    read = partial(pd.read_excel, sheet_name=None, header=None, dtype=object, na_filter=False)
    sheets = _by_pandas(read, _ENGINES.get(file.suffix.lower(), "openpyxl"), file, "a workbook")
    names = list(sheets)
    if request.variable is not None:
        return sheets[names[locate(request.variable, names, "variable")]]
    fullest = max(names, key=lambda name: sheets[name].size)
    others = [name for name in names if name != fullest and sheets[name].size]
    if others:
        note(f"Read the sheet {fullest!r} and left out {listing(others)}", "variable= picks one.")
    return sheets[fullest]


def _read_parquet(file: Path) -> pd.DataFrame:
    try:
        return pd.read_parquet(file)
    except TypeError, NotImplementedError:  # pandas cannot restore all the types that it saves
        import pyarrow.parquet

        return pyarrow.parquet.read_table(file).replace_schema_metadata().to_pandas()


def _from_parquet(file: Path, request: Request) -> Table:
    frame = _by_pandas(_read_parquet, "pyarrow", file, "Parquet")
    if frame.empty:
        raise ValueError(f"{file.name} has no samples.")
    frame = plain_frame(frame)
    counts_rows = frame.index.name is None and frame.index.dtype.kind in "iu"
    frame = frame.reset_index(drop=counts_rows, allow_duplicates=True)
    names = distinct(list(map(flat_name, frame.columns)))
    frame = frame.set_axis(names, axis=1).set_axis(range(1, len(frame) + 1))
    return Table(frame, dict.fromkeys(names, ""), set(), request.decimal or ".", [], request)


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
        recording = _from_wide(table, None)
        _note_periods(recording, table, has_time=False)
        return recording
    keys = date_columns.find_keys(table, time.values, time.columns)
    periods = [] if keys else _period_columns(table, time)
    if keys:
        recording, times = _from_long(table, time, keys)
    elif periods:
        recording, times = _from_periods(table, time, periods)
        time = time._replace(units="")
    else:
        recording, times = _from_wide(table, time), spread_packets(time)
    _note_periods(recording, table, has_time=True)
    attrs = {"units": time.units} if time.units else {}
    return oldest_first(recording.assign_coords(time=("time", times.to_numpy(), attrs)))


def _from_wide(table: Table, time: TimeAxis | None) -> xr.DataArray:
    request, used = table.request, time.columns if time else []
    if time and request.channels:
        used = [name for name in used if name not in time.guessed]
    names = [name for name in table.names if name not in used]
    names = [names[i] for i in request.select(names, also=used)]
    names = names if request.channels else _signals(names, table, time)
    _check(names, table)
    return assemble(
        np.column_stack([table.numbers(name).values.to_numpy(float) for name in names]),
        names=names,
        units=[_unit(name, table) for name in names],
    )


def _from_long(table: Table, time: TimeAxis, keys: list[str]) -> tuple[xr.DataArray, pd.Index]:
    """A channel for each series and each column of values."""
    request, series = table.request, date_columns.series_names(table, keys)
    used = [*time.columns, *keys, *date_columns.unit_columns(table)]
    columns = [name for name in table.names if name not in (*used, *request.exclude)]
    asked = [name for name in columns if name in (request.channels or ())]
    columns = asked or _signals(columns, table, time)
    _check(columns, table)
    own_units = {}
    for name in date_columns.unit_columns(table):
        own_units = table.columns[name].groupby(series).first().dropna().astype(str).to_dict()
    channels, units = {}, {}
    for column in columns:
        wide = date_columns.widen(table.numbers(column).values, time.values, series)
        for name, values in wide.items():
            label = name if len(columns) == 1 else f"{column} {name}"
            channels[label], units[label] = values, own_units.get(name) or _unit(column, table)
    names = list(channels)
    if not set(columns) & set(request.channels or ()):
        names = [names[i] for i in request.select(names, also=table.names)]
    values = np.column_stack([channels[name] for name in names])
    return assemble(values, names, [units[name] for name in names]), wide.index


def _period_columns(table: Table, time: TimeAxis) -> list[str]:
    """The columns of the months or quarters, if the table has those and a row for each year."""
    request, years = table.request, time.values
    if request.time or request.channels or years.dtype.kind not in "iuf" or (years % 1).any():
        return []
    if not (years.is_unique and years.between(1000, 2999).all()):
        return []
    names = [name for name in table.names if name not in (*time.columns, *request.exclude)]
    if len(names) == 12 and set(names) <= table.unnamed:
        return names
    for first in range(len(names)):
        twelve, four = names[first : first + 12], names[first : first + 4]
        # Other languages share some of the English names.
        n_english = sum(map(str.startswith, map(str.lower, twelve), MONTHS, strict=False))
        if (len(twelve) == 12 and n_english >= 4) or _are_numbered(names, "M?", 12):
            return twelve
        if _are_numbered(four, "(Quarter|Qtr|Q) ?", 4):
            return four
    return []


def _are_numbered(names: list[str], prefix: str, count: int) -> bool:
    """Whether `names` count from 1 to `count`, after a `prefix` and any zero."""
    numbers = [re.sub(f"^{prefix}0?", "#", name, count=1, flags=re.IGNORECASE) for name in names]
    return numbers == [f"#{number}" for number in range(1, count + 1)]


def _from_periods(
    table: Table, time: TimeAxis, periods: list[str]
) -> tuple[xr.DataArray, pd.Series]:
    """One series from a column for each month or quarter, and its dates."""
    _check(periods, table)
    used = (*time.columns, *periods, *table.request.exclude)
    others = [name for name in table.names if name not in used]
    kind = "months" if len(periods) == 12 else "quarters"
    note(
        f"Read the columns {periods[0]!r} to {periods[-1]!r} as the {kind} of one series"
        + (f", and left out {listing(others)}" if others else ""),
        f"time={time.columns[0]!r} keeps a channel for each column.",
    )
    years = time.values.sort_values()
    values = np.column_stack([table.numbers(name).values[years.index] for name in periods])
    months = np.tile(np.arange(1, 13, 12 // len(periods)), len(years))
    times = to_dates(pd.Series(np.repeat(years.to_numpy(), len(periods))), pd.Series(months), 1)
    series = values.reshape(-1, 1).astype(float)
    return assemble(series, ["value"], [_unit(periods[0], table)]), times


def _note_periods(recording: xr.DataArray, table: Table, has_time: bool) -> None:
    """Note channels that are named as the dates, months or hours of one series would be."""
    periods = [
        name
        for name in recording["channel"].values
        if _PERIOD.fullmatch(name)
        or is_clock(name)
        or is_date(name)
        or (not has_time and YEAR.fullmatch(name))
    ]
    if len(periods) >= _MIN_PERIODS and not (table.request.time or table.request.channels):
        note(
            f"Read {listing(periods, 3)} as channels, although time may run across these columns",
            "channels= confirms that. Otherwise save the table with a row for each time.",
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


def _signals(names: list[str], table: Table, time: TimeAxis | None) -> list[str]:
    """Those of the columns that are channels, or an error if none is."""
    signals = [name for name in names if _is_signal(name, table, time)]
    if signals:
        return signals
    with_numbers = [
        n for n in names if table.numbers(n).values.count() or table.holds(n, decimal_marks)
    ]
    _check(with_numbers, table)
    if with_numbers:
        cure = option("channels", with_numbers)
        raise ValueError(f"No column of numbers looks like a signal. {cure} reads them anyway.")
    raise ValueError("No column holds numbers. If some should, set sep= or header=.")


def _is_signal(name: str, table: Table, time: TimeAxis | None) -> bool:
    """Whether the column is a channel. If not, the user is told why."""
    numbers = table.numbers(name)
    if numbers.is_text or (len(numbers.bad) and TIME_NAME.fullmatch(name)):
        example = shortened(numbers.bad.iloc[0])
        finding = f"Left out column {name!r}, which holds text such as {example!r}"
        cure = "missing= makes gaps of words among numbers. " if numbers.values.count() else ""
        note(finding, cure + "To confirm, set exclude={}", kind="text", subject=name)
        return False
    if _OPTIONAL.fullmatch(name) and not numbers.values.count():
        reason = "is empty"
    elif time and name in table.unnamed and (np.diff(numbers.values) == 1).all():
        reason = "only numbers the rows"
    elif table.request.time is False:  # which asks for every column of numbers as it stands
        reason = ""
    elif is_flag_name(name, table.columns) and not (numbers.values % 1).any():
        reason = "holds quality flags"
    elif _IDENTIFIER.fullmatch(name) and numbers.values.nunique() == 1:
        reason = "only identifies the source"
    else:
        reason = why_no_signal(name, numbers.values, time.values if time else None) or ""
    if reason:
        left_out(name, reason)
    return not reason
