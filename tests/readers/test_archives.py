"""Tables in the manner of public archives, with made-up values, and dates of any century."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

X = np.random.default_rng(3).normal(size=(1440, 2)).round(3)
MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"


def table(top, *columns, sep=","):
    rows = (sep.join(map(str, row)) for row in zip(*columns, strict=False))
    return "\n".join([top, *rows, ""])


def dates(first, count, unit):
    return np.datetime64(first, unit) + np.arange(count).astype(f"timedelta64[{unit}]")


@pytest.mark.parametrize(
    ("top", "sep"),
    [
        (f"Year {MONTHS}", ","),
        (f"Anomalies\n{MONTHS.upper()}", " "),
        ("Jahr Jan Feb Mär Apr Mai Jun Jul Aug Sep Okt Nov Dez", ";"),
        ("year 01 02 03 04 05 06 07 08 09 10 11 12", ","),
        ("1659 1698", " "),
    ],
)
def test_a_column_for_each_month(read_noting, top, sep):
    series = X[:480, 0]
    text = table(top.replace(" ", sep), range(1659, 1699), *series.reshape(40, 12).T, sep=sep)
    found, said = read_noting(text)
    np.testing.assert_array_equal(found[:, 0], series)
    np.testing.assert_array_equal(found["time"], dates("1659", 480, "M"))
    year = said.partition("one series. time='")[2].partition("'")[0]
    np.testing.assert_array_equal(read_noting(text, time=year)[0], series.reshape(40, 12))


def test_a_column_for_each_quarter_and_a_mean_with_the_newest_year_first(read_noting):
    by_year = X[:80, 0].reshape(20, 4)[::-1]
    text = table("Year,Q1,Q2,Q3,Q4,Annual", range(2019, 1999, -1), *by_year.T, X[:, 1])
    found, said = read_noting(text)
    np.testing.assert_array_equal(found[:, 0], X[:80, 0])
    np.testing.assert_array_equal(found["time"], pd.date_range("2000", periods=80, freq="QS"))
    assert "left out 'Annual'" in said


@pytest.mark.parametrize(("form", "step"), [("%Y,M%m", "M"), ("%Y,Q0%q", "Q"), ("%Y,Q%q", "Q")])
def test_a_column_that_names_the_month_or_quarter(read_noting, form, step):
    periods = pd.period_range("1990", periods=48, freq=step)
    found, _ = read_noting(table("Year,Period,a,b", periods.strftime(form), *X.T))
    np.testing.assert_array_equal(found["time"], periods.to_timestamp())
    np.testing.assert_array_equal(found, X[:48])


@pytest.mark.parametrize(
    ("first", "names"),
    [
        (dates("2020", 30, "D"), [f"H{hour:02}" for hour in range(1, 25)]),
        (dates("2020", 30, "D"), [f"{hour}:00" for hour in range(24)]),
        ([f"land {i}" for i in range(30)], range(1990, 2014)),
    ],
)
def test_other_times_across_the_columns_are_reported(read_noting, first, names):
    values = X[:720, 0].reshape(30, 24)
    found, said = read_noting(table(",".join(map(str, ["key", *names])), first, *values.T))
    np.testing.assert_array_equal(found, values)
    assert "time may run across" in said


@pytest.mark.parametrize("start", ["2016-01-01", "2016-01-05", "2016-03-02"])
@pytest.mark.parametrize(
    ("form", "step"),
    [("%Y %j %m %d %H %M", "min"), ("%Y %m %d %j %H %M", "min"), ("%Y %j %H %M", "10min")],
)
def test_a_day_of_the_year_without_a_name(read_noting, start, form, step):
    times = pd.date_range(start, periods=len(X), freq=step)
    found, said = read_noting(table("Station\n37.7 105.9", times.strftime(form), *X.T, sep=" "))
    np.testing.assert_array_equal(found["time"], times)
    np.testing.assert_array_equal(found, X)
    assert "as the day of year" in said


TIMES = pd.date_range("2021-04-02", periods=500, freq="15min")


@pytest.mark.parametrize(
    ("times", "form", "order"),
    [
        (TIMES.delete(70), "%d/%m/%Y %H:%M", "dmy"),
        (TIMES[TIMES.hour > 8], "%m/%d/%Y %H:%M", "mdy"),
        (TIMES.delete(slice(90, 300)), "%y-%m-%d %H:%M", "ymd"),
        (TIMES, "%y.%m.%d %H:%M", "ymd"),
        (pd.bdate_range("2021-04-08", periods=90), "%y.%m.%d", "ymd"),
        (TIMES[:90], "%d.%m.%y %H:%M", "dmy"),
        (pd.date_range("1990", periods=90, freq="MS").delete(7), "%d/%m/%Y", "dmy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_order_of_dates_with_gaps(read_noting, times, form, order):
    text = table("date,a,b", times.strftime(form), *X.T)
    found, said = read_noting(text)
    np.testing.assert_array_equal(found["time"], times)
    assert f"Took date_order={order!r}" in said
    assert not read_noting(text, date_order=order)[1]


def test_a_few_dates_with_gaps_leave_the_order_open(read):
    with pytest.raises(ValueError, match="date_order='dmy' or date_order='mdy'"):
        read(table("date,a,b", [f"0{day}/03/2021" for day in (1, 2, 3, 4, 5, 8, 9)], *X.T))


def test_six_digits_that_may_be_dates(read_noting):
    days = pd.bdate_range("2021-04-08", periods=40)
    text = table("date,a,b", days.strftime("%y%m%d"), *X.T)
    assert "date_format='%y%m%d'" in read_noting(text)[1]
    np.testing.assert_array_equal(read_noting(text, date_format="%y%m%d")[0]["time"], days)


@pytest.mark.parametrize("first", ["1500-02-20", "1677-09-01", "2262-04-01", "2500-02-20"])
@pytest.mark.parametrize(
    ("names", "form"),
    [
        ("date", "{0:%Y-%m-%d}"),
        ("date", "{0:%d/%m/%Y}"),
        ("date", "{0:%d %b %Y}"),
        ("date", "{0:%Y%m%d}"),
        ("date,time", "{0:%Y-%m-%d},00:00"),
        ("year,month,day,hour", "{0:%Y,%m,%d},0"),
        ("year,doy", "{0:%Y,%j}"),
    ],
)
def test_dates_beyond_nanoseconds(read, first, names, form):
    days = dates(first, 40, "D")
    found = read(table(f"{names},a,b", map(form.format, days.tolist()), *X.T))
    np.testing.assert_array_equal(found["time"].values.astype("datetime64[D]"), days)


def test_a_steady_pressure_is_no_month_of_the_eleventh_century(read):
    pressure = 101_301 + np.arange(50) * 5 % 12
    np.testing.assert_array_equal(read(table("p,a", pressure, X[:, 0]))[:, 0], pressure)


def test_julian_days_of_two_sensors_in_a_row(read_noting):
    days = 2_456_000 + np.concatenate([16 * np.arange(20), 8 + 16 * np.arange(20)])
    found, said = read_noting(table("", days, *X.T))
    np.testing.assert_array_equal(found["time"], np.sort(days))
    np.testing.assert_array_equal(found, X[np.argsort(days)])
    assert "Julian days" in said


def test_a_first_column_that_rises_unevenly_is_reported(read_noting):
    days = 724_746 + np.cumsum(1 + np.arange(40) * 7 % 30)
    text = table("n,a,b", days, *X.T)
    assert "time='n' makes it the time" in read_noting(text)[1]
    np.testing.assert_array_equal(read_noting(text, time="n")[0]["time"], days)
    np.testing.assert_array_equal(read_noting(text.replace("n,", "MJD,"))[0]["time"], days)


@pytest.mark.parametrize("header", [None, False])
def test_a_start_and_a_rate_above_the_samples_are_named(read_noting, header):
    found, said = read_noting(table("1644226061.0,1644226061.0\n4.0,4.0", *X.T), header=header)
    np.testing.assert_array_equal(found, X)
    assert "line 1, above the table: '1644226061.0,1644226061.0' (likewise 2)" in said


@pytest.mark.parametrize("word", ["Missing", "None", "NA"])
def test_a_comment_that_begins_with_a_word_for_a_gap(read_noting, word):
    top = f"# {word} data flagged\n# and then left as they are"
    found, _ = read_noting(table(top, *X.T, X[:, 0], sep=" "))
    assert found["channel"].values.tolist() == ["column_1", "column_2", "column_3"]
    np.testing.assert_array_equal(found[:, :2], X)


def test_a_gauge_with_a_row_of_widths_below_its_names(read_noting):
    top = "# A gauge\nagency_cd\tsite_no\tdatetime\tflow\tflow_qc\n5s\t15s\t20d\t14n\t2n"
    rows = [f"GS\t0123456\t{day}" for day in dates("2020", 50, "D")]
    found, said = read_noting(table(top, rows, X[:, 0], np.arange(50) % 3, sep="\t"))
    assert found["channel"].values.tolist() == ["flow"]
    np.testing.assert_array_equal(found[:, 0], X[:50, 0])
    assert "Skipped" not in said


def test_a_logger_with_units_in_words(read_noting):
    top = "TOA5,mast\nTIMESTAMP,Batt,AirT\nTS,Volts,Deg C\n,Min,Avg"
    found, _ = read_noting(table(top, TIMES, *X.T))
    assert found["units"].to_series().to_dict() == {"Batt": "Volts", "AirT": "Deg C"}


def test_names_that_are_written_down_several_rows(read):
    top = ",Long,,Real\n,Interest,Real,Total\nYear,Rate,Price,Price"
    found = read(table(top, range(1950, 2000), *X.T, X[:, 0]))
    expected = ["Long Interest Rate", "Real Price", "Real Total Price"]
    assert found["channel"].values.tolist() == expected


def buoy():
    bearing = np.arange(500) * 11 % 360
    wave = np.where(np.arange(500) % 3, 99, 4 + X[:500, 0]).round(3)
    return bearing, wave, table("time,bearing,wave", TIMES, bearing, wave)


@pytest.mark.parametrize("chunks", [None, 100])
def test_a_code_in_one_channel_that_is_a_value_in_another(read, read_noting, chunks):
    bearing, wave, text = buoy()
    assert "set missing='wave=99'." in read_noting(text)[1]
    found = read(text, missing="wave=99", chunks=chunks)
    np.testing.assert_array_equal(found.T, [bearing, np.where(wave == 99, np.nan, wave)])


@pytest.mark.parametrize("gap", ["11", "MM"])
def test_a_code_for_all_channels_that_blanks_values_is_reported(read_noting, gap):
    found, said = read_noting(buoy()[2].replace(",11,", f",{gap},"), missing=99)
    assert "99 is now missing in 'bearing' too" in said
    assert not (found == 99).any()


def test_a_code_for_a_channel_that_is_not_there(read):
    with pytest.raises(ValueError, match="missing= names 'waves'"):
        read(buoy()[2], missing="waves=99")


def test_a_code_is_no_gap_in_a_time_that_passes_through_it(read):
    found = read(table("time,a", range(200), np.where(X[:, 0] > 1, 99, X[:, 0])), missing=99)
    np.testing.assert_array_equal(found["time"], range(200))


@pytest.mark.parametrize(
    "levels", [(6, 12, 18, 24), (0, 25, 50, 75, 100), (0, 90, 180, 270), (-20, -10, 0, 10)]
)
def test_the_ends_of_a_coarse_scale_are_no_codes(read, levels):
    values = np.resize(levels, 100)
    np.testing.assert_array_equal(read(table("time,a", TIMES, values))[:, 0], values)


def test_a_small_negative_code_among_positive_values(read_noting):
    values = np.where(X[:100, 0] > 1, -0.99, np.abs(X[:100, 1]) / 9)
    assert "missing=-0.99" in read_noting(table("time,a", TIMES, values))[1]


def workbook(**columns):
    pd.DataFrame({"time": TIMES[:4], **columns}).to_excel(stream := io.BytesIO(), index=False)
    return stream.getvalue()


def test_the_errors_of_a_workbook_are_reported(read_noting):
    found, said = read_noting(workbook(a=[1.5, "#DIV/0!", None, "#REF!"], b=[1, 7, 2, None]))
    np.testing.assert_array_equal(found.T, [[1.5, np.nan, np.nan, np.nan], [1, 7, 2, np.nan]])
    assert "Line 3, column 'a': the error" in said
    assert "'b'" not in said


def test_text_cells_of_a_workbook_have_a_decimal_mark_of_their_own(read_noting):
    content = workbook(
        temp=["0,38", "1,5", 2.125, "0,7"],
        count=["1.472", "1.503", "998", "1.200"],
        number=[1.472, 1.503, 2.001, 1.255],
    )
    expected = [[0.38, 1.5, 2.125, 0.7], [1472, 1503, 998, 1200], [1.472, 1.503, 2.001, 1.255]]
    found, said = read_noting(content)
    np.testing.assert_array_equal(found.T, expected)
    assert "'1.472' marks thousands" in said
    np.testing.assert_array_equal(read_noting(content, decimal=",")[0].T, expected)


def test_text_cells_of_a_workbook_that_leave_the_decimal_mark_open(read_noting):
    content = workbook(count=["1.472", "1.503", "998", "1.200"])
    assert "decimal=',' reads it the other way" in read_noting(content)[1]
    assert read_noting(content, decimal=",")[0].max() == 1503


def test_decimals_in_parquet(read):
    frame = pd.DataFrame({"time": TIMES[:3], "price": [Decimal("1.250"), None, Decimal("2.125")]})
    np.testing.assert_array_equal(read(frame.to_parquet())[:, 0], [1.25, np.nan, 2.125])
