"""A table and its cells, each of which holds a number, a time, nothing, or other text.

Numbers are read in the notations of spreadsheets around the world.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from xbreaks._readers.request import Request, note

MISSING = frozenset(
    {"", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "...", "?", "*"}
    | {"na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "+nan", "nat", "nd", "n.d.", "n/d"}
    | {"null", "(null)", "\\n", "none", "nil", "missing", "no data", "k.a."}
    | {"#n/a", "#na", "#nv", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"}
)
SPREADSHEET_ERROR = re.compile(r"#[^\W\d][\w/]*[!?]|Err:\d+")
_FILLER = re.compile(r"([-.?*_/#])\1+|[*.]+")  # as wide as the number would be
_WEATHER_GAPS = {"M", "MM"}  # as weather services write "missing" among numbers
SERIES_KEY = re.compile(  # the name of a column that says which series a row belongs to
    r"(.*[ _])?(sensor|channel|station|site|device|node|variable|parameter|metric|series|tag|name"
    r"|symbol|ticker|id)([ _]?(id|name|no|number))?",
    re.IGNORECASE,
)

YEAR = re.compile(r"(?:1[6-9]|20)\d\d")
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]\.?m\.?)?"
_DURATION = rf"-?\d+ days?,?(?: \+?{_CLOCK})?"
_REST = r"[^\t;|]*"  # what follows a date ends where another cell would begin
NUMERIC_DATE = rf"(\d{{1,4}})([-/.]) ?(\d\d?)[-/.] ?(\d{{1,4}})\.?(?:(?:[T_]|,? +)(\d{_REST}))?"
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_DAY_AND_MONTH = rf"(?:{_DAY}[- /]?{_MONTH}|{_MONTH}[- /]+{_DAY})"
_DATE = "|".join(
    [
        NUMERIC_DATE,
        rf"{_WEEKDAY}{_DAY_AND_MONTH},?[- /]?(?:\d\d){{1,2}}(?:[ ,]{_REST})?",
        rf"{_WEEKDAY}{_MONTH} +{_DAY} {_CLOCK} (?:\w+ )?\d{{4}}",
        rf"\d{{4}}[- /]{_MONTH}(?:[- /]\d{_REST})?|{_MONTH}(?:[- /]\d{{4}}|-\d\d)",
        r"\d{4}[-/M]\d\d?|\d\d?[-/]\d{4}|\d{4}[- ]?Q[1-4]|Q[1-4][- ]\d{4}",
        rf"\d{{8}}[T ]\d\d[\d:]{_REST}",
    ]
)
_IS_DATE = re.compile(_DATE, re.IGNORECASE)
_IS_CLOCK = re.compile(f"{_CLOCK}|{_DURATION}", re.IGNORECASE)

_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans(",dD", ".ee", ". '"),
}
_SIGNS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
_FOOTNOTES = "*#\N{DAGGER}"
_NEGATIVE = re.compile(r"\((.+)\)|(.*\d)-")
_WITH_UNIT = re.compile(
    r"([-+]?)([$€£¥]) ?(.+)|(.*\d) ?([$€£¥%]|°[CF]?)|(.*\d) ([^\W\d][\w/]{0,4})"
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    group = f"[{thousands} ']"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d\d)*(?:{group}\d{{3}})+)"
    point = r"\.?" if decimal == "." else ""
    digits = rf"(?:{whole}?[{decimal}]\d+|{whole}{point})"
    return re.compile(rf"[-+]?(?:{digits}(?:[ed][-+]?\d+)?|inf|infinity)", re.IGNORECASE)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Numbers(NamedTuple):
    """A column after its conversion to numbers."""

    values: pd.Series  # NaN where a cell is missing or bad
    bad: pd.Series  # the cells that are neither numbers nor missing
    unit: str  # as written in the cells

    @property
    def is_text(self) -> bool:
        return len(self.bad) > self.values.count()


@dataclass(frozen=True)
class Table:
    """Named columns, whatever kind of file they came from."""

    columns: pd.DataFrame  # indexed by line; numbers where a column is plain, else text
    units: dict[str, str]
    unnamed: set[str]
    decimal: str
    empty_lines: list[int]  # between samples
    request: Request
    _converted: dict[str, Numbers] = field(default_factory=dict, init=False)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def numbers(self, name: str) -> Numbers:
        """A column as numbers, as far as it can be converted."""
        if name not in self._converted:
            self._converted[name] = _to_numbers(self.columns[name], self.decimal, self.request)
        return self._converted[name]

    def holds(self, name: str, test: Callable[[str], object]) -> bool:
        """Whether a column is not plain numbers, and most of its cells pass `test`."""
        column = self.columns[name]
        if column.dtype.kind in "biuf":
            return False
        return most(test(str(cell)) for cell in subsample(column.dropna().array))


def is_missing(cell: str) -> bool:
    cell = cell.strip()
    return bool(
        cell.lower() in MISSING or _FILLER.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell)
    )


def is_date(cell: str) -> bool:
    return bool(_IS_DATE.fullmatch(cell.strip()))


def is_clock(cell: str) -> bool:
    return bool(_IS_CLOCK.fullmatch(cell.strip()))


def is_time(cell: str) -> bool:
    return is_date(cell) or is_clock(cell)


def is_value(cell: str) -> bool:
    """Whether `cell` is a number or a time."""
    return bool(decimal_marks(cell)) or is_time(cell)


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_value(cell))


def decimal_marks(cell: str) -> str:
    """The decimal marks under which `cell` is a number: none, one or both."""
    number, _ = _split_unit(cell)
    return "".join(mark for mark, grammar in _NUMBER.items() if grammar.fullmatch(number))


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


def most(flags: Iterable[object]) -> bool:
    """Whether more than half are true."""
    votes = [bool(flag) for flag in flags]
    return 2 * sum(votes) > len(votes)


def subsample[T](items: Sequence[T], count: int = 100) -> Sequence[T]:
    """About `count` items from all over `items`: enough to guess from, at any file size."""
    return items[:: max(1, len(items) // count)]


def _split_unit(cell: str) -> tuple[str, str]:
    """A would-be number in plain characters, sign first, and the unit written with it."""
    cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS).strip().rstrip(_FOOTNOTES)
    negative = _NEGATIVE.fullmatch(cell)
    if negative:
        cell = f"-{negative[1] or negative[2]}"
    found = _WITH_UNIT.fullmatch(cell)
    if not found:
        return cell, ""
    if found[2]:
        return found[1] + found[3], found[2]
    return found[4] or found[6], found[5] or found[7]


def _proven_marks(cells: Iterable[str]) -> Counter[str]:
    """How many cells are numbers under one decimal mark alone."""
    return Counter(marks for marks in map(decimal_marks, cells) if len(marks) == 1)


def _to_numbers(column: pd.Series, decimal: str, request: Request) -> Numbers:
    """Convert what can be converted in `column`, and say what cannot.

    A number counts only if it is written with the column's commonest unit, which may be none.
    """
    if column.dtype.kind in "iuf":
        return Numbers(column, column[:0], "")
    cells = column.dropna().astype(str).str.strip()
    missing = request.missing_in(str(cells.name))
    parts = {
        cell: _split_unit(cell)
        for cell in cells.unique()
        if not is_missing(cell) and cell not in missing
    }
    if parts.keys() - _WEATHER_GAPS:
        parts = {cell: part for cell, part in parts.items() if cell not in _WEATHER_GAPS}
    grammar = _NUMBER[decimal]
    if not request.decimal and not all(grammar.fullmatch(number) for number, _ in parts.values()):
        # A column may follow another convention than the file, if it does so throughout.
        own = _proven_marks(parts)
        decimal = next(iter(own)) if len(own) == 1 and own.total() > 1 else decimal
    valid = {cell: part for cell, part in parts.items() if _NUMBER[decimal].fullmatch(part[0])}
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
    bad = cells[cells.isin(parts.keys() - converted.keys())]
    return Numbers(values.reindex(column.index), bad, unit)
