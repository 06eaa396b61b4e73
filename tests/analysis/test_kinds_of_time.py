import itertools

import cftime
import matplotlib.dates as mdates
import numpy as np
import pandas as pd
import pytest
import xarray as xr

# 303 labels each: 300 for the recording, and the three that a forecast must arrive at.
AXES = {
    "integers": pd.Index(np.arange(-100, 506, 2)),
    "floats": pd.Index(1e9 + np.arange(303) / 4),
    "milliseconds": pd.date_range("2021-05-01 12:00", periods=303, freq="10ms"),
    "months": pd.date_range("1990-01-01", periods=303, freq="MS"),
    "business days": pd.bdate_range("2020-01-03", periods=303),
    "zoned days": pd.date_range(end="2021-03-29", periods=303, tz="Europe/Paris"),
    "zoned hours": pd.date_range("2021-03-20", periods=303, freq="h", tz="Europe/Paris"),
    "periods": pd.period_range("1950Q1", periods=303, freq="Q"),
    "durations": pd.timedelta_range(0, periods=303, freq="100ms"),
    "360-day months": xr.date_range("2000", periods=303, freq="MS", calendar="360_day"),
    "no-leap hours": xr.date_range("2000", periods=303, freq="6h", calendar="noleap"),
}


def on_axis(data, kind):
    timed = data.drop_vars("time").assign_coords(time=AXES[kind][:300])
    return timed, timed.breaks.fit([150])


@pytest.mark.parametrize("kind", AXES)
def test_a_stored_result_keeps_to_the_recordings_own_time(data, kind, tmp_path):
    timed, result = on_axis(data, kind)
    result.to_netcdf(tmp_path / "result.nc")
    methods = xr.load_dataset(tmp_path / "result.nc").breaks
    expected = AXES[kind][150].start_time if kind == "periods" else AXES[kind][150]
    (found,) = methods.summary()["break_time"]
    assert found == expected
    assert str(getattr(found, "tzinfo", None)) == str(getattr(expected, "tzinfo", None))
    assert methods.forecast(timed, 3).indexes["time"].tolist() == AXES[kind][300:].tolist()
    assert methods.labels(timed).indexes["time"].equals(timed.indexes["time"])
    assert methods.residuals(timed).indexes["time"].equals(timed.indexes["time"])


@pytest.mark.parametrize("kind", ["months", "zoned days", "durations", "360-day months"])
def test_a_batch_is_forecast_from_each_recordings_own_end(study, study_breaks, kind):
    timed = study.assign_coords(time=AXES[kind][:300])
    forecast = timed.breaks.fit(study_breaks).chunk().breaks.forecast(timed, 3)
    labels = (AXES[kind].tz_convert(None) if kind == "zoned days" else AXES[kind]).to_numpy()
    np.testing.assert_array_equal(forecast["time"][:2], [labels[300:], labels[140:143]])


def test_without_a_time_coordinate_positions_stand_in(data):
    bare = data.drop_vars("time")
    methods = bare.breaks.fit([150]).breaks
    assert methods.summary()["break_time"].tolist() == [150]
    assert methods.forecast(bare, 2)["time"].values.tolist() == [300, 301]
    assert methods.plot(bare).get_xlabel() == "time [samples]"


@pytest.mark.filterwarnings("ignore:.*unevenly sampled")
@pytest.mark.parametrize(
    "kind", ["integers", "floats", "milliseconds", "zoned hours", "durations", "no-leap hours"]
)
def test_an_uneven_axis_is_continued_at_its_usual_pace(data, kind):
    uneven = data[:290].assign_coords(time=AXES[kind][np.r_[:100, 110:300]])
    forecast = uneven.breaks.fit([]).breaks.forecast(uneven, 3)
    assert forecast.indexes["time"].tolist() == AXES[kind][300:].tolist()


