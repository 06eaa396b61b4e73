"""Opening netCDF and zarr, with what xarray leaves to the caller.

That is the CF conventions for unsigned integers, valid ranges, default fill values and unusual
units of time, and noticing data that were lost or never written.
"""

import contextlib
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._inputs.dates import as_dates
from xbreaks._readers.request import note, noting_warnings, reading

_MONTHS_SINCE = re.compile(r"\s*(month|year)s? since (\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?", re.I)
# Of "seconds since 2019-04-02 22:00:02 0:00", in the forms that UDUNITS takes.
_ORIGIN = re.compile(
    r"(?P<date>.* since +\d{1,4}-\d\d?-\d\d?)[ ,T_]+(?P<hour>\d\d?)(?P<rest>:[\d:.]+)?"
    r"(?: *(?P<sign>[-+ ])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?: ?(?:UTC|GMT|Z))? *"
)
_GREGORIAN = (1582, 10, 15)  # before which the standard calendar's dates are not NumPy's
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_TYPE_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # in bytes, by the number of the type


def open_dataset(file: Path, kind: str) -> xr.Dataset:
    """The file's variables, decoded but not yet read."""
    with reading(file, kind), noting_warnings(), contextlib.ExitStack() as on_failure:
        if kind == "netCDF":
            _check_length(file)
        # A local store lists quickly, and one without consolidated metadata would warn.
        engine: dict[str, Any] = {"engine": "zarr", "consolidated": False}
        engine = engine if kind == "zarr" else {"engine": "netcdf4"}
        stored = xr.open_dataset(file, decode_cf=False, create_default_indexes=False, **engine)
        on_failure.callback(stored.close)
        dataset = _decoded(_mended_zarr(stored, file) if kind == "zarr" else stored)
        on_failure.pop_all()
    dataset.set_close(stored.close)
    return dataset


def masked(array: xr.DataArray, codes: list[float], kind: str) -> xr.DataArray:
    """NaN for what was never written, and for values outside the valid range.

    A fill value that stays a number is noted, unless it is among the caller's `codes` for a gap.
    """
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    is_lazy = array.chunks is not None
    fill = array.encoding.get("unmasked_fill")
    fill = None if fill is None else _unpacked(fill, array)
    if fill is not None and fill not in codes and (is_lazy or (array == fill).any()):
        note(
            f"The fill value of {array.name!r} is {f'{fill:g}' if fill else 'zero'}, so chunks "
            "that are lost or were never written look like data",
            f"missing={fill:g} makes them gaps.",
            kind=f"fill value {fill:g}",
            subject=str(array.name),
        )
    gaps = _outside_valid_range(array, stored)
    if kind == "netCDF" and not {"_FillValue", "_Unsigned"} & set(array.encoding):
        fill = _default_fill(stored)
        gaps += [array.variable == _unpacked(fill, array)] if fill else []
    for gap in gaps:
        if is_lazy or gap.any():
            array = array.where(~gap)
    return array


def _mended_zarr(stored: xr.Dataset, file: Path) -> xr.Dataset:
    """Note each fill value that will be read as a number, and put the variables in order."""
    import zarr

    for name, variable in stored.variables.items():
        if variable.dtype.kind not in "iuf":
            continue
        array = zarr.open_array(file / str(name), mode="r")
        fill = array.fill_value or 0
        declared = variable.attrs.get("_FillValue")
        # Zarr 2 fills with zero unless told otherwise, and xarray would mask every true zero.
        if declared == 0:
            variable.encoding["unmasked_fill"] = variable.attrs.pop("_FillValue")
        elif fill != declared and pd.notna(fill) and _lacks_chunks(array, file / str(name)):
            variable.encoding["unmasked_fill"] = fill
    # A store keeps no order, and lists its variables as they happen to arrive.
    return stored[sorted(stored.variables, key=_natural_order)]


def _lacks_chunks(array: Any, folder: Path) -> bool:
    """Whether a zarr array has unwritten chunks. zarr counts all those of a shard as written."""
    if array.shards is None:
        return array.nchunks_initialized < array.nchunks
    sharding = array.metadata.to_dict()["codecs"][0]["configuration"]
    per_shard = math.prod(array.shards) // math.prod(array.chunks)
    checksum = 4 * (len(sharding["index_codecs"]) - 1)
    n_written = 0
    for shard in folder.rglob("[c0-9]*"):
        if shard.is_file():
            # Its index has an offset and a length for each chunk, with all bits set for none.
            at_end = shard.stat().st_size - 16 * per_shard - checksum
            start = 0 if sharding["index_location"] == "start" else max(at_end, 0)
            offsets = np.fromfile(shard, "i8", 2 * per_shard, offset=start)[::2]
            n_written += int(np.sum(offsets != -1))
    return n_written < math.prod(np.ceil(np.divide(array.shape, array.chunks)))


