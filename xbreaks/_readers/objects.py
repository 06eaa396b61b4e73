"""`as_recording`: the objects of NumPy, pandas and MNE."""

import re
import sys
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._inputs.labels import plain_index
from xbreaks._readers.assemble import distinct
from xbreaks._readers.eeg import from_mne
from xbreaks._readers.request import listing, note, with_notes


def as_recording(obj: Any) -> xr.DataArray:
    """Label a table, an array or an MNE object as a recording.

    Parameters
    ----------
    obj : DataFrame, Series, array, or MNE's Raw, Epochs or Evoked
        Of a DataFrame, the columns of numbers are the channels, and any others are left out
        with a warning. Time is the index or, if that only numbers the rows, the one column of
        dates or the column called ``time``. An array is (time,) or (time, channel). Of MNE's
        objects the data channels are taken, without the bad ones. A DataArray stays as it is.

    Returns
    -------
    xarray.DataArray
        Shape (time, channel), oldest sample first; from Epochs (epoch, time, channel), with a
        ``condition`` for each epoch. From MNE, time is ``obj.times``, values are in SI units,
        what a "bad" annotation of a Raw covers is NaN, and known positions of the sensors
        are the coordinates ``x``, ``y`` and ``z``, in metres in the head's frame.

    See Also
    --------
    xbreaks.open_recording : For a file.
    xarray.Dataset.breaks.to_annotations : From a result back to MNE.

    Examples
    --------
    >>> frame = pd.DataFrame({"flow": [1.0, 1.2, 0.9], "level": [7, 8, 8]})
    >>> xbreaks.as_recording(frame).dims
    ('time', 'channel')
    """
    if isinstance(obj, xr.DataArray):
        return obj
    if isinstance(obj, xr.Dataset):
        raise TypeError("A Dataset needs no conversion: call .breaks.detect() on it.")
    mne = sys.modules.get("mne")  # whoever holds one of its objects has imported it
    if isinstance(obj, pd.Series | pd.DataFrame):
        return with_notes(_from_frame, pd.DataFrame(obj))
    if mne and isinstance(obj, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        return with_notes(from_mne, obj)
    return with_notes(_from_array, obj)


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with NumPy's numbers and dates in place of pyarrow's, nullable and boxed ones."""
    frame = frame.infer_objects()
    for position, dtype in enumerate(frame.dtypes):
        if not isinstance(dtype, np.dtype) or dtype.kind == "O":
            frame.isetitem(position, _plain(frame.iloc[:, position]).array)
    is_plain = isinstance(frame.index.dtype, np.dtype) and frame.index.dtype.kind != "O"
    if is_plain or isinstance(frame.index, pd.MultiIndex | pd.DatetimeIndex | xr.CFTimeIndex):
        return frame
    return frame.set_axis(pd.Index(_plain(pd.Series(frame.index))))


def flat_name(label: object) -> str:
    """A column's label as text, with the levels of a MultiIndex joined."""
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)


def _from_array(obj: Any) -> xr.DataArray:
    """An array (time,) or (time, channel), with its channels numbered from 0."""
    values = obj if hasattr(obj, "__array_function__") else np.asarray(obj)  # dask stays lazy
    if not values.ndim or values.dtype.kind not in "biuf":
        raise TypeError(
            "as_recording takes a DataFrame, a Series, an array of real numbers, or MNE's Raw, "
            f"Epochs or Evoked, not this {type(obj).__name__}. For a file, use open_recording."
        )
    if values.ndim > 2:
        raise ValueError(
            f"The array has {values.ndim} dimensions. Say which is which, as in "
            "xr.DataArray(values, dims=('trial', 'time', 'channel'))."
        )
    values = values[:, None] if values.ndim == 1 else values
    n_samples, n_channels = values.shape
    if n_channels > n_samples:
        note(
            f"The array is read as {n_samples} samples of {n_channels} channels",
            "If time runs along its second axis, pass its transpose.",
        )
    return xr.DataArray(values, dims=("time", "channel"), coords={"channel": range(n_channels)})


