"""Lines of text -> rows of cells: the separator and the quoting."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xbreaks._readers.damage import bad_rows_error
from xbreaks._readers.notes import note
from xbreaks._readers.tables.cells import decimal_marks, is_value, most
from xbreaks._readers.tables.table import spread

HEAD = 1000  # rows that show a table's layout
_SEPARATORS = "\t;|, "
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)


class Row(NamedTuple):
    line: int  # counted from 1
    text: str  # as in the file; several lines if a quoted cell runs on
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column].strip() if column < len(self.cells) else ""

    @property
    def is_blank(self) -> bool:
        return not any(map(str.strip, self.cells))

    @property
    def width(self) -> int:
        """The number of cells, not counting empty ones at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1].strip():
            width -= 1
        return width


def split(text: str, sep: str) -> list[str]:
    """The cells of one row."""
    return next(split_rows([text], sep, strict=False)).cells


def split_rows(lines: Sequence[str], sep: str, strict: bool = True) -> Iterator[Row]:
    """Every row, blank ones too. With `strict`, a quote left open is an error."""
    if sep == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            text = "\n".join(lines[start : reader.line_num])
            if strict and '"' in text and _swallows_rows(text, sep):
                raise csv.Error
            yield Row(start + 1, text, cells)
            start = reader.line_num
    except csv.Error:
        unclosed = {i + 1 for i in range(start, len(lines)) if lines[i].count('"') % 2}
        message = f"Line {start + 1} opens a quote that it does not close."
        raise bad_rows_error(message, {start + 1, *unclosed}, len(lines)) from None


def _swallows_rows(text: str, sep: str) -> bool:
    """Whether a quoted cell runs on by accident, and not as a note of several lines."""
    _, *more = text.split("\n")
    if more and text.count('"') % 2:
        return True
    return any(sep in line and is_value(line.split(sep)[0]) for line in more[:-1])


def find_separator(lines: Sequence[str]) -> str:
    """The character between cells; a tab if there is only one column."""
    declared = _DECLARED.fullmatch(lines[0].strip(" "))
    if declared:
        return declared[1]
    filled = [line for line in lines if line.strip()]
    # A long file may open with a long preamble, and end with notes.
    sample = filled[-40:]
    if len(filled) > HEAD:
        sample = [*spread(filled[len(filled) // 2 :], 30), *filled[-20:]]
    votes = {sep: sum(_splits_well(line, sep) for line in sample) for sep in _SEPARATORS}
    enough = max(*votes.values(), sum(map(is_value, sample))) / 2
    likely = [sep for sep, count in votes.items() if count > enough]
    if "," in likely and _commas_are_decimal(filled[:50]):
        likely.remove(",")
    # Any text has blanks in it, so they count only when nothing else does.
    likely = [sep for sep in likely if sep != " "] or likely
    if not likely and not any(map(is_value, sample)):
        return _unusual_separator(sample)
    return max(likely, key=lambda sep: _length_of_values(sample, sep), default="\t")


def _unusual_separator(lines: Sequence[str]) -> str:
    """Any other mark that cuts most of `lines` into values; a tab if there is none."""
    for mark in sorted(set(re.findall(r'[^\w\s".,+-]', "".join(lines)))):
        if most(_splits_well(line, mark) for line in lines):
            note(f"Took {mark!r} as the separator", f"sep={mark!r} confirms that.")
            return mark
    return "\t"


def _length_of_values(lines: Sequence[str], sep: str) -> int:
    """How much of `lines` turns into numbers and times when they are cut at `sep`."""
    return sum(len(cell.strip()) for line in lines for cell in split(line, sep) if is_value(cell))


def _splits_well(line: str, sep: str) -> bool:
    cells = split(line, sep)
    return len(cells) > 1 and any(map(is_value, cells))


def _commas_are_decimal(lines: Sequence[str]) -> bool:
    """Whether lines such as "1,5" or "1,5 2,5" hold decimals, going by the header."""
    numeric = [all(map(is_value, line.split())) for line in lines]
    if not any(numeric) or not all(numeric[numeric.index(True) :]):
        return False
    first = numeric.index(True)
    if first:
        return "," not in lines[first - 1]
    return all(
        sum("," in cell for cell in line.split() if decimal_marks(cell)) > 1 for line in lines
    )
