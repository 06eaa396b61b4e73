"""`as_recording` on arrays and on pandas' objects."""

from decimal import Decimal

import dask.array
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import xbreaks

VALUES = np.random.default_rng(0).normal(size=(60, 2))
DAYS = pd.date_range("2024", periods=60)
FRAME = pd.DataFrame(VALUES, DAYS.rename("Date"), pd.Index(["a", "b"], name="Ticker"))
EXPECTED = xr.DataArray(VALUES, {"time": DAYS, "channel": ["a", "b"]})
FRAMES = {
    "plain": FRAME,
    "newest first": FRAME[::-1],
    "dates in a column": FRAME.reset_index(),
    "dates as text": FRAME.set_axis(DAYS.strftime("%Y-%m-%d")).reset_index(),
    "periods": FRAME.to_period(),
    "nullable": FRAME.convert_dtypes(),
    "objects": FRAME.astype(object),
    "already a recording": EXPECTED,
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_frames(frame):
    xr.testing.assert_identical(xbreaks.as_recording(frame), EXPECTED)


def test_a_series_with_a_zone_and_a_gap_can_be_fitted():
    series = FRAME["a"].tz_localize("Asia/Tokyo").astype("Float64")
    series.iloc[5] = pd.NA
    recording = xbreaks.as_recording(series)
    assert (recording["channel"].item(), int(recording.isnull().sum())) == ("a", 1)
    assert recording.breaks.fit([30]).breaks.summary()["break_time"].item() == series.index[30]


def test_text_is_left_out_and_levels_are_joined():
    with pytest.warns(UserWarning, match="Left out 'note'"):
        xr.testing.assert_identical(xbreaks.as_recording(FRAME.assign(note="ok")), EXPECTED)
    found = xbreaks.as_recording(pd.concat({"Close": FRAME}, axis=1))
    assert found["channel"].values.tolist() == ["Close a", "Close b"]


@pytest.mark.parametrize("kept", [slice(None), slice(40, None)])
def test_row_numbers_do_not_undo_a_sort(kept):
    table = FRAME.assign(year=range(1960, 2020))[::-1].reset_index(drop=True)[kept]
    found = xbreaks.as_recording(table.sort_values("year"))
    np.testing.assert_array_equal(found.sel(channel="year"), np.sort(table["year"]))
    assert found.indexes["time"].is_monotonic_increasing


def test_years_in_an_index_without_a_name_are_times():
    found = xbreaks.as_recording(FRAME.set_axis(range(1960, 2020))[::-1])
    xr.testing.assert_equal(found, EXPECTED.assign_coords(time=range(1960, 2020)))


def test_text_times_across_a_change_of_the_clock():
    times = pd.date_range("2024-10-26", periods=60, freq="h", tz="Europe/Paris")
    found = xbreaks.as_recording(FRAME.set_axis([time.isoformat() for time in times]))
    assert (found.indexes["time"] == times).all()


def test_text_that_only_begins_like_a_date():
    with pytest.warns(UserWarning, match="Left out 'part'"):
        found = xbreaks.as_recording(FRAME.reset_index().assign(part="4711-93-A"))
    xr.testing.assert_identical(found, EXPECTED)


def test_arrays():
    np.testing.assert_array_equal(xbreaks.as_recording(VALUES.tolist()), VALUES)
    assert xbreaks.as_recording(VALUES[:, 0]).sizes == {"time": 60, "channel": 1}
    assert xbreaks.as_recording(dask.array.from_array(VALUES)).chunks
    masked = xbreaks.as_recording(np.ma.masked_less(VALUES, 0))
    np.testing.assert_array_equal(masked.isnull(), VALUES < 0)
    with pytest.warns(UserWarning, match="transpose"):
        xbreaks.as_recording(VALUES.T)


@pytest.mark.parametrize(
    ("obj", "cure"),
    [
        ("pump.csv", "open_recording"),
        (np.zeros((2, 9, 2)), "dims="),
        (FRAME.stack(), "unstack"),
        (FRAME.set_axis(DAYS.strftime("%d/%m/%Y")), "pd.to_datetime"),
        (FRAME.astype(str), "pd.to_numeric"),
    ],
)
def test_what_is_no_recording_is_refused_with_the_cure(obj, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        xbreaks.as_recording(obj)


def arrow(values, kind=None):
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


ZONED = DAYS.tz_localize("Asia/Tokyo")
ARROW_TIMES = {
    "timestamps": (arrow(DAYS), DAYS),
    "a zone": (arrow(ZONED), ZONED),
    "date32": (arrow(DAYS.date, pa.date32()), DAYS),
    "durations": (arrow(DAYS - DAYS[0]), DAYS - DAYS[0]),
    "text": (arrow(DAYS.strftime("%Y-%m-%d").tolist()), DAYS),
    "dictionary": (arrow(pa.array(DAYS).dictionary_encode()), DAYS),
    "integers": (arrow(range(60)), pd.RangeIndex(60)),
    "nullable": (pd.array(range(60), "Int64"), pd.RangeIndex(60)),
}


@pytest.mark.parametrize("is_index", [False, True])
@pytest.mark.parametrize(("times", "expected"), ARROW_TIMES.values(), ids=ARROW_TIMES)
def test_the_times_of_pyarrow(read_noting, times, expected, is_index):
    frame = FRAME.reset_index(drop=True).rename_axis(columns=None).assign(time=times)
    frame = frame.set_index("time") if is_index else frame
    index = xbreaks.as_recording(frame).indexes["time"]
    assert not isinstance(index.dtype, pd.ArrowDtype | pd.Int64Dtype)
    assert (index == expected).all()
    found, _ = read_noting(frame.to_parquet())
    assert isinstance(found["time"].dtype, np.dtype)
    np.testing.assert_array_equal(
        found["time"], expected.tz_convert(None) if expected is ZONED else expected
    )


PRICES = [Decimal("1.25"), None, Decimal("3.00")]


@pytest.mark.parametrize(
    "column",
    [
        PRICES,
        [Decimal("1.25"), pd.NA, 3],
        arrow(PRICES),
        arrow([1.25, None, 3]),
        arrow(pa.array([1.25, None, 3]).dictionary_encode()),
    ],
)
def test_boxed_numbers_are_channels(column):
    frame = pd.DataFrame({"price": column, "count": arrow([1, 2, None])}, DAYS[:3])
    found = xbreaks.as_recording(frame)
    np.testing.assert_array_equal(found.T, [[1.25, np.nan, 3], [1, 2, np.nan]])
    assert frame["count"].dtype == "int64[pyarrow]"


@pytest.mark.parametrize("first", ["1500-02-20", "2262-04-01"])
@pytest.mark.parametrize(
    "form",
    [
        lambda days: days.astype("datetime64[s]"),
        lambda days: days.astype(str),
        lambda days: days.tolist(),
        lambda days: arrow(days),
        lambda days: pd.PeriodIndex(days.astype(str), freq="D"),
    ],
    ids=["seconds", "text", "objects", "date32", "periods"],
)
def test_dates_beyond_nanoseconds(read, first, form):
    days = np.datetime64(first) + np.arange(60).astype("timedelta64[D]")
    frame = pd.DataFrame({"date": form(days), "a": VALUES[:, 0]})
    indexed = frame.set_index("date")
    for found in (*map(xbreaks.as_recording, (frame, indexed)), read(frame.to_parquet())):
        np.testing.assert_array_equal(found["time"].values.astype("datetime64[D]"), days)
