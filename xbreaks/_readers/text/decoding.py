"""Bytes on disk -> lines of text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from functools import partial
from pathlib import Path

from xbreaks._readers.formats import CONTROL, PEEK, READ, format_of, unread_error
from xbreaks._readers.notes import note
from xbreaks._readers.request import Request, listing, locate, shortened
from xbreaks._readers.tables.cells import most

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
