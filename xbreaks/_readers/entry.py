"""`open_recording`: tell the kind of file, and hand it to its reader."""

import os
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import xarray as xr

from xbreaks._readers.assemble import chunk_length, mask_codes
from xbreaks._readers.eeg import read_edf, read_with_mne
from xbreaks._readers.gridded import read_gridded
from xbreaks._readers.lines import PEEK, READ, format_of, unread_error
from xbreaks._readers.request import Request, with_notes
from xbreaks._readers.tabular import read_tabular

_SUFFIXES = {
    **dict.fromkeys((".nc", ".nc4"), "netCDF"),
    **dict.fromkeys((".edf", ".bdf"), "EDF"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "a workbook"),
    ".parquet": "Parquet",
    **dict.fromkeys((".fif", ".fif.gz", ".vhdr", ".set"), "an MNE recording"),
}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_TABLES = ("text", "a workbook", "Parquet")
_OF_TEXT = ("sep", "encoding", "header")
_OF_TABLES = ("decimal", "date_order", "date_format", "bad_rows")
_NOT_APPLICABLE = {
    "text": (),
    "a workbook": ("sep", "encoding"),
    "Parquet": ("variable", *_OF_TEXT),
    "netCDF": (*_OF_TEXT, *_OF_TABLES),
    "zarr": (*_OF_TEXT, *_OF_TABLES),
    "EDF": ("variable", "time", "missing", *_OF_TEXT, *_OF_TABLES),
    "an MNE recording": ("variable", "time", "missing", *_OF_TEXT, *_OF_TABLES),
}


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
    return _kind_of(file.expanduser()) not in _TABLES


def is_zarr_store(folder: Path) -> bool:
    """Whether `folder` is the top of a zarr store, of format 2 or 3."""
    return any((folder / marker).exists() for marker in _ZARR_MARKERS)


def _read(file: Path, kind: str, request: Request) -> xr.DataArray:
    if kind == "EDF":
        return read_edf(file, request)
    if kind == "an MNE recording":
        return read_with_mne(file, request)
    read = read_tabular if kind in _TABLES else read_gridded
    return mask_codes(read(file, kind, request), request)


def _as_strings(values: object) -> tuple[str, ...]:
    if values is None:
        return ()
    if isinstance(values, str) or not isinstance(values, Iterable):
        return (str(values),)
    return tuple(str(value) for value in values)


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
        start = stream.read(PEEK)
        stream.seek(max(file.stat().st_size - PEEK, 0))
        found = format_of(start, stream.read())
    if not start:
        raise ValueError(f"{file.name} is empty.")
    kinds = (kind for suffix, kind in _SUFFIXES.items() if file.name.lower().endswith(suffix))
    named = next(kinds, "text")
    if (named, found) == ("an MNE recording", "MATLAB"):  # in which EEGLAB saves
        return named
    if found in READ:
        return found
    if found:
        raise unread_error(file.name, found)
    # Many a program's "Excel export" is text under that suffix.
    if named == "a workbook" and not start.startswith((b"PK", b"\xd0\xcf", b"\x09")):
        return "text"
    return "a workbook" if start.startswith(b"PK") and _is_xlsx(file) else named


def _is_xlsx(file: Path) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False
