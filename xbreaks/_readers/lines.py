"""Bytes on disk -> lines of text.

Lines of text -> rows of cells: the separator and the quoting.

Tell a format by its content, so that one that is not read is refused by name.
"""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from xbreaks._readers.cells import decimal_marks, is_value, most, spread
from xbreaks._readers.request import Request, bad_rows_error, listing, locate, note, shortened

_MARKS = {  # UTF-32 first, since its mark begins like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_DOCUMENTS = {  # that are zip archives, by a file that they hold
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "content.xml": "an OpenDocument file without the suffix .ods",
    "zarr.json": "a zipped zarr store",
    ".zgroup": "a zipped zarr store",
}
_TABLE_SUFFIXES = ((".csv", ".tsv", ".tab"), (".txt", ".dat"), "")  # the surest first
_NO_TABLE = re.compile(r"/$|(^|/)(\.|__MACOSX|readme|licen[cs]e)", re.IGNORECASE)
_DAMAGED = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}
_PADDING = re.compile(r'\x00+(?=[",;|\t\r\n])')


HEAD = 1000  # rows that show a table's layout
_SEPARATORS = "\t;|, "
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)


PEEK = 4096  # bytes at either end of a file, which show its format
READ = ("netCDF", "Parquet", "EDF")  # those of the formats here that have a reader
CONTROL = r"[\x00-\x08\x0e-\x19]"  # characters that text does not hold

_SIGNATURES = {  # of binary files. In text, "PAR1" or "BM" is a column's name.
    "netCDF": rb"CDF[\x01\x02\x05]|\x89HDF",
    "Parquet": rb"PAR1",
    "MATLAB": rb"MATLAB \d",
    "GRIB": rb"(.{0,80}\n)?GRIB",
    "BUFR": rb"(.{0,80}\n)?BUFR",
    "HDF4": rb"\x0e\x03\x13\x01",
    "NASA's CDF": rb"\xcd[\xf2\xf3]",
    "NumPy": rb"\x93NUMPY",
    "a pickle": rb"\x80[\x02-\x05]",
    "Arrow or Feather": rb"ARROW1|FEA1",
    "Avro": rb"Obj\x01",
    "SQLite": rb"SQLite format",
    "R data": rb"RD[XA]\d\n|X\n\x00\x00\x00",
    "SPSS": rb"\$FL[23]",
    "Stata": rb"<stata_dta>",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "TDMS": rb"TDSm",
    "MDF": rb"MDF +\d",
    "XDF": rb"XDF:",
    "GDF": rb"GDF \d",
    "miniSEED": rb"\d{6}[DRQM][ \x00]",
    "a PNG image": rb"\x89PNG",
    "a JPEG image": rb"\xff\xd8\xff",
    "a GIF image": rb"GIF8[79]a",
    "a TIFF image": rb"II[*+]\x00|MM\x00[*+]",
    "a BMP image": rb"BM.{4}\x00{4}",
    "a WebP image": rb"RIFF.{4}WEBP",
    "WAV audio": rb"RIFF.{4}WAVE",
    "audio or video": rb"RIFF|fLaC|OggS|ID3|.{4}ftyp",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!",
    "a tar archive": rb".{257}ustar",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
}
# Of files that may be all text: how they begin, and what their last line holds.
# A table may have a line of JSON or XML above it.
_TEXT_FORMATS = {
    "EDF": (rb"(0 {7}|BIOSEMI)[^\n]{160}(\d\d\D\d\d\D\d\d){2}", rb""),
    "PDF": (rb"%PDF-\d", rb""),
    "RTF": (rb"\{\\rtf", rb""),
    "FITS": (rb"SIMPLE  = ", rb""),
    "HTML": (rb"(<[?!][^>]*>\s*)*<(!doctype html|html|head|body|table)[ >\r\n]", rb""),
    "an SVG image": (rb"(<[?!][^>]*>\s*)*<svg", rb""),
    "XML": (rb"<[?!\w]", rb"</|/>"),
    "JSON": (rb'\{\s*["}]|\[\s*([\[{"\]]|[-+.\w]+\s*,)', rb'[\]}]$|":'),
}


