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
