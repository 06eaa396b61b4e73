"""What one cell of a table holds: a number, a time, nothing, or other text."""

import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(
    {"", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "...", "?", "*"}
    | {"na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "+nan", "nat", "nd", "n.d.", "n/d"}
    | {"null", "(null)", "\\n", "none", "nil", "missing", "no data", "k.a."}
    | {"#n/a", "#na", "#nv", "1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"}
)
SPREADSHEET_ERROR = re.compile(r"#[^\W\d][\w/]*[!?]|Err:\d+")
_FILLER = re.compile(r"([-.?*_/#])\1+|[*.]+")  # as wide as the number would be

YEAR = re.compile(r"(1[6-9]|20)\d\d")
CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]\.?m\.?)?"
DURATION = rf"-?\d+ days?,?(?: \+?{CLOCK})?"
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
        rf"{_WEEKDAY}{_MONTH} +{_DAY} {CLOCK} (?:\w+ )?\d{{4}}",
        rf"\d{{4}}[- /]{_MONTH}(?:[- /]\d{_REST})?|{_MONTH}(?:[- /]\d{{4}}|-\d\d)",
        r"\d{4}[-/M]\d\d?|\d\d?[-/]\d{4}|\d{4}[- ]?Q[1-4]|Q[1-4][- ]\d{4}",
        rf"\d{{8}}[T ]\d\d[\d:]{_REST}",
    ]
)
_IS_DATE = re.compile(_DATE, re.IGNORECASE)
_IS_CLOCK = re.compile(f"{CLOCK}|{DURATION}", re.IGNORECASE)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    group = f"[{thousands} ']"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d\d)*(?:{group}\d{{3}})+)"
    point = r"\.?" if decimal == "." else ""
    digits = rf"(?:{whole}?[{decimal}]\d+|{whole}{point})"
    return re.compile(rf"[-+]?(?:{digits}(?:[ed][-+]?\d+)?|inf|infinity)", re.IGNORECASE)


NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_SIGNS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}
)
_FOOTNOTES = "*#\N{DAGGER}"
_NEGATIVE = re.compile(r"\((.+)\)|(.*\d)-")
_WITH_UNIT = re.compile(
    r"([-+]?)([$€£¥]) ?(.+)|(.*\d) ?([$€£¥%]|°[CF]?)|(.*\d) ([^\W\d][\w/]{0,4})"
)


def split_unit(cell: str) -> tuple[str, str]:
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


def decimal_marks(cell: str) -> str:
    """The decimal marks under which `cell` is a number: none, one or both."""
    number, _ = split_unit(cell)
    return "".join(mark for mark, grammar in NUMBER.items() if grammar.fullmatch(number))


def is_missing(cell: str) -> bool:
    cell = cell.strip()
    return bool(
        cell.lower() in MISSING or _FILLER.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell)
    )


def is_date(cell: str) -> bool:
    return bool(_IS_DATE.fullmatch(cell.strip()))


def is_clock(cell: str) -> bool:
    return bool(_IS_CLOCK.fullmatch(cell.strip()))


def is_value(cell: str) -> bool:
    """Whether `cell` is a number or a time."""
    return bool(decimal_marks(cell)) or is_date(cell) or is_clock(cell)


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_value(cell))


def most(flags: Iterable[object]) -> bool:
    """Whether more than half are true."""
    votes = [bool(flag) for flag in flags]
    return 2 * sum(votes) > len(votes)
