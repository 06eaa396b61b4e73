"""Tables as recordings, from delimited text, workbooks and Parquet.

A table is wide, with a column for each channel; long, with a row for each time and series; or has
a row for each year and a column for each month or quarter.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._readers import cells, index_columns
from xbreaks._readers.assemble import assemble, distinct, is_flag_name, oldest_first
from xbreaks._readers.cells import MONTHS, SPREADSHEET_ERROR, YEAR, Table, decimal_marks, is_time
from xbreaks._readers.date_columns import to_dates
from xbreaks._readers.delimited import read_table
from xbreaks._readers.dialect import decode_lines
from xbreaks._readers.index_columns import TIME_NAME, UNIT_NAME, TimeAxis, find_time, why_no_signal
from xbreaks._readers.objects import flat_name, plain_frame
from xbreaks._readers.request import (
    CONFIRM_SKIP,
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


def read_text(content: bytes, file_name: str, request: Request) -> xr.DataArray:
    """The recording in the `content` of a file of delimited text."""
    lines = decode_lines(content, file_name, request.encoding)
    return _without_bad_rows(partial(read_table, lines, request, request.decimal), request)


def read_workbook(file: Path, request: Request) -> xr.DataArray:
    """The recording in one sheet, which is read as text: it has titles, units and totals too."""
    with _reading_with(_ENGINES.get(file.suffix.lower(), "openpyxl"), file, "a workbook"):
        sheets = pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)
    sheet = _chosen_sheet(sheets, request.variable)
    rows = cells.subsample(sheet.to_numpy())
    texts = [cell for row in rows for cell in row if isinstance(cell, str)]
    decimal = request.decimal or cells.find_decimal(texts, sep=None)

    def as_text(cell: object) -> str:
        if pd.isna(cell):  # all that pandas keeps of an error, whereas an empty cell is ""
            return "#ERROR!"
        return str(cell).replace(".", decimal) if isinstance(cell, float) else str(cell)

    lines = sheet.map(as_text).to_csv(header=False, index=False, lineterminator="\n").split("\n")
    table_without = partial(read_table, lines, replace(request, sep=","), decimal)
    return _without_bad_rows(table_without, request)


def read_parquet(file: Path, request: Request) -> xr.DataArray:
    """The recording in a Parquet file. Its index is one more column, unless it counts the rows."""
    with _reading_with("pyarrow", file, "Parquet"):
        try:
            frame = pd.read_parquet(file)
        except TypeError, NotImplementedError:  # pandas cannot restore all the types that it saves
            import pyarrow.parquet

            frame = pyarrow.parquet.read_table(file).replace_schema_metadata().to_pandas()
    if frame.empty:
        raise ValueError(f"{file.name} has no samples.")
    frame = plain_frame(frame)
    counts_rows = frame.index.name is None and frame.index.dtype.kind in "iu"
    frame = frame.reset_index(drop=counts_rows, allow_duplicates=True)
    names = distinct(list(map(flat_name, frame.columns)))
    frame = frame.set_axis(names, axis=1).set_axis(range(1, len(frame) + 1))
    table = Table(frame, dict.fromkeys(names, ""), set(), request.decimal or ".", [], request)
    return _without_bad_rows(lambda lines: replace(table, columns=frame.drop(list(lines))), request)


@contextmanager
def _reading_with(engine: str, file: Path, kind: str) -> Iterator[None]:
    """`reading`, for a format that pandas reads through the optional package `engine`."""
    try:
        with reading(file, kind), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and the like
            yield
    except ImportError as error:
        message = f"pandas needs {engine} to read {file.name}. Run: pip install --upgrade {engine}"
        raise ModuleNotFoundError(message, name=engine) from error


def _chosen_sheet(sheets: dict[str, pd.DataFrame], variable: str | None) -> pd.DataFrame:
    """The sheet that `variable` names, or the fullest."""
    names = list(sheets)
    if variable is not None:
        return sheets[names[locate(variable, names, "variable")]]
    fullest = max(names, key=lambda name: sheets[name].size)
    others = [name for name in names if name != fullest and sheets[name].size]
    if others:
        note(f"Read the sheet {fullest!r} and left out {listing(others)}", "variable= picks one.")
    return sheets[fullest]


def _without_bad_rows(table_without: Callable[[set[int]], Table], request: Request) -> xr.DataArray:
    """The recording in ``table_without(lines)``, less the lines that fail if those may go."""
    skipped: set[int] = set()
    while True:
        try:
            recording = with_notes(lambda: _to_recording(table_without(skipped)))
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


def _to_recording(table: Table) -> xr.DataArray:
    """Every signal in the table as a channel, against its times if it has any."""
    time = find_time(table)
    if time and not table.request.time and time.values.nunique() == 1 < len(time.values) - 1:
        for name in time.columns:
            left_out(name, "gives every row the same time")
        return _to_recording(replace(table, columns=table.columns.drop(columns=time.columns)))
    if time is None:
        empty = table.empty_lines
        if empty and not table.request.bad_rows:
            cure = f"{CONFIRM_SKIP} To count one as a sample, write NaN in it."
            note(f"Skipped {len(empty)} empty row(s), first on line {empty[0]}", cure)
        recording = _from_wide(table, None)
        _note_periods(recording, table, has_time=False)
        return recording
    keys = index_columns.find_keys(table, time.values, time.columns)
    periods = [] if keys else _period_columns(table, time)
    if keys:
        recording, times = _from_long(table, time, keys)
    elif periods:
        recording, times = _from_periods(table, time, periods)
        time = time._replace(units="")
    else:
        recording, times = _from_wide(table, time), index_columns.spread_packets(time)
    _note_periods(recording, table, has_time=True)
    attrs = {"units": time.units} if time.units else {}
    return oldest_first(recording.assign_coords(time=("time", times.to_numpy(), attrs)))


def _from_wide(table: Table, time: TimeAxis | None) -> xr.DataArray:
    request = table.request
    used = time.columns if time else []
    if time and request.channels:
        used = [name for name in used if name not in time.guessed]
    names = [name for name in table.names if name not in used]
    names = [names[i] for i in request.select(names, also=used)]
    names = names if request.channels else _signals(names, table, time)
    _require_numbers(names, table)
    values = np.column_stack([table.numbers(name).values.to_numpy(float) for name in names])
    return assemble(values, names, [_unit(name, table) for name in names])


def _from_long(table: Table, time: TimeAxis, keys: list[str]) -> tuple[xr.DataArray, pd.Index]:
    """Pivot to a channel for each series and each column of values. Also give the sorted times."""
    request = table.request
    series = _series_names(table, keys)
    unit_columns = [name for name in table.names if UNIT_NAME.fullmatch(name)][:1]
    used = [*time.columns, *keys, *unit_columns]
    columns = [name for name in table.names if name not in (*used, *request.exclude)]
    asked = [name for name in columns if name in (request.channels or ())]
    columns = asked or _signals(columns, table, time)
    _require_numbers(columns, table)
    own_units = {}
    for name in unit_columns:
        own_units = table.columns[name].groupby(series).first().dropna().astype(str).to_dict()
    at_time, times = pd.factorize(time.values, sort=True)
    at_series, series_names = pd.factorize(series)
    channels, units = {}, {}
    for column in columns:
        wide = np.full((len(times), len(series_names)), np.nan)
        wide[at_time, at_series] = table.numbers(column).values
        for name, values in zip(series_names, wide.T, strict=True):
            label = name if len(columns) == 1 else f"{column} {name}"
            channels[label], units[label] = values, own_units.get(name) or _unit(column, table)
    names = list(channels)
    if not set(columns) & set(request.channels or ()):
        names = [names[i] for i in request.select(names, also=table.names)]
    values = np.column_stack([channels[name] for name in names])
    return assemble(values, names, [units[name] for name in names]), times


def _series_names(table: Table, keys: list[str]) -> pd.Series:
    """For each row, the name of its series."""
    first, *more = (table.columns[key].astype(str).str.strip() for key in keys)
    names = first.str.cat(more, sep=" ") if more else first
    known = names.drop_duplicates()
    alike = known[known.str.normalize("NFKC").str.lower().str.rstrip(".").duplicated(keep=False)]
    if len(alike):
        cure = "If they are one, spell it one way."
        note(f"{listing(alike)} are read as different channels", cure)
    return names


def _period_columns(table: Table, time: TimeAxis) -> list[str]:
    """The columns of the months or quarters, if the table has those and a row for each year."""
    request, years = table.request, time.values
    if request.time or request.channels or years.dtype.kind not in "iuf" or (years % 1).any():
        return []
    if not (years.is_unique and years.between(1000, 2999).all()):
        return []
    names = [name for name in table.names if name not in (*time.columns, *request.exclude)]
    if len(names) == 12 and (set(names) <= table.unnamed or _are_numbered(names, "M?", 12)):
        return names
    for first in range(len(names)):
        twelve, four = names[first : first + 12], names[first : first + 4]
        # Other languages share some of the English names.
        n_english = sum(map(str.startswith, map(str.lower, twelve), MONTHS, strict=False))
        if len(twelve) == 12 and n_english >= 4:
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
    _require_numbers(periods, table)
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
        if _PERIOD.fullmatch(name) or is_time(name) or (not has_time and YEAR.fullmatch(name))
    ]
    if len(periods) >= _MIN_PERIODS and not (table.request.time or table.request.channels):
        note(
            f"Read {listing(periods, 3)} as channels, although time may run across these columns",
            "channels= confirms that. Otherwise save the table with a row for each time.",
        )


def _require_numbers(names: list[str], table: Table) -> None:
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
    request = table.request
    bad_cells = pd.concat(bad.values())
    line, cell = next(bad_cells.items())
    message = (
        f"Line {line}, column {next(iter(bad))!r}: {shortened(cell)!r} is not a number like "
        f"the others. {option('missing', [*request.missing, *bad_cells.unique()])} makes gaps of "
        "such cells."
    )
    other_mark = "," if request.decimal == "." else "."
    if request.decimal and all(other_mark in decimal_marks(one) for one in bad_cells):
        message += f" decimal={other_mark!r} reads them as numbers."
    if len(bad) < n_channels:
        message += f" {option('exclude', [*request.exclude, *bad])} drops their column(s)."
    return bad_rows_error(message, set(bad_cells.index), len(table.columns))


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
    _require_numbers(with_numbers, table)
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
