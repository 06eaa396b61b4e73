"""Files that hold a table: delimited text, workbooks and Parquet."""

import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xbreaks._readers.assemble import distinct
from xbreaks._readers.damage import BadRowsError, reading
from xbreaks._readers.notes import note, with_notes
from xbreaks._readers.objects import flat_name, plain_frame
from xbreaks._readers.request import Request, listing, locate
from xbreaks._readers.tables.channels import to_recording
from xbreaks._readers.tables.numbers import find_decimal
from xbreaks._readers.tables.table import Table, spread
from xbreaks._readers.text.body import read_table
from xbreaks._readers.text.decoding import read_lines

_ENGINES = {".xls": "xlrd", ".ods": "odfpy", ".xlsb": "pyxlsb"}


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