def _natural_order(name: object) -> list:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(name)))]


def _decoded(stored: xr.Dataset) -> xr.Dataset:
    """`stored` with its values unpacked and its times as dates."""
    for name, variable in list(stored.variables.items()):
        if _is_unsigned(variable):
            variable.attrs["_Unsigned"] = "true"
        units = str(variable.attrs.get("units"))
        if " since " in units and variable.dtype.kind in "iuf" and variable.ndim == 1:
            try:
                stored = stored.assign({name: _counted_dates(variable.to_base_variable())})
            except ValueError, OverflowError:
                finding = f"The times in {name!r} stay numbers, since {units!r} gives no dates"
                note(finding, "time=False ignores them.", kind="no dates", subject=str(name))
        # A wave's period in seconds is a measurement. Only what xarray stored as a duration is one.
        elif str(variable.attrs.get("dtype")).startswith("timedelta"):
            alone = xr.Dataset({"x": variable.to_base_variable()})
            durations = xr.decode_cf(alone, decode_coords=False, decode_timedelta=True)["x"]
            stored = stored.assign({name: durations.variable})
    return xr.decode_cf(stored, decode_coords="all", decode_times=False, decode_timedelta=False)


def _is_unsigned(variable: xr.Variable) -> bool:
    """Whether signed integers stand for unsigned ones, which classic netCDF lacks."""
    attrs, dtype = variable.attrs, variable.dtype
    if dtype.kind != "i" or "_Unsigned" in attrs:
        return str(attrs.get("_Unsigned")).lower() == "true"
    ends = [attrs.get("valid_min", 0), attrs.get("valid_max", 0)]
    limits = np.ravel(attrs.get("valid_range", ends))
    # The limits of wider packed integers may be in physical units.
    if limits.dtype.kind not in "iu" or (dtype.itemsize > 1 and attrs.keys() & set(_PACKING)):
        return False
    largest = np.iinfo(dtype).max
    return bool(limits.min() >= 0 and largest < int(limits.max()) <= 2 * largest + 1)


def _counted_dates(variable: xr.Variable) -> xr.Variable:
    """The dates that a variable counts: NumPy's where its calendar allows, or else cftime's."""
    stored = variable.values
    attrs = dict(variable.attrs)
    known = pd.notna(stored) & (stored != _default_fill(stored.dtype))
    for name in ("_FillValue", "missing_value"):
        known &= ~np.isin(stored, attrs.pop(name, []))
    packing = {name: attrs.pop(name) for name in _PACKING if name in attrs}
    counts = xr.decode_cf(xr.Dataset({"x": ("time", stored[known], packing)}))["x"].values
    units = attrs.pop("units")
    calendar = str(attrs.pop("calendar", "standard")).lower()
    since = _MONTHS_SINCE.match(units)
    # In that calendar months have one length, and cftime knows them.
    if since and not (since[1] == "month" and calendar == "360_day"):
        dates = _from_months(counts, since)
    else:
        dates = _from_counts(counts, _with_plain_origin(units), calendar)
    if not known.all():
        with_gaps = np.full(known.shape, None, dates.dtype)
        with_gaps[known] = dates
        dates = with_gaps
    return xr.Variable(variable.dims, dates, attrs, fastpath=True)


def _with_plain_origin(units: str) -> str:
    """`units` with the clock and the zone in the one form that pandas and cftime read alike."""
    found = _ORIGIN.fullmatch(units)
    if not found:
        return units
    clock = f"{found['hour']:0>2}{found['rest'] or ':00'}"
    zone = f"{found['hours'] or 0:0>2}:{found['minutes'] or 0:0>2}"
    sign = "-" if found["sign"] == "-" else "+"
    return f"{found['date']} {clock}" + ("" if zone == "00:00" else f" {sign}{zone}")


def _from_counts(counts: np.ndarray, units: str, calendar: str) -> np.ndarray:
    """Dates from a count of days or less."""
    encoded = xr.Variable("time", counts, {"units": units, "calendar": calendar})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of dates beyond nanoseconds, which become cftime's
        dates = xr.coders.CFDatetimeCoder().decode(encoded).values
    if dates.dtype.kind == "M":
        return dates
    first = dates.min()
    is_julian = first.calendar == "standard" and (first.year, first.month, first.day) < _GREGORIAN
    return dates if is_julian else as_dates(xr.Variable("time", dates, fastpath=True))


