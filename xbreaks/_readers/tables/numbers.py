"""Columns of text -> numbers, in the notations of spreadsheets around the world."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from xbreaks._readers.notes import note
from xbreaks._readers.request import Request
from xbreaks._readers.tables.cells import (
    NUMBER,
    decimal_marks,
    is_missing,
    split_unit,
)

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


def find_decimal(cells: Sequence[str], sep: str) -> str:
    """The decimal mark of a file, from a sample of its cells."""
    proven = _proven_marks(cells)
    if proven:
        return proven.most_common(1)[0][0]
    # All that is left is 1,234 and 1.234, which are numbers under either mark.
    for mark, usual_with in ((",", ";"), (".", ";\t, |")):
        example = next((c.strip() for c in cells if mark in c and decimal_marks(c)), None)
        if example is None:
            continue
        other = "." if mark == "," else ","
        doubt = f"In {example!r} the {mark!r} may mark decimals or thousands."
        if mark == "," and sep not in usual_with:
            raise ValueError(f"{doubt} Set decimal=',' for decimals or decimal='.' for thousands.")
        if sep in ";\t":
            note(f"{doubt} It is read as decimals", f"decimal={other!r} reads it as thousands.")
        return mark
    return "."


def _proven_marks(cells: Iterable[str]) -> Counter[str]:
    """How many cells are numbers under one decimal mark alone."""
    return Counter(marks for marks in map(decimal_marks, cells) if len(marks) == 1)


def to_numbers(column: pd.Series, decimal: str, request: Request) -> Numbers:
    """Convert what can be converted in `column`, and say what cannot."""
    if column.dtype.kind in "iuf":
        numbers = Numbers(column, column[:0], "")
    else:
        numbers = _from_text(column.dropna().astype(str).str.strip(), decimal, request)
    values = numbers.values.reindex(column.index)
    return numbers._replace(values=values.mask(values.isin(request.missing_numbers)))


def _from_text(cells: pd.Series, decimal: str, request: Request) -> Numbers:
    parts = {
        cell: split_unit(cell)
        for cell in cells.unique()
        if not is_missing(cell) and cell not in request.missing
    }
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
    values = pd.Series([converted.get(cell, math.nan) for cell in cells], cells.index, float)
    return Numbers(values, cells[cells.isin(parts.keys() - converted.keys())], unit)
