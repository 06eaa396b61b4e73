"""Finding the time column, and reading its dates."""

import numpy as np
import pandas as pd
import pytest

DAYS = pd.date_range("2024-01-10", periods=30)
HOURS = pd.date_range("2024-03-12 20:00", periods=30, freq="61min")
MONTHS = pd.date_range("2023-01-01", periods=30, freq="MS")


def table(times, name="when"):
    return "\n".join([f"{name};x", *(f"{time};{i * 7 % 5}" for i, time in enumerate(times))])


@pytest.mark.parametrize(
    ("times", "form"),
    [
        *[(DAYS, form) for form in ("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y")],
        *[(DAYS, form) for form in ("%d.%m.%Y", "%d.%m.%y", "%d-%m-%Y", "%d %b %Y", "%d-%b-%y")],
        *[(DAYS, form) for form in ("%B %d, %Y", "%a, %d %b %Y", "%d%b%Y", "%Y-%b-%d")],
        *[(HOURS, form) for form in ("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M", "%Y%m%dT%H%M%S")],
        *[(HOURS, form) for form in ("%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y, %H:%M", "%c")],
        *[(HOURS, form) for form in ("%Y-%m-%d %H:%M:%S UTC", "%Y-%m-%d %H:%M:%S CET")],
        (HOURS + pd.Timedelta("250ms"), "%d.%m.%Y %H:%M:%S,%f"),
        *[(MONTHS, form) for form in ("%Y-%m", "%m/%Y", "%b %Y", "%b-%y", "%YM%m")],
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_spellings_of_dates(read, times, form):
    np.testing.assert_array_equal(read(table(times.strftime(form)))["time"], times)


@pytest.mark.parametrize(
    ("times", "name", "form"),
    [
        (HOURS, "Date;Time", "%d/%m/%Y;%H:%M:%S"),
        (HOURS, "Time;Date", "%I:%M %p;%Y-%m-%d"),
        (HOURS, "date;time", "%Y%m%d;%H:%M"),
        (HOURS, "year;month;day;hour;minute", "%Y;%m;%d;%H;%M"),
        (MONTHS, "Year;Month", "%Y;%m"),
        (MONTHS, "Year;Month", "%Y;%b"),
        (DAYS, "DATE", "%Y%m%d"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_dates_in_parts(read, times, name, form):
    found = read(table(times.strftime(form), name))
    np.testing.assert_array_equal(found["time"], times)
    assert found["channel"].values.tolist() == ["x"]


def test_midnight_as_24_00_or_with_no_clock(read):
    expected = pd.date_range("2024-01-13 23:00", periods=3, freq="h")
    for midnight in ("13/01/2024 24:00", "14/01/2024"):
        found = read(table(["13/01/2024 23:00", midnight, "14/01/2024 01:00"]))
        np.testing.assert_array_equal(found["time"], expected)


def test_quarters(read):
    quarters = pd.period_range("2020Q3", periods=6, freq="Q")
    for text in (table(quarters), table(quarters.strftime("%Y;%q"), "year;quarter")):
        np.testing.assert_array_equal(read(text)["time"], quarters.to_timestamp())


def test_blank_separated_date_and_time_under_one_name(read):
    np.testing.assert_array_equal(read(table(HOURS, "time").replace(";", " "))["time"], HOURS)


def test_day_or_month_first_is_asked(read):
    text = table(["01/02/2024", "01/03/2024", "01/04/2024"])
    with pytest.raises(ValueError, match="date_order='dmy' or date_order='mdy'"):
        read(text)
    assert read(text, date_order="dmy")["time"].dt.month.values.tolist() == [2, 3, 4]
    assert read(text, date_order="mdy")["time"].dt.day.values.tolist() == [2, 3, 4]


def test_even_steps_tell_day_from_month_with_a_warning(read):
    with pytest.warns(UserWarning, match="date_order='dmy'"):
        np.testing.assert_array_equal(read(table(MONTHS.strftime("%d/%m/%Y")))["time"], MONTHS)


def test_offsets_across_a_clock_change(read):
    times = pd.date_range("2024-10-27", periods=8, freq="30min", tz="UTC")
    with pytest.warns(UserWarning, match="converted to UTC"):
        found = read(table(times.tz_convert("Europe/Paris")))
    np.testing.assert_array_equal(found["time"], times.tz_localize(None))


def test_repeated_times_keep_their_order(read):
    text = table(f"2024-10-27 {clock}" for clock in ("02:00", "02:30", "02:00", "02:30"))
    with pytest.warns(UserWarning, match="more than once.*time=False"):
        assert read(text).values.ravel().tolist() == [0, 2, 4, 1]
    assert "time" not in read(text, time=False, exclude="when").coords


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        (["23:59:59", "00:00:00", "00:00:01"], [86399, 86400, 86401]),
        (["00:00:01", "00:00:00", "23:59:59"], [86399, 86400, 86401]),
        (["11:59 AM", "12:00 PM", "12:01 PM"], [43140, 43200, 43260]),
        (["00:59.5", "01:00.0", "01:00.5"], [59.5, 60, 60.5]),
        (["0 days 23:00:00", "1 days 00:00:00", "1 days 01:00:00"], [82800, 86400, 90000]),
    ],
)
def test_clocks_are_durations(read, cells, seconds):
    assert (read(table(cells))["time"].values / np.timedelta64(1, "s")).tolist() == seconds


@pytest.mark.parametrize(
    ("kind", "origin", "unit"),
    [("excel", "1899-12-30", "1D"), ("unix", "1970", "1s"), ("unix_ms", "1970", "1ms")],
)
def test_counts_since_an_epoch(read, kind, origin, unit):
    counts = (HOURS - pd.Timestamp(origin)) / pd.Timedelta(unit)
    text = table((f"{count:.15g}" for count in counts), "timestamp")
    with pytest.warns(UserWarning, match=f"date_format='{kind}'"):
        np.testing.assert_array_equal(read(text)["time"], HOURS)
    np.testing.assert_array_equal(read(text, date_format=kind)["time"], HOURS)
    np.testing.assert_allclose(read(text, date_format="number")["time"], counts)


def test_times_that_could_be_spreadsheet_dates_or_seconds_stay_numbers(read):
    counts = 45352.25 + np.arange(len(HOURS))
    with pytest.warns(UserWarning, match="date_format='excel' converts"):
        np.testing.assert_array_equal(read(table(map(str, counts), "time"))["time"], counts)


def test_any_other_form_by_its_format(read):
    found = read(table(DAYS.strftime("day %j of %Y"), "date"), date_format="day %j of %Y")
    np.testing.assert_array_equal(found["time"], DAYS)


@pytest.mark.parametrize("name", ["t", "Time (s)", "time_ms", "Zeit [s]", "sample", "Year", ""])
def test_names_of_a_numeric_time(read, name):
    assert read(table([1, 2, 3, 4], name))["time"].values.tolist() == [1, 2, 3, 4]


def test_a_temperature_is_not_time(read):
    assert read(table([20.5, 20.1, 20.9], "T"))["channel"].values.tolist() == ["T", "x"]


def test_an_evenly_rising_first_column_is_time_with_a_warning(read):
    text = table([10, 20, 30, 40], "depth")
    with pytest.warns(UserWarning, match="'depth' as time"):
        assert read(text).shape == (4, 1)
    assert read(text, time=False).shape == (4, 2)


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-02-27", "2024-02-28", "2024-02-30", "2024-03-01"],
        ["2024-02-27", "2024-02-28", "", "2024-03-01"],
        ["27/02/2024", "28/02/2024", "02/29/2024", "01/03/2024"],
        ["27 Feb 2024", "28 Feb 2024", "29 Feb", "1 Mar 2024"],
        ["10:00", "10:01", "later", "10:03"],
        [0, 1, "inf", 3],
    ],
    ids=lambda cells: str(cells[2]),
)
def test_a_bad_time_is_refused_with_its_line(read, cells):
    with pytest.raises(ValueError, match=r"Line 4.*time=False"):
        read(table(cells, "time"))


def test_a_gap_does_not_make_a_channel_of_the_time(read):
    with pytest.raises(ValueError, match="Line 7 has no time in 't'"):
        read(table([*range(5), "", *range(6, 20)], "t"))
