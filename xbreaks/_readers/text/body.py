"""Lines of text -> a table with names: which rows are samples, and their cells by column."""

from __future__ import annotations

import io
import itertools
import math
import re
from collections.abc import Iterator, Sequence

import pandas as pd

from xbreaks._readers.assemble import distinct
from xbreaks._readers.request import Request
from xbreaks._readers.tables.cells import MISSING, is_text, is_value
from xbreaks._readers.tables.numbers import find_decimal
from xbreaks._readers.tables.table import Table, spread
from xbreaks._readers.text.blocks import main_table
from xbreaks._readers.text.header import RUN, Header, find_header, is_comment
from xbreaks._readers.text.rows import HEAD, Row, find_separator, split, split_rows
from xbreaks._warnings import warn

_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totale?s?|summe|sum|gesamt|mean|average|avg|median|min|max|std)\b",
    re.IGNORECASE,
)
_PERIOD = re.compile(r"(?:1[6-9]|20)\d\d[- /]?(?:(?P<quarter>Q\d)|(?P<month>[A-Za-z]{3}|M?\d\d?))?")
# pandas matches case; other spellings are caught later, cell by cell.
_MISSING = sorted({*MISSING, *map(str.upper, MISSING), *map(str.title, MISSING), "NaN"})


def read_table(lines: Sequence[str], request: Request) -> Table:
    """Cut the table out of `lines`, leaving titles, comments and totals behind."""
    sep = request.sep or find_separator(lines)
    lines = main_table(lines, sep, request.header)
    head = list(itertools.islice((r for r in split_rows(lines, sep) if not r.is_blank), HEAD))
    header = find_header(head, sep, request.header)
    samples, empty = _sample_rows(split_rows(lines, sep), header, sep)
    _drop_footer(samples, header, sep)
    if request.time is not False:
        samples = _one_frequency(samples, sep)
    decimal = request.decimal or find_decimal(
        [cell for text in spread(list(samples.values())) for cell in split(text, sep)], sep
    )
    columns = _parse(samples, len(header.names), sep, decimal, as_text=bool(request.date_format))
    # A separator at the end of each line makes a column with no name and nothing in it.
    used = [j for j, name in enumerate(header.names) if name or columns[j].notna().any()]
    names = distinct([header.names[j] or f"column_{j + 1}" for j in used])
    return Table(
        columns=columns[used].set_axis(names, axis=1),
        units={name: header.units[j] for name, j in zip(names, used, strict=True)},
        unnamed={name for name, j in zip(names, used, strict=True) if not header.names[j]},
        decimal=decimal,
        empty_lines=[line for line in empty if line < columns.index[-1]],
        request=request,
    )


def _sample_rows(rows: Iterator[Row], header: Header, sep: str) -> tuple[dict[int, str], list[int]]:
    """The text of each row of the body by its line, and the lines that are empty."""
    samples, empty, short, commented, remarked, misfits = {}, [], [], [], [], []
    width, needed = len(header.names), max(header.value_columns, default=0) + 1
    first_name = header.names[0]
    for row in rows:
        if is_comment(row):
            if 0 < header.line < row.line and row.width == width and is_value(row.cells[-1]):
                commented.append(row.line)
        elif row.line < header.first_data_line:
            continue
        elif row.is_blank:
            empty.append(row.line)
        elif row.cell(0) == first_name and [c.strip() for c in row.cells] == header.names:
            warn(f"Skipped line {row.line}, which repeats the column names.")
        elif len(row.cells) == width:
            samples[row.line] = row.text
        elif not any(map(is_value, row.cells)):
            _skip(row)
        elif _is_misfit(row, header, sep):
            misfits.append(row)
        else:
            samples[row.line] = row.text
            if len(row.cells) < needed:
                short.append(row.line)
            if row.width > width:
                remarked.append(row.line)
    # A few rows of another shape at the very end are notes, or were cut off.
    if misfits and (len(misfits) > RUN or misfits[0].line < max(samples, default=math.inf)):
        raise ValueError(_misfit(misfits[0], header))
    for row in misfits:
        _skip(row)
    if remarked:
        warn(f"Ignored remarks after the last column, first on line {remarked[0]}.")
    if commented:
        warn(f"Skipped {len(commented)} sample(s) marked as comments, from line {commented[0]}.")
    if short:
        warn(f"{len(short)} row(s) end early, first on line {short[0]}. The rest is missing.")
    return samples, empty


def _is_misfit(row: Row, header: Header, sep: str) -> bool:
    """Whether a row's cells may have slipped into other columns. Words after a number have not."""
    width = len(header.names)
    if row.width <= width:
        return sep == " "
    return width - 1 not in header.value_columns or not all(
        map(is_text, row.cells[width : row.width])
    )


def _misfit(row: Row, header: Header) -> str:
    other = f"line {header.line} has" if header.line else "most have"
    return (
        f"Line {row.line} has {row.width} cells, but {other} {len(header.names)}. Quote any "
        "cell that holds the separator, or set sep= or header=."
    )


def _skip(row: Row) -> None:
    if not row.text.startswith("```"):
        warn(f"Skipped line {row.line}, which is not a sample: {row.text[:40]!r}.")


def _drop_footer(samples: dict[int, str], header: Header, sep: str) -> None:
    """Remove totals and notes from the end of `samples`."""
    for line in list(itertools.islice(reversed(samples), HEAD)):
        row = Row(line, samples[line], split(samples[line], sep))
        cells = [row.cell(j) for j in header.value_columns]
        is_note = any(map(is_text, cells)) and not any(map(is_value, cells))
        is_total = any(map(_SUMMARY.match, cells)) or row.cell(0).lower() == "total"
        if not (is_note or is_total):
            return
        _skip(row)
        del samples[line]
    if not samples:
        raise ValueError("The file has no rows of numbers below its column names.")


def _one_frequency(samples: dict[int, str], sep: str) -> dict[int, str]:
    """The longest part of a table that goes through its years more than once, as by quarters."""

    def kind(line: int) -> str | None:
        found = _PERIOD.fullmatch(samples[line].partition(sep)[0].strip('" '))
        return found and (found.lastgroup or "year")

    runs = [list(run) for _, run in itertools.groupby(samples, kind)] if kind(min(samples)) else []
    kinds = {kind(run[0]) for run in runs if len(run) >= RUN} - {None}
    if not 1 < len(runs) == len(kinds):
        return samples
    kept = max(runs, key=len)
    warn(
        f"The table has {len(runs)} kinds of period. Read lines {kept[0]} to {kept[-1]}, the most "
        "frequent kind. time=False reads all rows."
    )
    return {line: samples[line] for line in kept}


def _parse(
    samples: dict[int, str], width: int, sep: str, decimal: str, as_text: bool
) -> pd.DataFrame:
    """Let pandas convert the plain columns, which is many times faster than cell by cell."""
    # pandas takes the number of columns from the first row, which may be a short one.
    numbering = sep.join(map(str, range(width)))
    frame = pd.read_csv(
        io.BytesIO("\n".join([numbering, *samples.values()]).encode()),
        sep=sep,
        header=0,
        names=range(width),
        usecols=range(width),
        index_col=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        decimal=decimal if decimal != sep else ".",
        dtype=str if as_text else None,
        keep_default_na=False,
        na_values=_MISSING,
        low_memory=False,
    )
    return frame.set_axis(list(samples))
