"""`open_recording`: tell a file's format, unpack it if need be, and hand it to its reader."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal

import xarray as xr

from xbreaks._readers.assemble import mask_codes
from xbreaks._readers.dialect import CONTROL
from xbreaks._readers.eeg import read_edf, read_with_mne
from xbreaks._readers.gridded import read_gridded
from xbreaks._readers.request import Request, chunk_length, listing, locate, note, with_notes
from xbreaks._readers.tabular import read_parquet, read_text, read_workbook

_SUFFIXES = {
    **dict.fromkeys((".nc", ".nc4"), "netCDF"),
    **dict.fromkeys((".edf", ".bdf"), "EDF"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "a workbook"),
    ".parquet": "Parquet",
    **dict.fromkeys((".fif", ".fif.gz", ".vhdr", ".set"), "an MNE recording"),
}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_OF_TEXT = ("sep", "encoding", "header")
_OF_TABLES = ("decimal", "date_order", "date_format", "bad_rows")
_NOT_APPLICABLE = {  # the arguments that each kind of file refuses
    "text": (),
    "a workbook": ("sep", "encoding"),
    "Parquet": ("variable", *_OF_TEXT),
    "netCDF": (*_OF_TEXT, *_OF_TABLES),
    "zarr": (*_OF_TEXT, *_OF_TABLES),
    "EDF": ("variable", "time", "missing", *_OF_TEXT, *_OF_TABLES),
    "an MNE recording": ("variable", "time", "missing", *_OF_TEXT, *_OF_TABLES),
}

_PEEK = 4096  # bytes at either end of a file, which show its format
_READABLE = ("netCDF", "Parquet", "EDF")  # those of the formats below that have a reader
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


def open_recording(
    path: str | os.PathLike[str],
    *,
    time: str | Literal[False] | None = None,
    channels: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] | None = None,
    variable: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: int | Literal[False] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    date_format: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    bad_rows: Literal["skip"] | None = None,
    chunks: int | Literal["auto"] | None = None,
) -> xr.DataArray:
    """Read one recording from a table, netCDF, zarr, EDF or a format of MNE.

    Whatever is not given is worked out from the file. One warning gathers all that was
    skipped or guessed, each with the argument that overrides it.

    Parameters
    ----------
    path : str or path-like
        A local file, or the folder of a zarr store. A table is delimited text, a workbook or
        Parquet. EDF and BDF need the ``edf`` extra, and ``.fif``, ``.vhdr`` and ``.set`` the
        ``mne`` extra.
    time : str or False, optional
        The time column (tables) or dimension (netCDF, zarr). False ignores the file's times
        and keeps the samples in the order in which they are stored.
    channels : str or list of str, optional
        Keep only these channels, in this order.
    exclude : str or list of str, optional
        Leave these channels out.
    variable : str, optional
        netCDF and zarr: the variable that holds the recording. Workbooks: the sheet.
        Zip archives: the file.
    sep : str, optional
        Text: the character between cells. ``" "`` stands for any run of blanks.
    decimal : {".", ","}, optional
        Tables: the decimal mark. The other one may then group thousands.
    encoding : str, optional
        Text: the character encoding, such as ``"cp1251"``.
    header : int or False, optional
        Text: the line that holds the column names, counted from 1 as editors do, or False
        if there is none. Columns without a name are called ``column_1``, ``column_2``, ...
    date_order : {"dmy", "mdy", "ymd"}, optional
        Tables: the order of day, month and year in dates such as 01/02/2024.
    date_format : str, optional
        Tables: a ``strptime`` format for the time column. For a column of numbers also
        ``"excel"`` (spreadsheet days), ``"unix"``, ``"unix_ms"``, ``"unix_us"`` or ``"unix_ns"``
        (seconds or their fractions since 1970), ``"labview"`` (seconds since 1904), or
        ``"number"`` to keep them as they are.
    missing : str, float or list of them, optional
        Tables, netCDF and zarr: further values that mean "missing", such as ``-999``.
        ``"wave=99"`` holds for one channel alone.
    bad_rows : {"skip"}, optional
        Tables: leave out the rows that cannot be read, which are otherwise an error.
    chunks : int or "auto", optional
        Return a dask array with this many samples in a chunk; ``"auto"`` takes about 32 MB.
        The values then stay on disk until they are needed, except those of a table.

    Returns
    -------
    xarray.DataArray
        Shape (time, channel), oldest sample first, and in memory unless `chunks` is given. It
        has no time coordinate if the file has none. A grid is flattened into channels, which
        keep its coordinates.

    Raises
    ------
    FileNotFoundError
        If there is nothing at `path`.
    ValueError
        If the file is malformed, can be read in two ways, or is of a format that is not read.

    See Also
    --------
    xbreaks.as_recording : For what is already in memory.

    Examples
    --------
    >>> pd.DataFrame({"flow": [1.2, 0.9, 1.1], "fault": [0, 0, 1]}).to_csv("pump.csv")
    >>> xbreaks.open_recording("pump.csv", exclude="fault")["channel"].values.tolist()
    ['flow']
    """
    request = Request(
        time=time,
        channels=None if channels is None else _as_strings(channels),
        exclude=_as_strings(exclude),
        variable=variable,
        sep=sep,
        decimal=decimal,
        encoding=encoding,
        header=header,
        date_order=date_order,
        date_format=date_format,
        missing=_as_strings(missing),
        bad_rows=bad_rows,
        chunks=chunks,
    )
    file = Path(path).expanduser()
    kind = _kind_of(file)
    for name in _NOT_APPLICABLE[kind]:
        if getattr(request, name) not in (None, ()):
            raise ValueError(f"{name}= does not apply to {file.name}, which is read as {kind}.")
    recording = with_notes(_read, file, kind, request)
    if chunks is None:
        return recording
    length = chunk_length(chunks, recording.sizes["channel"])
    along_time = {"time": length} if recording.chunks is None else {}
    chunked = recording.variable.chunk({"channel": -1, **along_time})
    return recording.copy(deep=False, data=chunked.data)


def can_stay_on_disk(file: Path) -> bool:
    """Whether `open_recording` with `chunks` leaves the values of `file` unread."""
    return _kind_of(file.expanduser()) not in ("text", "a workbook", "Parquet")


def is_zarr_store(folder: Path) -> bool:
    """Whether `folder` is the top of a zarr store, of format 2 or 3."""
    return any((folder / marker).exists() for marker in _ZARR_MARKERS)


def _as_strings(values: object) -> tuple[str, ...]:
    if values is None:
        return ()
    if isinstance(values, str) or not isinstance(values, Iterable):
        return (str(values),)
    return tuple(str(value) for value in values)


def _read(file: Path, kind: str, request: Request) -> xr.DataArray:
    """The recording, from the reader of its `kind`. Those of EEG take no missing-value codes."""
    if kind == "EDF":
        return read_edf(file, request)
    if kind == "an MNE recording":
        return read_with_mne(file, request)
    if kind == "text":
        recording = read_text(_text_content(file, request.variable), file.name, request)
    elif kind in ("netCDF", "zarr"):
        recording = read_gridded(file, kind, request)
    else:
        recording = (read_parquet if kind == "Parquet" else read_workbook)(file, request)
    return mask_codes(recording, request)


def _kind_of(file: Path) -> str:
    """Which reader a file needs: by its content where that shows it, or else by its suffix."""
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}.")
    if file.is_dir():
        if not is_zarr_store(file):
            raise ValueError(f"{file} is a folder but not a zarr store. Name a file in it.")
        return "zarr"
    if not file.is_file():
        return "text"  # a pipe can be read only once
    with file.open("rb") as stream:
        start = stream.read(_PEEK)
        stream.seek(max(file.stat().st_size - _PEEK, 0))
        found = _format_of(start, stream.read())
    if not start:
        raise ValueError(f"{file.name} is empty.")
    kinds = (kind for suffix, kind in _SUFFIXES.items() if file.name.lower().endswith(suffix))
    named = next(kinds, "text")
    if (named, found) == ("an MNE recording", "MATLAB"):  # in which EEGLAB saves
        return named
    if found in _READABLE:
        return found
    if found:
        raise _unread_error(file.name, found)
    # Many a program's "Excel export" is text under that suffix.
    if named == "a workbook" and not start.startswith((b"PK", b"\xd0\xcf", b"\x09")):
        return "text"
    return "a workbook" if start.startswith(b"PK") and _is_xlsx(file) else named


def _is_xlsx(file: Path) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        return "xl/workbook.xml" in archive.namelist()
    return False


def _format_of(start: bytes, end: bytes) -> str | None:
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


def _unread_error(file_name: str, format_name: str) -> ValueError:
    """The refusal of a file in a format that has no reader."""
    return ValueError(
        f"{file_name} is {format_name}, a format that xbreaks does not read. Save its data as CSV "
        "or netCDF, or load them with another library and pass them to xbreaks.as_recording."
    )


def _text_content(file: Path, member: str | None) -> bytes:
    """The file's content, unpacked if it is compressed. An error if that is of another format."""
    raw = file.read_bytes()
    if member is not None and not raw.startswith(_ZIP):
        raise ValueError(f"variable= does not apply to {file.name}, which is read as text.")
    for signature, kind, unpack in (
        (rb"\x1f\x8b", "gzip", gzip.decompress),
        (rb"BZh\d1AY", "bzip2", bz2.decompress),
        (rb"\xfd7zXZ", "xz", lzma.decompress),
        (_ZIP, "zip", partial(_zipped_table, file, member)),
    ):
        if re.match(signature, raw):
            try:
                raw = unpack(raw)
            except _DAMAGED as error:
                raise ValueError(f"{file.name} is a damaged {kind} file ({error}).") from None
            break
    if raw.startswith((_ZIP, _OLD_OFFICE)):
        raise ValueError(
            f"{file.name} is an Office document or an archive. Save its table as CSV or xlsx."
        )
    found = _format_of(raw[:_PEEK], raw[-_PEEK:])
    if found in _READABLE:
        raise ValueError(f"{file.name} holds {found}, which needs a plain file. Unpack it first.")
    if found:
        raise _unread_error(file.name, found)
    return raw


def _zipped_table(file: Path, member: str | None, raw: bytes) -> bytes:
    """The `member` of a zip archive, or its one table. It may hold a note or a licence as well."""
    if not zipfile.is_zipfile(io.BytesIO(raw)):
        raise EOFError("its end is missing")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        every = archive.namelist()
        for name in _DOCUMENTS.keys() & every:
            raise _unread_error(file.name, _DOCUMENTS[name])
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
    if len(tables) > 1 and not _format_of(content[:_PEEK], content[-_PEEK:]):
        raise ValueError(
            f"The archive holds {listing(tables)}. Pick one, as with variable={largest!r}."
        )
    if len(names) > 1:
        others = [name for name in names if name != largest]
        note(f"Read {largest!r} and left out {listing(others)}", "variable= picks another file.")
    return content
