"""`open_recording`: tell the kind of file, and hand it to its reader."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import xarray as xr

from xbreaks._readers.edf import read_edf
from xbreaks._readers.gridded import read_gridded
from xbreaks._readers.request import TEXT_ONLY, Request
from xbreaks._readers.text import read_text

_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_SUFFIXES = {".nc": "netCDF", ".nc4": "netCDF", ".edf": "EDF", ".bdf": "EDF"}
_ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_NOT_APPLICABLE = {
    "text": ("variable",),
    "netCDF": TEXT_ONLY,
    "zarr": TEXT_ONLY,
    "EDF": ("variable", "time", *TEXT_ONLY),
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
) -> xr.DataArray:
    """Read one recording from netCDF, zarr, EDF or delimited text.

    Whatever is not given is worked out from the file. A guess that could be wrong, and any
    column that is left out, comes with a warning that names the argument to set.

    Parameters
    ----------
    path : str or path-like
        A local file, or the folder of a zarr store. EDF and BDF need the ``edf`` extra.
    time : str or False, optional
        The time column (text) or dimension (netCDF, zarr). False ignores the file's times
        and keeps the samples in the order in which they are stored.
    channels : str or list of str, optional
        Keep only these channels, in this order.
    exclude : str or list of str, optional
        Leave these channels out.
    variable : str, optional
        netCDF and zarr: the variable that holds the recording.
    sep : str, optional
        Text: the character between cells. ``" "`` stands for any run of blanks.
    decimal : {".", ","}, optional
        Text: the decimal mark. The other one may then group thousands.
    encoding : str, optional
        Text: the character encoding, such as ``"cp1251"``.
    header : int or False, optional
        Text: the line that holds the column names, counted from 1 as editors do, or False
        if there is none. Columns without a name are called ``column_1``, ``column_2``, ...
    date_order : {"dmy", "mdy", "ymd"}, optional
        Text: the order of day, month and year in dates such as 01/02/2024.
    date_format : str, optional
        Text: a ``strptime`` format for the time column. For a column of numbers also
        ``"excel"`` (spreadsheet days), ``"unix"`` or ``"unix_ms"`` (seconds or milliseconds
        since 1970), or ``"number"`` to keep them as they are.
    missing : str, float or list of them, optional
        Text: further values that mean "missing", such as ``-999``.

    Returns
    -------
    xarray.DataArray
        Shape (time, channel), in memory, oldest sample first. It has no time coordinate if
        the file has none. A grid is flattened into channels, which keep its coordinates.

    Raises
    ------
    FileNotFoundError
        If there is nothing at `path`.
    ValueError
        If the file is malformed, or can be read in two ways.

    Examples
    --------
    >>> da = xbreaks.open_recording("pump.csv", exclude=["anomaly"])  # doctest: +SKIP
    >>> result = da.breaks.detect()  # doctest: +SKIP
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
    )
    file = Path(path).expanduser()
    kind = _kind_of(file)
    for name in _NOT_APPLICABLE[kind]:
        if getattr(request, name) not in (None, ()):
            raise ValueError(f"{name}= does not apply to {file.name}, which is read as {kind}.")
    if kind == "text":
        return read_text(file, request)
    if kind == "EDF":
        return read_edf(file, request)
    return read_gridded(file, kind, request)


def is_zarr_store(folder: Path) -> bool:
    """Whether `folder` is the top of a zarr store, of format 2 or 3."""
    return any((folder / marker).exists() for marker in _ZARR_MARKERS)


def _as_strings(values: object) -> tuple[str, ...]:
    if values is None:
        return ()
    if isinstance(values, str) or not isinstance(values, Iterable):
        return (str(values),)
    return tuple(str(value) for value in values)


def _kind_of(file: Path) -> str:
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}.")
    if file.is_dir():
        if not is_zarr_store(file):
            raise ValueError(f"{file} is a folder but not a zarr store. Name a file in it.")
        return "zarr"
    if not file.is_file():
        return "text"  # a pipe can be read only once
    with file.open("rb") as stream:
        start = stream.read(4)
    if not start:
        raise ValueError(f"{file.name} is empty.")
    if start in _NETCDF_MARKS:
        return "netCDF"
    return _SUFFIXES.get(file.suffix.lower(), "text")
