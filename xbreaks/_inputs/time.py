"""The time axis: its checks, and the ways between labels, durations and positions."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._environment import warn
from xbreaks._inputs.dates import DECODE_AS, as_dates, differ_in_form, form_attrs
from xbreaks._inputs.labels import coord_along, plain_index, storable, time_encoding, without_zone

# A step's share of the usual one by which it may differ: enough for calendar months, and for days
# with a change of the clocks.
_MAX_UNEVENNESS = 0.1
_ROUNDING = 1e-6  # steps: a label this close to a sample means that sample, as 0.1 + 0.2 means 0.3
_MAX_HOLIDAY_SHARE = 0.15  # of the weekdays: exchanges close on up to a tenth of them in a year
_MAX_HOLIDAY = 10  # weekdays in a row: exchanges close for up to two weeks
ONE_DAY = np.timedelta64(1, "D")
_BLOCK = 2**20  # labels whose steps are held at once

SECONDS_PER_UNIT = {
    name: seconds
    for seconds, names in {
        1e-9: "ns nanosecond nanoseconds",
        1e-6: "us µs microsecond microseconds",
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
        604800.0: "week weeks",
    }.items()
    for name in names.split()
}


@dataclass(frozen=True)
class TimeLabels:
    """Every sample's label, and what stands for "none", in the form that a result stores."""

    values: np.ndarray | range  # as the input has them, since a long axis is too large to copy
    first: xr.Variable  # the first label, with the type, attributes and encoding of all
    padding: Any

    @property
    def variable(self) -> xr.Variable:
        """All the labels."""
        values = self.at(np.arange(len(self.values)))
        first = self.first
        return xr.Variable(first.dims, values, first.attrs, first.encoding, fastpath=True)

    @property
    def ends(self) -> TimeLabels:
        """The first and the last label, which tell how all of them can be stored."""
        return self.only(np.array([0, len(self.values) - 1]))

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The label at each position."""
        values = self.values
        if isinstance(values, range):
            return np.array(values.start + values.step * positions, self.first.dtype)
        return np.array(values[positions], self.first.dtype)

    def only(self, positions: np.ndarray) -> TimeLabels:
        """The labels at some positions (sample,), as an axis of their own."""
        return replace(self, values=self.at(positions))

    def take(self, positions: np.ndarray, offset: int) -> np.ndarray:
        """The label at each position plus `offset`, with padding where the position is padding."""
        taken = self.at(np.maximum(positions + offset, 0))
        taken[positions < 0] = self.padding
        return taken

    def blocks(self) -> Iterator[np.ndarray]:
        """All the labels, a few at a time."""
        for start in range(0, len(self.values), _BLOCK):
            yield self.at(np.arange(start, min(start + _BLOCK, len(self.values))))


@dataclass(frozen=True)
class TimeAxis:
    """A checked time coordinate. Without one, the labels are the positions."""

    dim: str
    index: pd.Index
    attrs: dict[Any, Any]
    step: float  # the usual one: in seconds for dates and durations, else in the axis' own units

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset, dim: str, *, even: bool = True) -> TimeAxis:
        """Check the time coordinate. If it is to be treated as `even`, warn where it is not."""
        coord = coord_along(data, dim)
        if coord is None:
            return cls(dim, pd.RangeIndex(data.sizes[dim]), {}, 1.0)
        index = checked_index(coord.to_index(), dim)
        return cls(dim, index, coord.attrs, _usual_step(index, dim, even))

    def labels(self) -> TimeLabels:
        """The labels for a result. Times in a time zone become UTC."""
        index = self.index
        ends = storable(xr.IndexVariable(self.dim, index[[0, -1]], self.attrs))
        ends.attrs.pop("time_origin", None)  # in a result, only a store sets this
        ends.attrs |= form_attrs(ends)
        first = ends[:1]
        values, kind = _without_copy(index), first.dtype.kind
        if kind == "O" or (kind == "M" and DECODE_AS in first.attrs):
            # cftime has no missing value, and xarray reads early and late dates back with cftime.
            first.encoding = time_encoding(first.values)
            first.encoding.pop("_FillValue", None)
            return TimeLabels(values, first, values[0])
        if kind in "mM":
            return TimeLabels(values, first, np.array("NaT", first.dtype))
        if kind == "f":
            return TimeLabels(values, first, np.nan)
        if values[0] <= -1 <= values[-1]:
            # Here -1 is a time, so it cannot be the padding as well.
            return TimeLabels(values, first.astype(np.float64), np.nan)
        return TimeLabels(values, first.astype(np.int64), -1)

    def samples_in(self, duration: pd.Timedelta) -> int:
        """How many samples it takes to cover `duration`."""
        unit = str(self.attrs.get("units", "")).partition(" since ")[0].strip().lower()
        if _is_numeric(self.index) and unit not in SECONDS_PER_UNIT:
            raise ValueError(
                f"min_size is a duration, but {self.dim!r} is not in a known unit of time. Give a "
                f"number of samples, or set data[{self.dim!r}].attrs['units'], for example to 's'."
            )
        step = self.step * SECONDS_PER_UNIT[unit] if _is_numeric(self.index) else self.step
        return max(1, math.ceil(duration / pd.Timedelta(1, "s") / step * (1 - _ROUNDING)))

    def positions(self, labels: np.ndarray, attrs: Mapping[Any, Any]) -> np.ndarray:
        """The position of the first sample at or after each of the labels (label,).

        `attrs` are those of the labels, which may be dates in another form than the axis.
        """
        try:
            given = xr.Variable("label", labels, attrs, fastpath=True)
            if differ_in_form(self.labels().first, given):
                found = np.searchsorted(as_dates(self.labels().variable), as_dates(given))
            else:
                found = self._search(labels)
        except (TypeError, ValueError, KeyError, AttributeError) as error:
            raise TypeError(
                f"at= takes labels like those of {self.dim!r}, such as {self.index[-1]}, and "
                f"cannot use {labels[:3]}: {error}"
            ) from error
        outside = (found < 1) | (found >= len(self.index))
        if outside.any():
            raise ValueError(
                f"at={labels[outside][0]} is not inside the recording. A break must come after "
                f"the first sample, at {self.index[0]}, and no later than {self.index[-1]}."
            )
        return found

    def _search(self, labels: np.ndarray) -> np.ndarray:
        """`positions` for labels in the form of the axis, by binary search."""
        if _is_numeric(self.index):
            return self._search_numbers(labels)
        if pd.Index(labels).inferred_type in ("integer", "floating", "mixed-integer-float"):
            raise TypeError("they are numbers. Positions go in the first argument.")
        if labels.dtype.kind == "M" and getattr(self.index, "tz", None):
            # numpy's datetimes are UTC, as in a result. Text is read on the local clock.
            return self.index.tz_convert(None).searchsorted(labels)
        if labels.dtype.kind in "OU" and isinstance(self.index, pd.DatetimeIndex):
            return np.array([self._search_date(pd.Timestamp(label)) for label in labels.tolist()])
        if isinstance(self.index, pd.TimedeltaIndex):
            return np.searchsorted(self.index.to_numpy(), pd.to_timedelta(labels).to_numpy())
        if isinstance(self.index, pd.DatetimeIndex):
            return np.searchsorted(self.index.to_numpy(), labels)
        return np.array([self.index.slice_locs(label)[0] for label in labels.tolist()])

    def _search_date(self, date: pd.Timestamp) -> int:
        if self.index.tz is not None and date.tz is None:
            date = date.tz_localize(self.index.tz)
        if (self.index.tz is None) != (date.tz is None):
            raise TypeError("they have a time zone and the time coordinate has none.")
        # NumPy compares in the finer unit, so the label may be finer than the index.
        return int(np.searchsorted(without_zone(self.index), date.to_datetime64()))

    def _search_numbers(self, labels: np.ndarray) -> np.ndarray:
        if labels.dtype.kind not in "iuf":
            raise TypeError("they are not numbers.")
        times = _without_copy(self.index)
        if self.index.dtype.kind == "f":
            labels = labels.astype(self.index.dtype)
        if labels.dtype.kind == "f":
            labels = labels - _ROUNDING * self.step
        if self.index.dtype.kind == "f":
            return np.searchsorted(times, labels)
        # NumPy would spell out a range, and convert whole numbers to the type of the labels.
        return np.array([bisect_left(times, label) for label in labels.tolist()], dtype=np.int64)


def checked_index(index: pd.Index, dim: str) -> pd.Index:
    """The time labels as a plain index, if they are finite and strictly increasing."""
    index = plain_index(index)
    if index.dtype.kind not in "iufmM" and not isinstance(index, xr.CFTimeIndex):
        raise TypeError(
            f"The coordinate {dim!r} must hold numbers, dates or durations, not {index[0]!r}. "
            f"Convert it, as with pd.to_datetime, or go without: data.drop_vars({dim!r})."
        )
    # In a sorted index only the ends can be at fault, which spares a mask of its whole length.
    suspects = index.take([0, -1]) if len(index) and index.is_monotonic_increasing else index
    if suspects.hasnans or (index.dtype.kind == "f" and np.isinf(suspects).any()):
        raise ValueError(
            f"The coordinate {dim!r} has missing or infinite labels. Fill them in, or drop those "
            f"samples: data.isel({dim}=np.isfinite(data[{dim!r}]))."
        )
    if not index.is_monotonic_increasing:
        raise ValueError(f"The coordinate {dim!r} is not sorted. Use data.sortby({dim!r}).")
    if not index.is_unique:
        raise ValueError(
            f"The coordinate {dim!r} repeats {index[index.duplicated()][0]}. Use "
            f"data.drop_duplicates({dim!r}), or average with data.groupby({dim!r}).mean()."
        )
    return index


def as_duration(value: Any) -> pd.Timedelta | None:
    """`value`, if it is a positive duration of fixed length."""
    # pandas would read a bare number as nanoseconds.
    has_unit = not isinstance(value, str) or any(one.isalpha() or one == ":" for one in value)
    duration = pd.to_timedelta(value, errors="coerce") if has_unit else pd.NaT
    return None if pd.isna(duration) or duration <= pd.Timedelta(0) else duration


def readable_unit(seconds: float) -> tuple[str, float]:
    """The largest unit that fills so many seconds five times, and the seconds in that unit."""
    units = ("d", "h", "min", "s", "ms")
    unit = next((unit for unit in units if seconds >= 5 * SECONDS_PER_UNIT[unit]), "µs")
    return unit, SECONDS_PER_UNIT[unit]


def trading_week(index: pd.Index) -> list[bool] | None:
    """Which days, from Monday, have a sample, if that is all but a weekend and some holidays."""
    if not isinstance(index, pd.DatetimeIndex) or days_spanned(index) < len(index) - 1:
        return None
    days = calendar_days(index)
    counts = np.bincount(index.day_of_week, minlength=7)
    is_open = counts > counts.max() / 4  # a special session does not make Saturday a trading day
    if is_open.sum() not in (5, 6) or (days[1:] == days[:-1]).any():
        return None
    week: list[bool] = is_open.tolist()
    closed = np.busday_count(days[:-1] + ONE_DAY, days[1:], weekmask=week)
    return week if closed.mean() <= _MAX_HOLIDAY_SHARE and closed.max() <= _MAX_HOLIDAY else None


def days_spanned(dates: pd.Index) -> int:
    """The whole days from the first date to the last, which may be too many for nanoseconds."""
    ends = dates[[0, -1]]
    first, last = ends.as_unit("us") if isinstance(ends, pd.DatetimeIndex) else ends
    return int((last - first).days)


def calendar_days(index: pd.DatetimeIndex) -> np.ndarray:
    """The dates on the local clock."""
    return index.tz_localize(None).to_numpy().astype("datetime64[D]")


def _without_copy(index: pd.Index) -> Any:
    if isinstance(index, pd.RangeIndex):
        return range(index.start, index.stop, index.step)
    return without_zone(index)


def _is_numeric(index: pd.Index) -> bool:
    return index.dtype.kind in "iuf"


def _usual_step(index: pd.Index, dim: str, warns: bool) -> float:
    """The mean step of an even axis, or else the median of some steps. May warn if it is uneven.

    It reads the labels in blocks, so that a long axis is never copied.
    """
    if len(index) < 2:
        return 1.0
    min_step, max_step, total, rounding = math.inf, 0.0, 0.0, 0.0
    n_blocks = math.ceil((len(index) - 1) / _BLOCK)
    some = []
    for start in range(0, len(index) - 1, _BLOCK):
        steps, error = _steps(index[start : start + _BLOCK + 1])
        min_step, max_step = min(min_step, float(steps.min())), max(max_step, float(steps.max()))
        total += float(steps.sum(dtype=np.float64))
        rounding = max(rounding, error)
        some.append(steps[: math.ceil(len(steps) / n_blocks)].copy())
    if max_step - min_step <= max(2 * rounding, _ROUNDING * max_step):
        return total / (len(index) - 1)
    usual = float(np.median(np.concatenate(some), overwrite_input=True))
    is_even = max(max_step - usual, usual - min_step) <= _MAX_UNEVENNESS * usual + rounding
    if warns and not is_even and trading_week(index) is None:
        in_words = "{:g}".format if _is_numeric(index) else _in_words
        shortest, longest = in_words(min_step), in_words(max_step)
        warn(
            f"{dim!r} is unevenly sampled, with steps from {shortest} to {longest}, and is "
            "treated as even. Reindex or resample it to an even grid, with NaN in the gaps."
        )
    return usual


def _steps(index: pd.Index) -> tuple[np.ndarray, float]:
    """The differences between labels, and the error that rounding the labels can put in them."""
    if isinstance(index, xr.CFTimeIndex):
        return np.diff(index.asi8) / 1e6, 0.0
    if not _is_numeric(index):
        return np.diff(index.asi8) * SECONDS_PER_UNIT[index.unit], 0.0
    times = index.to_numpy()
    if times.dtype.kind == "f":
        return np.diff(times), float(np.spacing(np.abs(times[[0, -1]]).max()))
    return np.diff(times.astype(np.int64, copy=False)), 0.0


def _in_words(seconds: float) -> str:
    unit, size = readable_unit(seconds)
    return f"{seconds / size:g} {'days' if unit == 'd' else unit}"