def _from_frame(frame: pd.DataFrame) -> xr.DataArray:
    """The columns of numbers, as floats against the frame's times."""
    if isinstance(frame.index, pd.MultiIndex):
        raise ValueError(
            "The index has several levels. Keep time alone in it, as with frame.unstack(), "
            "or make a batch of recordings with frame.to_xarray()."
        )
    frame = _indexed_by_time(plain_frame(frame))
    numeric = np.array([dtype.kind in "biuf" for dtype in frame.dtypes], dtype=bool)
    if not numeric.any():
        raise ValueError("No column holds numbers. Convert some, as with pd.to_numeric.")
    if not numeric.all():
        finding = f"Left out {listing(frame.columns[~numeric])}, which hold no real numbers"
        note(finding, "Drop them, or convert them as with pd.to_numeric.")
    frame = frame.loc[:, numeric]
    names = frame.columns
    if isinstance(names, pd.MultiIndex) or names.has_duplicates:
        names = pd.Index(distinct(list(map(flat_name, names))))
    return xr.DataArray(
        frame.to_numpy(float, na_value=np.nan),
        dims=("time", "channel"),
        coords={"time": frame.index.rename("time"), "channel": names.to_numpy()},
    )


def _plain(column: pd.Series) -> pd.Series:
    """One column of `plain_frame`. Dates keep their zone, and text stays as it is."""
    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow

        values = pyarrow.array(column)
        if pyarrow.types.is_dictionary(values.type):
            values = values.cast(values.type.value_type)
        if not pyarrow.types.is_boolean(values.type):
            column = values.to_pandas(date_as_object=False).rename(column.name)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "mM":
        return column.astype(column.cat.categories.dtype)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype.kind in "iuf":
        return pd.Series(column.to_numpy(), name=column.name)  # with NaN for NA
    if column.dtype != object or column.isna().all():
        return column
    kinds = set(map(type, column.dropna()))
    if all(issubclass(kind, Real | Decimal) and kind is not bool for kind in kinds):
        return pd.Series(column.to_numpy(float, na_value=np.nan), name=column.name)
    if all(issubclass(kind, date) for kind in kinds):
        zones = {getattr(one, "tzinfo", None) for one in column.dropna()}
        if zones == {None}:
            dates = column.to_numpy(object, na_value=None).astype("datetime64[us]")
            return pd.Series(dates, name=column.name)
    return column


def _indexed_by_time(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with its times as the index, and reversed if the newest came first."""
    if frame.index.name is None and frame.index.dtype.kind in "iu":
        clocks = [name for name, column in frame.items() if _as_dates(column[:100]) is not None]
        clocks = clocks or [name for name in frame if str(name).lower() == "time"]
        if len(clocks) == 1:
            frame = frame.set_index(clocks)
        elif _was_reordered(frame):
            frame = frame.reset_index(drop=True)
    if frame.index.dtype.kind not in "iuf":
        times = _as_dates(frame.index)
        if times is None:
            raise ValueError(
                f"The index must hold times, not labels such as {listing(frame.index[:1])}. "
                "Convert it with pd.to_datetime, or drop it with reset_index(drop=True)."
            )
        frame = frame.set_axis(times)
    newest_first = frame.index.is_monotonic_decreasing and frame.index.is_unique
    return frame.iloc[::-1] if newest_first else frame


def _was_reordered(frame: pd.DataFrame) -> bool:
    """Whether the index holds row numbers that sorting has put out of order, and no years."""
    clocks = [one for name, one in frame.items() if re.search("year|day|date", str(name), re.I)]
    are_rows = frame.index.min() < len(frame) or any(one.is_monotonic_increasing for one in clocks)
    return are_rows and not frame.index.is_monotonic_increasing


def _as_dates(labels: pd.Series | pd.Index) -> pd.Index | None:
    """Dates or durations, if `labels` are such, or are text that can be read in only one way."""
    index = plain_index(pd.Index(labels))
    if index.dtype.kind in "mM" or isinstance(index, xr.CFTimeIndex):
        return index
    if index.inferred_type != "string" or not index.str.match(r"\d{4}-\d\d").all():
        return None
    offsets = index.str.extract(r":[\d.]+ ?(Z|[-+][\d:]+)$", expand=False)
    dates = pd.to_datetime(index, format="ISO8601", errors="coerce", utc=len(offsets.unique()) > 1)
    return None if dates.hasnans else dates
