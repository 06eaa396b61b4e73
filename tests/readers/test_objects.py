"""`as_recording` on arrays and on pandas' objects."""

import dask.array
import numpy as np
import pandas as pd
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