@pytest.mark.parametrize(
    ("kind", "position", "label", "span"),
    [
        ("integers", 200, "time", "200 to 498"),
        ("floats", 1e9 + 37.5, "time", "1000000037.5 to 1000000074.75"),
        ("months", mdates.datestr2num("2002-07-01"), "time", "2002-07-01 to 2014-12-01"),
        ("periods", mdates.datestr2num("1987-07-01"), "time", "1987-07-01 to 2024-10-01"),
        (
            "zoned days",
            mdates.datestr2num("2020-10-27 23:00"),
            "time [Europe/Paris]",
            "2020-10-28 to 2021-03-26",
        ),
        ("durations", 15, "time [s]", "15 to 29.9 s"),
        ("no-leap hours", 150, "time", "2000-02-07 12:00 to 2000-03-16 18:00"),
    ],
)
def test_plots_are_on_the_recordings_own_time(data, kind, position, label, span):
    timed, result = on_axis(data, kind)
    ax = result.breaks.plot(timed)
    (breaks,) = (one for one in ax.collections if one.get_label() == "break")
    assert breaks.get_segments()[0][0, 0] == pytest.approx(position, abs=1e-6)
    assert ax.get_xlabel() == label
    assert result.breaks.plot_network(1)[0].get_title() == f"Segment 1\n{span}"


def test_ticks_of_another_calendar_fall_on_round_dates(data):
    timed, result = on_axis(data, "360-day months")
    ax = result.breaks.plot(timed)
    assert ax.get_xticks()[:2].tolist() == [60, 120]
    assert [tick.get_text() for tick in ax.get_xticklabels()[:2]] == ["2005", "2010"]


def middles(calendar):
    edges = xr.date_range("1997", periods=304, freq="MS", calendar=calendar, use_cftime=True).values
    return xr.CFTimeIndex(edges[:-1] + (edges[1:] - edges[:-1]) / 2)


def in_each_year(offsets):
    starts = pd.date_range("2001", periods=30, freq="YS")
    return pd.DatetimeIndex([start + offset for start in starts for offset in offsets])[:303]


MONTHS = pd.date_range("1990", periods=303, freq="MS")
CALENDAR_AXES = {
    "the 15th": MONTHS + pd.Timedelta(days=14),
    "the 30th, or February's last": pd.Index([one + pd.DateOffset(day=30) for one in MONTHS]),
    "noon in a time zone": (MONTHS + pd.Timedelta(days=19, hours=12)).tz_localize("Europe/Paris"),
    "months with a gap": pd.date_range("1990", periods=310, freq="ME").delete(range(50, 57)),
    "mid-quarter": pd.date_range("1900-02", periods=303, freq="3MS") + pd.Timedelta(days=14),
    "2 July of early years": pd.date_range("1500-07", periods=303, freq="12MS", unit="s")
    + pd.Timedelta(days=1).as_unit("s"),
    "years beyond nanoseconds": pd.date_range("1963", periods=303, freq="YS", unit="us"),
    "mid-month": middles("standard"),
    "no-leap mid-month": middles("noleap"),
    "16-day composites": in_each_year([pd.Timedelta(days=16 * k) for k in range(23)]),
    "dekads": in_each_year(
        [pd.DateOffset(months=month, days=day) for month in range(12) for day in (0, 10, 20)]
    ),
}