def _from_months(counts: np.ndarray, since: re.Match[str]) -> np.ndarray:
    """Dates from a count of calendar months or years."""
    months = np.round(counts.astype(float) * (12 if since[1].lower() == "year" else 1), 2)
    origin = np.datetime64(f"{since[2]:0>4}-{since[3] or 1:0>2}", "M")
    month = origin + np.floor(months).astype("timedelta64[M]")
    start = month.astype("datetime64[s]")
    end = (month + np.timedelta64(1, "M")).astype("datetime64[s]")
    return start + (end - start) * (months % 1) + np.timedelta64(int(since[4] or 1) - 1, "D")


def _default_fill(dtype: np.dtype) -> Any:
    """What netCDF holds where nothing was written. Bytes have too few values to spare one."""
    from netCDF4 import default_fillvals

    return default_fillvals.get(dtype.str[1:]) if dtype.itemsize > 1 else None


def _outside_valid_range(array: xr.DataArray, stored: np.dtype) -> list[xr.Variable]:
    """A mask for each limit that ``valid_range``, ``valid_min`` or ``valid_max`` sets."""
    values, gaps = array.variable, []
    limits = list(np.ravel(array.attrs.get("valid_range", [])))
    if len(limits) != 2:
        limits = [array.attrs.get("valid_min"), array.attrs.get("valid_max")]
    for limit, side in zip(limits, (-1, 1), strict=True):
        number = np.nan if limit is None else pd.to_numeric(np.ravel(limit), errors="coerce")[0]
        if pd.isna(number):
            continue
        # Limits are packed like the data, unless their type shows that they are not.
        is_integer = np.asarray(number).dtype.kind in "iu"
        if stored.kind == "f" or (is_integer and _can_hold(array, stored, int(number))):
            number = _unpacked(number, array)
            side *= np.sign(array.encoding.get("scale_factor", 1))
        gaps.append(values > number if side > 0 else values < number)
    if gaps and array.chunks is None and sum(gap.sum() for gap in gaps) > 0.9 * values.count():
        finding = f"Nearly all of {array.name!r} lies outside its valid range, and is now missing"
        note(finding, "xarray reads it as stored.", kind="valid range", subject=str(array.name))
    return gaps


def _can_hold(array: xr.DataArray, stored: np.dtype, number: int) -> bool:
    """Whether the integers that `array` was stored in reach as far as `number`."""
    if stored.kind not in "iu":
        return False
    is_unsigned = stored.kind == "i" and array.encoding.get("_Unsigned") == "true"
    limits = np.iinfo(stored)
    return limits.min <= number <= (2 * limits.max + 1 if is_unsigned else limits.max)


def _unpacked(number: Any, like: xr.DataArray) -> Any:
    """A stored `number`, put through the very arithmetic that decoded `like`."""
    packing = {name: like.encoding[name] for name in _PACKING if name in like.encoding}
    if not packing and like.dtype.kind != "f":
        return number
    stored = np.asarray(number).astype(like.encoding.get("dtype", like.dtype))
    return xr.decode_cf(xr.Dataset({"x": ((), stored, packing)}))["x"].values.astype(like.dtype)


def _check_length(file: Path) -> None:
    """Refuse a classic file that is cut short, for whose lost end the library returns zeros."""
    with file.open("rb") as stream:
        declared = _declared_length(stream) if stream.read(3) == b"CDF" else 0
    size = file.stat().st_size
    if size < declared:
        raise ValueError(f"it is cut short, with {size:,} bytes of {declared:,}")


def _declared_length(stream: BinaryIO) -> int:
    """Walk the header, as in the format's specification, to where the last value ends."""
    version = stream.read(1)[0]

    def number(size: int = 8 if version == 5 else 4) -> int:
        digits = stream.read(size)
        if len(digits) < size:
            raise ValueError("it is cut short in its header")
        return int.from_bytes(digits, signed=True)

    def named_items() -> Iterator[int]:
        number(4)
        return (stream.seek(_padded(number()), 1) for _ in range(number()))

    def skip_attributes() -> None:
        for _ in named_items():
            stream.seek(_padded(_TYPE_SIZES[number(4)] * number()), 1)

    n_records = number()
    lengths = [number() for _ in named_items()]
    skip_attributes()
    variables = []
    for _ in named_items():
        shape = [lengths[number()] for _ in range(number())]  # 0 for the axis of the records
        skip_attributes()
        size = _TYPE_SIZES[number(4)]
        number()  # the size in bytes, which overflows for a large variable
        begin = number(4 if version == 1 else 8)
        variables.append((begin, size * math.prod(filter(None, shape)), 0 in shape))
    sizes = [size for _, size, is_record in variables if is_record]
    earlier_records = (n_records - 1) * sum(map(_padded, sizes) if len(sizes) > 1 else sizes)
    return max((at + size + earlier_records * more for at, size, more in variables), default=0)


def _padded(size: int) -> int:
    return size + -size % 4
