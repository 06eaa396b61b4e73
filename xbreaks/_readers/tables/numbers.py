"""Columns of text -> numbers, in the notations of spreadsheets around the world."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from xbreaks._readers.notes import note
from xbreaks._readers.request import Request
from xbreaks._readers.tables.cells import NUMBER, decimal_marks, is_missing, split_unit

_WEATHER_GAPS = {"M", "MM"}  # as weather services write "missing" among numbers
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans(",dD", ".ee", ". '"),
}


class Numbers(NamedTuple):
    values: pd.Series  # NaN where a cell is missing or bad
    bad: pd.Series  # the cells that are neither numbers nor missing
    unit: str  # as written in the cells

    @property
    def is_text(self) -> bool:
        return len(self.bad) > self.values.count()


def find_decimal(cells: Sequence[str], sep: str | None) -> str:
    """The decimal mark of a file, from a sample of its cells. A workbook's have no `sep`."""
    proven = _proven_marks(cells)
    if proven:
        decimal = proven.most_common(1)[0][0]
        pointed = (cell.strip() for cell in cells if "." in cell and len(decimal_marks(cell)) == 2)
        # Between semicolons, decimal commas are the rule. Elsewhere one column may be the odd one.
        if decimal == "," and sep in (",", None) and (example := next(pointed, None)):
            finding = f"Other cells have decimal commas, so the '.' in {example!r} marks thousands"
            note(finding, "decimal=',' confirms that.")
        return decimal
    # All that is left is 1,234 and 1.234, which are numbers under either mark.
    for mark in ",.":
        example = next((c.strip() for c in cells if mark in c and decimal_marks(c)), None)
        if example is None:
            continue
        doubt = f"In {example!r} the {mark!r} may mark decimals or thousands."
        if mark == "," and sep not in (";", None):
            raise ValueError(f"{doubt} Set decimal=',' for decimals or decimal='.' for thousands.")
        decimal, other = (",", ".") if sep == ";" and mark == "," else (".", ",")
        if sep in (";", "\t", None):
            note(f"{doubt} Took decimal={decimal!r}", f"decimal={other!r} reads it the other way.")
        return decimal
    return "."


def _proven_marks(cells: Iterable[str]) -> Counter[str]:
    """How many cells are numbers under one decimal mark alone."""
    return Counter(marks for marks in map(decimal_marks, cells) if len(marks) == 1)


def to_numbers(column: pd.Series, decimal: str, request: Request) -> Numbers:
    """Convert what can be converted in `column`, and say what cannot."""
    if column.dtype.kind in "iuf":
        return Numbers(column, column[:0], "")
    numbers = _from_text(column.dropna().astype(str).str.strip(), decimal, request)
    return numbers._replace(values=numbers.values.reindex(column.index))


def _from_text(cells: pd.Series, decimal: str, request: Request) -> Numbers:
    missing = request.missing_in(str(cells.name))
    parts = {
        cell: split_unit(cell)
        for cell in cells.unique()
        if not is_missing(cell) and cell not in missing
    }
    if parts.keys() - _WEATHER_GAPS:
        parts = {cell: part for cell, part in parts.items() if cell not in _WEATHER_GAPS}
    grammar = NUMBER[decimal]
    if not request.decimal and not all(grammar.fullmatch(number) for number, _ in parts.values()):
        # A column may follow another convention than the file, if it does so throughout.
        own = _proven_marks(parts)
        decimal = next(iter(own)) if len(own) == 1 and own.total() > 1 else decimal
    valid = {cell: part for cell, part in parts.items() if NUMBER[decimal].fullmatch(part[0])}
    units = Counter(unit for _, unit in valid.values())
    unit = units.most_common(1)[0][0] if units else ""
    converted = {
        cell: float(number.translate(_PLAIN[decimal]))
        for cell, (number, its_unit) in valid.items()
        if its_unit == unit
    }
    # Codes stay numbers for now, and become gaps with those of all other channels.
    codes = request.missing_numbers(str(cells.name))
    converted |= {cell: code for code in codes for cell in missing if cell == f"{code:g}"}
    values = pd.Series([converted.get(cell, math.nan) for cell in cells], cells.index, float)
    return Numbers(values, cells[cells.isin(parts.keys() - converted.keys())], unit)