def read_lines(file: Path, request: Request) -> list[str]:
    """The file's lines without their ends, whatever system wrote them."""
    raw = _read_bytes(file, request.variable)
    if raw.startswith((_ZIP, _OLD_OFFICE)):
        raise ValueError(
            f"{file.name} is an Office document or an archive. Save its table as CSV or xlsx."
        )
    found = format_of(raw[:PEEK], raw[-PEEK:])
    if found in READ:
        raise ValueError(f"{file.name} holds {found}, which needs a plain file. Unpack it first.")
    if found:
        raise unread_error(file.name, found)
    chosen = request.encoding or _marked_encoding(raw)
    try:
        text = raw.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        if chosen:
            raise ValueError(
                f"{file.name} is not {chosen} text at byte {error.start}. Set another, or "
                "encoding='latin-1', which takes any byte."
            ) from None
        # Byte by byte, since one edit in another program leaves the rest of a file UTF-8.
        text = raw.decode(errors="surrogateescape").translate(_STRAY_BYTES)
        words = (word[0] for word in re.finditer(r"[^\n\r\t ,;]+", text))
        example = next(word for word in words if not word.isascii())
        note(
            f"{file.name} is not UTF-8 and was read as Western European (cp1252)",
            f"If {shortened(example)!r} looks wrong, set encoding=.",
        )
    # Loggers that lose power leave NULs at the end, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    text = _PADDING.sub("", text) if "\x00" in text else text  # of cells of a fixed width
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if re.search(CONTROL, text) and most(re.search(CONTROL, line) for line in lines if line):
        raise ValueError(
            f"{file.name} is neither text nor of a known format: it holds binary data."
        )
    return lines


def _read_bytes(file: Path, member: str | None) -> bytes:
    """The file's content, unpacked if it is compressed."""
    raw = file.read_bytes()
    if member is not None and not raw.startswith(_ZIP):
        raise ValueError(f"variable= does not apply to {file.name}, which is read as text.")
    for mark, kind, unpack in (
        (rb"\x1f\x8b", "gzip", gzip.decompress),
        (rb"BZh\d1AY", "bzip2", bz2.decompress),
        (rb"\xfd7zXZ", "xz", lzma.decompress),
        (rb"PK\x03\x04", "zip", partial(_zipped_table, file, member)),
    ):
        if re.match(mark, raw):
            try:
                return unpack(raw)
            except _DAMAGED as error:
                raise ValueError(f"{file.name} is a damaged {kind} file ({error}).") from None
    return raw


def _zipped_table(file: Path, member: str | None, raw: bytes) -> bytes:
    """The `member` of a zip archive, or its one table. It may hold a note or a licence as well."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        raise EOFError("its end is missing")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        every = archive.namelist()
        for name in _DOCUMENTS.keys() & every:
            raise unread_error(file.name, _DOCUMENTS[name])
        if "[Content_Types].xml" in every:
            return raw  # a workbook, itself packed
        if member is not None:
            return archive.read(every[locate(member, every, "variable")])
        names = [name for name in every if not _NO_TABLE.search(name)]
        found = ([name for name in names if name.lower().endswith(s)] for s in _TABLE_SUFFIXES)
        tables: list[str] = next(filter(None, found), [])
        if not tables:
            raise ValueError(f"{file.name} is a zip archive with no table in it.")
        largest = max(tables, key=lambda name: archive.getinfo(name).file_size)
        content = archive.read(largest)
    if len(tables) > 1 and not format_of(content[:PEEK], content[-PEEK:]):
        raise ValueError(
            f"The archive holds {listing(tables)}. Pick one, as with variable={largest!r}."
        )
    if len(names) > 1:
        others = [name for name in names if name != largest]
        note(f"Read {largest!r} and left out {listing(others)}", "variable= picks another file.")
    return content


def _marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:400:2], raw[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None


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


def format_of(start: bytes, end: bytes) -> str | None:
    """The name of the format with these first and last bytes. None for a table, or if unknown."""
    if re.search(CONTROL.encode(), start):
        for name, signature in _SIGNATURES.items():
            if re.match(signature, start, re.DOTALL):
                return name
    # Without zero bytes and a byte-order mark, these read alike in every Unicode encoding.
    text = start.replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xfe\xff \t\r\n")
    last_line = end.replace(b"\x00", b"").rstrip().rpartition(b"\n")[2]
    for name, (begins, ends) in _TEXT_FORMATS.items():
        if re.match(begins, text, re.IGNORECASE) and re.search(ends, last_line):
            return name
    return None


def unread_error(file_name: str, format_name: str) -> ValueError:
    """The refusal of a file in a format that has no reader."""
    return ValueError(
        f"{file_name} is {format_name}, a format that xbreaks does not read. Save its data as CSV "
        "or netCDF, or load them with another library and pass them to xbreaks.as_recording."
    )