@pytest.mark.filterwarnings("ignore:.*unevenly sampled")
@pytest.mark.parametrize("kind", CALENDAR_AXES)
def test_forecasts_and_their_drivers_keep_to_the_calendar(data, kind):
    axis = CALENDAR_AXES[kind]
    past = axis[:300].as_unit("ns") if kind == "years beyond nanoseconds" else axis[:300]
    timed = data.drop_vars("time").assign_coords(time=past)
    driver = xr.DataArray(np.random.default_rng(0).normal(size=303), {"time": axis}, "time")
    forecast = timed.breaks.fit([], exog=driver).breaks.forecast(timed, 3, exog=driver)
    assert forecast.indexes["time"].tolist() == axis[300:].tolist()


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_months_that_are_counted_in_days_go_on_as_months(data, calendar):
    attrs = {"units": "days since 1850-01-01", "calendar": calendar}
    days = cftime.date2num(middles(calendar).values, **attrs)
    timed = data.assign_coords(time=("time", days[:300], attrs))
    forecast = timed.breaks.fit([]).breaks.forecast(timed, 3)
    assert forecast["time"].values.tolist() == days[300:].tolist()


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("milliseconds", "timestamp[ms][pyarrow]"),
        ("zoned hours", "timestamp[us, tz=Europe/Paris][pyarrow]"),
        ("months", "date32[pyarrow]"),
        ("durations", "duration[ms][pyarrow]"),
        ("integers", "int32[pyarrow]"),
        ("floats", "Float64"),
    ],
)
def test_pandas_own_types_count_as_numpys(data, kind, dtype):
    timed, expected = on_axis(data, kind)
    boxed = timed.assign_coords(time=AXES[kind][:300].astype(dtype))
    result = boxed.breaks.fit(at=[AXES[kind][150]])
    xr.testing.assert_equal(result, expected)
    assert result.breaks.forecast(boxed, 3).indexes["time"].tolist() == AXES[kind][300:].tolist()


DAYS = {
    "numpy": pd.date_range("2001-01-03", periods=300),
    "cftime": xr.date_range("2001-01-03", periods=300, use_cftime=True),
    "days": ("time", np.arange(2, 302), {"units": "days since 2001-01-01"}),
    "hours": ("time", 24.0 * np.arange(300), {"units": "hours since 2001-01-03"}),
}


@pytest.mark.parametrize(("one", "other"), list(itertools.permutations(DAYS, 2)))
def test_the_same_dates_match_in_any_form(data, one, other):
    first, second = (data.drop_vars("time").assign_coords(time=DAYS[form]) for form in (one, other))
    result = first.breaks.fit([150])
    np.testing.assert_array_equal(result.breaks.residuals(second), result.breaks.residuals(first))
    assert second.breaks.fit(at=result["break_time"])["break_index"].values.tolist() == [150]
    driven = second[5:, :3].breaks.fit([], exog=first[:, 3].drop_vars("channel"))
    expected = second[5:, :3].breaks.fit([], exog=second[5:, 3].drop_vars("channel"))
    xr.testing.assert_equal(driven, expected)


@pytest.mark.parametrize("unit", ["days", "months"])
def test_the_same_numbers_from_another_origin_are_other_times(data, unit):
    first, second = (
        data.assign_coords(time=("time", np.arange(300), {"units": f"{unit} since {year}-01-01"}))
        for year in (1960, 2000)
    )
    with pytest.raises(ValueError, match=r"in the result|cannot be matched"):
        first.breaks.fit([150]).breaks.residuals(second)
    with pytest.raises(ValueError, match=r"exog lacks|cannot be matched"):
        first.breaks.fit([150], exog=second[:, 0].drop_vars("channel"))


@pytest.mark.parametrize(
    ("times", "words"),
    [
        (CALENDAR_AXES["16-day composites"], "13 days to 16 days"),
        (AXES["milliseconds"].delete(range(9, 12)), "10 ms to 40 ms"),
        (AXES["zoned hours"].delete(9), "60 min to 120 min"),
    ],
)
def test_uneven_steps_are_told_in_a_fitting_unit(data, times, words):
    with pytest.warns(UserWarning, match=f"steps from {words},"):
        data.assign_coords(time=times[:300]).chunk().breaks.detect()


@pytest.mark.filterwarnings("ignore:.*unevenly sampled")
@pytest.mark.parametrize("days", [3, 5, 7, 16])
@pytest.mark.parametrize("years", [2, 5, 70])
def test_a_steady_pace_with_a_gap_is_no_yearly_pattern(days, years):
    axis = pd.date_range("1950-01-03", f"{1950 + years}-03-01", freq=f"{days}D").delete([20, 21])
    noise = np.random.default_rng(0).normal(size=len(axis) - 3)
    timed = xr.DataArray(noise, {"time": axis[:-3]}, "time")
    forecast = timed.breaks.fit([]).breaks.forecast(timed, 3)
    assert forecast.indexes["time"].tolist() == axis[-3:].tolist()
