"""The dialect of delimited text: its encoding, its separator and its quoting."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from xbreaks._readers.cells import decimal_marks, is_value, most, subsample
from xbreaks._readers.request import bad_rows_error, note, shortened

CONTROL = r"[\x00-\x08\x0e-\x19]"  # characters that text does not hold
HEAD_ROWS = 1000  # rows that show a table's layout
_BYTE_ORDER_MARKS = {  # UTF-32 first, since its mark begins like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}
_PADDING = re.compile(r'\x00+(?=[",;|\t\r\n])')
_SEPARATORS = "\t;|, "
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)


class Row(NamedTuple):
    """One record of delimited text."""

    line: int  # counted from 1
    text: str  # as in the file; several lines if a quoted cell runs on
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column].strip() if column < len(self.cells) else ""

    def at(self, columns: Iterable[int]) -> list[str]:
        return [self.cell(column) for column in columns]

    @property
    def stripped(self) -> list[str]:
        return [cell.strip() for cell in self.cells]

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


def decode_lines(raw: bytes, file_name: str, encoding: str | None) -> list[str]:
    """A file's lines without their ends, whatever system wrote them."""
    chosen = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        if chosen:
            raise ValueError(
                f"{file_name} is not {chosen} text at byte {error.start}. Set another, or "
                "encoding='latin-1', which takes any byte."
            ) from None
        # Byte by byte, since one edit in another program leaves the rest of a file UTF-8.
        text = raw.decode(errors="surrogateescape").translate(_STRAY_BYTES)
        words = (word[0] for word in re.finditer(r"[^\n\r\t ,;]+", text))
        example = next(word for word in words if not word.isascii())
        note(
            f"{file_name} is not UTF-8 and was read as Western European (cp1252)",
            f"If {shortened(example)!r} looks wrong, set encoding=.",
        )
    # Loggers that lose power leave NULs at the end, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    text = _PADDING.sub("", text) if "\x00" in text else text  # of cells of a fixed width
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if re.search(CONTROL, text) and most(re.search(CONTROL, line) for line in lines if line):
        raise ValueError(
            f"{file_name} is neither text nor of a known format: it holds binary data."
        )
    return lines


def find_separator(lines: Sequence[str]) -> str:
    """The character between cells; a tab if there is only one column."""
    declared = _DECLARED.fullmatch(lines[0].strip(" "))
    if declared:
        return declared[1]
    filled = [line for line in lines if line.strip()]
    # A long file may open with a long preamble, and end with notes.
    sample = filled[-40:]
    if len(filled) > HEAD_ROWS:
        sample = [*subsample(filled[len(filled) // 2 :], 30), *filled[-20:]]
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


def _marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:400:2], raw[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None


def _swallows_rows(text: str, sep: str) -> bool:
    """Whether a quoted cell runs on by accident, and not as a note of several lines."""
    _, *more = text.split("\n")
    if more and text.count('"') % 2:
        return True
    return any(sep in line and is_value(line.split(sep)[0]) for line in more[:-1])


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
