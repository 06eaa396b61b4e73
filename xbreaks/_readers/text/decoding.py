"""Bytes on disk -> lines of text."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path

from xbreaks._readers.notes import note
from xbreaks._readers.request import listing, shortened

_MARKS = {  # UTF-32 first, since its mark begins like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TABLE_SUFFIXES = ((".csv", ".tsv", ".tab"), (".txt", ".dat"), "")  # the surest first
_NO_TABLE = re.compile(r"/$|(^|/)(\.|__MACOSX|readme|licen[cs]e)", re.IGNORECASE)
_DAMAGED = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}
_PADDING = re.compile(r'\x00+(?=[",;|\t\r\n])')
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_lines(file: Path, encoding: str | None) -> list[str]:
    """The file's lines without their ends, whatever system wrote them."""
    raw = _read_bytes(file)
    if raw.startswith(_WORKBOOKS):
        raise ValueError(f"{file.name} is a workbook or an archive. Save its table as CSV or xlsx.")
    chosen = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(chosen or "utf-8")
    except UnicodeDecodeError as error:
        if chosen:
            raise ValueError(
                f"{file.name} is not {chosen} text at byte {error.start}. Set encoding=."
            ) from None
        # Byte by byte, since one edit in another program leaves the rest of a file UTF-8.
        text = raw.decode(errors="surrogateescape").translate(_STRAY_BYTES)
        _check_is_text(text, file)
        words = (word[0] for word in re.finditer(r"[^\n\r\t ,;]+", text))
        example = next(word for word in words if not word.isascii())
        note(
            f"{file.name} is not UTF-8 and was read as Western European (cp1252)",
            f"If {shortened(example)!r} looks wrong, set encoding=.",
        )
    # Loggers that lose power leave NULs at the end, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    text = _PADDING.sub("", text) if "\x00" in text else text  # of cells of a fixed width
    _check_is_text(text, file)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _read_bytes(file: Path) -> bytes:
    raw = file.read_bytes()
    for mark, kind, unpack in (
        (rb"\x1f\x8b", "gzip", gzip.decompress),
        (rb"BZh\d1AY", "bzip2", bz2.decompress),
        (rb"\xfd7zXZ", "xz", lzma.decompress),
        (rb"PK\x03\x04", "zip", _only_table),
    ):
        if re.match(mark, raw):
            try:
                return unpack(raw)
            except _DAMAGED as error:
                raise ValueError(f"{file.name} is a damaged {kind} file ({error}).") from None
    return raw


def _only_table(raw: bytes) -> bytes:
    """The one table in a zip archive, which may hold a note or a licence as well."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        raise EOFError("its end is missing")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = [name for name in archive.namelist() if not _NO_TABLE.search(name)]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            return raw  # a workbook
        found = ([name for name in names if name.lower().endswith(s)] for s in _TABLE_SUFFIXES)
        tables: list[str] = next(filter(None, found), [])
        if len(tables) != 1:
            raise ValueError(
                f"The archive must hold one table, but has {listing(tables)}. Unpack it first."
            )
        return archive.read(tables[0])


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


def _check_is_text(text: str, file: Path) -> None:
    found = _CONTROL.search(text)
    if found:
        line = text.count("\n", 0, found.start()) + 1
        raise ValueError(
            f"{file.name} is neither text nor of a known format: line {line} holds binary data."
        )
