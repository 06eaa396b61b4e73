"""Tables as instruments and archives lay them out."""

import bz2
import contextlib
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from xbreaks._readers import open_recording

N = 120
X = np.random.default_rng(1).normal(size=(N, 2)).round(4)
ROW = np.arange(N)
HOURS = pd.date_range("2023-12-29", periods=N, freq="h")
DAYS = pd.date_range("2023-11-01", periods=N)
MONTHS = pd.date_range("1962-01-01", periods=N, freq="MS")
WEEKS = pd.date_range("2019-11-04", periods=N, freq="7D")
YEARS = pd.date_range("1890-12-31", periods=N, freq="YE")
TICKS = pd.date_range("2023-11-14 22:13:20", periods=N, freq="250ms")
UNIX = 1_700_000_000_000 + 250 * ROW
FRAME = pd.DataFrame(X, DAYS.rename("date"), ["a", "b"])
LONG = FRAME.reset_index().melt("date", var_name="sensor")


def table(header, *columns, sep=",", values=X):
    rows = zip(*columns, *values.T, strict=False)
    return "\n".join([header, *(sep.join(map(str, row)) for row in rows), ""])


def zipped(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name.replace("_", "."), text)
    return stream.getvalue()


PLAIN = table("date,a,b", DAYS.date)
MONTHLY = table(",a,b", MONTHS.strftime("%Y%m"))
CASES = {  # name: (file, times, a warning)
    "short names of parts": (
        table(
            "#YY MM DD hh mm a b\n#yr mo dy hr mn m m", HOURS.strftime("%Y %m %d %H %M"), sep=" "
        ),
        HOURS,
        None,
    ),
    "MN as the month": (table("YR,MN,a,b", MONTHS.strftime("%y,%m")), MONTHS, "1962 to 1971"),
    "day of the year": (table("YEAR,DOY,HR,a,b", HOURS.strftime("%Y,%j,%H")), HOURS, None),
    "hour beside a date": (table("day,hr,a,b", HOURS.date, HOURS.hour), HOURS, None),
    "parts beside a date": (
        table("date,yr,mnth,weekday,a,b", DAYS.date, DAYS.year - 2023, DAYS.strftime("%m,%w")),
        DAYS,
        "is a part of the date",
    ),
    "decimal date": (
        table("year,month,decimal date,a,b", MONTHS.strftime("%Y,%m"), 1962 + ROW / 12),
        MONTHS,
        "is a part of the date",
    ),
    "row counter": (table("No,date,a,b", ROW + 1, DAYS.date), DAYS, "only counts"),
    "counter that wraps": (table("c,a,b", ROW % 32), None, "'c', which only counts"),
    "counter in twos": (table("SampleIndex,a,b", 2 * ROW % 50), None, "only counts"),
    "year with a fraction": (table("date,dec,a,b", MONTHS, 1962 + ROW / 12), MONTHS, "part of"),
    "packed date, not first": (
        table("ok,mess,a,b", ["y"] * N, HOURS.strftime("%Y%m%d%H")),
        HOURS,
        "'ok'",
    ),
    "codes without a label": (table("date,a,b\n,1,2", DAYS.date), DAYS, "not a sample"),
    "means below": (PLAIN + "Means\n" + table("date,a,b", DAYS.date[15::30]), DAYS, "other table"),
    "unix seconds": (table("logged,a,b", UNIX / 1000), TICKS, "seconds since 1970"),
    "unix nanoseconds": (table("rx,a,b", UNIX * 10**6), TICKS, "nanoseconds since 1970"),
    "unix beside dates": (table("rx,when,a,b", UNIX, TICKS), TICKS, "tells the time again"),
    "packets": (table("time,a,b", TICKS.floor("s")), TICKS, "spread evenly"),
    "packets, newest first": (
        table("time,a,b", TICKS.floor("s")[::-1], values=X[::-1]),
        TICKS,
        "spread evenly",
    ),
    "two-digit years": (table("date,a,b", YEARS.strftime("%m/%d/%y")), YEARS, "1890 to 2009"),
    "two-digit years by name": (table("m,a,b", MONTHS.strftime("%b-%y")), MONTHS, "1962 to 1971"),
    "YYYYMM": (table("period,a,b", MONTHS.strftime("%Y%m")), MONTHS, None),
    "YYYYMMDD without a name": (table(",a,b", DAYS.strftime("%Y%m%d")), DAYS, None),
    "start and end": (
        table("TIMESTAMP_START,TIMESTAMP_END,a,b", *[HOURS.strftime("%Y%m%d%H%M")] * 2),
        HOURS,
        "'TIMESTAMP_END', which tells",
    ),
    "rows of codes": (table("date,a,b\nfactors,1,0\ncode,5,2", DAYS.date), DAYS, "not a sample"),
    "logger's header": (
        table('"TOA5","mast","CR1"\n"TIMESTAMP","a","b"\n"TS","V","V"\n"","Avg","Avg"', HOURS),
        HOURS,
        "line",
    ),
    "long preamble": ("gain: 1.5\nrange,1,2\n" * 700 + PLAIN, DAYS, "header=1401"),
    "preamble of numbers": (
        "Channels\t2\t\nSamples\t9\t9\nX0\t0\t0\nStep\t1\t1\nEnd\t\t\n"
        + table("X_Value\ta\tb\tComment", [""] * N, sep="\t"),
        None,
        "which is empty",
    ),
    "table of stations above": (
        "id,lat,lon,height\n1,50,8,100\n2,51,9,80\n3,52,7,5\n\n" + PLAIN,
        DAYS,
        "other table.*line 1",
    ),
    "annual table below": (
        MONTHLY + "\nAnnual\n" + table(",a,b", range(1962, 1972)),
        MONTHS,
        "other table.*line 124",
    ),
    "same months again": (MONTHLY + "\nWeighted\n" + MONTHLY, MONTHS, "other table"),
    "other table below": (PLAIN + "\nstat,value\nn,120\n", DAYS, "other table"),
    "logger restarted": (
        PLAIN.replace("2024-01-01", "restart\ndate,a,b\n2024-01-01"),
        DAYS,
        "Skipped line",
    ),
    "tabs and decimal commas": (
        table("time\tsite\ta\tb", HOURS, ["north"] * N, sep="\t").replace(".", ","),
        HOURS,
        "'site', which holds text",
    ),
    "long, by name": (LONG.to_csv(index=False), DAYS, None),
    "long, with units": (LONG.assign(unit="V").sort_values("date").to_csv(index=False), DAYS, None),
    "long, with flags": (LONG.assign(flag="ok").to_csv(index=False), DAYS, "'flag'"),
    "line numbers": (table("Line,date,a,b", ROW + 1, DAYS.date), DAYS, "'Line', which only counts"),
    "rows counted down": (table("date,left,a,b", DAYS.date, N - ROW), DAYS, "only counts"),
    "parts in another language": (
        table("Jahr,Monat,Tag,Stunde,a,b", HOURS.strftime("%Y,%m,%d,%H")),
        HOURS,
        "Read '(Jahr|Monat|Tag|Stunde)' as the",
    ),
    "month names, no names": (table(",,a,b", MONTHS.strftime("%Y,%B")), MONTHS, "as the"),
    "clock as a number": (table("Year,DOY,PST,a,b", HOURS.strftime("%Y,%j,%H%M")), HOURS, "'PST'"),
    "hour as a clock": (table("date,hour,a,b", HOURS.date, 100 * HOURS.hour), HOURS, None),
    "weeks": (table("year,week,a,b", WEEKS.strftime("%G,%V")), WEEKS, None),
    "parts under any name": (
        table("date,w,j,a,b", DAYS.date, DAYS.strftime("%u,%j")),
        DAYS,
        "is a part of the date",
    ),
    "another clock": (table("date,serial,a,b", HOURS, 45289 + ROW / 24), HOURS, "tells the time"),
    "year.month": (table("Date,a,b", MONTHS.year + MONTHS.month / 100), MONTHS, None),
    "months in capitals": (table("m,a,b", MONTHS.strftime("%d %b %Y").str.upper()), MONTHS, None),
    "days in a row, day first": (
        table("Date,Time,a,b", (HOURS + pd.Timedelta(days=66)).strftime("%d/%m/%Y,%H:%M")),
        HOURS + pd.Timedelta(days=66),
        "date_order='dmy'",
    ),
    "seconds since 1904": (table("time,a,b", UNIX / 1000 + 2_082_844_800), TICKS, "since 1904"),
    "stamps rounded away": (table("timestamp,a,b", ["1.7E+12"] * N), None, "same time|since 1970"),
    "years, quarters and months": (
        table("Title,a,b", [*range(1962, 1972), *MONTHS[::3].to_period("Q")])
        + table("", MONTHS.strftime("%Y %b")),
        MONTHS,
        "3 kinds of period",
    ),
    "remarks and marks": (
        table("y m a b", MONTHS.strftime("%Y %m"), sep=" ").strip() + "*  Provisional",
        MONTHS,
        "Ignored remarks",
    ),
    "last row cut off": (table("date a b", DAYS.date, sep=" ") + "2024-03-01 1", DAYS, "line 122"),
    "zip": (zipped(README_txt="Hello", data_csv=PLAIN), DAYS, None),
    "bzip2": (bz2.compress(PLAIN.encode()), DAYS, None),
    "xz": (lzma.compress(PLAIN.encode()), DAYS, None),
}


@pytest.mark.parametrize(("content", "times", "warning"), CASES.values(), ids=CASES)
def test_layouts(read, content, times, warning):
    with pytest.warns(UserWarning, match=warning) if warning else contextlib.nullcontext():
        found = read(content)
    assert found["channel"].values.tolist() == ["a", "b"]
    np.testing.assert_array_equal(found, X)
    np.testing.assert_array_equal(found["time"], ROW if times is None else times)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("mm", ROW * 7 % 11),
        ("min", ROW * 7 % 11),
        ("count", ROW * 7 % 11),
        ("Price index", 100 + ROW / 3),
        ("response time", ROW * 7 % 11),
        ("meter", 10**9 + ROW**2),
        ("ramp", 2 * ROW),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_signals_that_only_resemble_time_stay(read, name, values):
    for header, times in (("date", DAYS.date), ("year,month,day", DAYS.strftime("%Y,%m,%d"))):
        found = read(table(f"{header},{name},a,b", times, values))
        np.testing.assert_allclose(found.sel(channel=name), values)


def test_a_population_is_not_unix_time(read):
    found = read(table("year,people,a,b", YEARS.year, 10**9 + 10**7 * ROW))
    assert (found["time"][0], found.sizes["channel"]) == (1890, 3)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (CASES["short names of parts"][0], "mm"),
        (CASES["hour beside a date"][0], "hr"),
        (CASES["counter that wraps"][0], "c"),
        (CASES["unix seconds"][0], "logged"),
        (CASES["row counter"][0], "No"),
    ],
    ids=lambda value: value[:8],
)
@pytest.mark.filterwarnings("ignore:The time .* occurs more than once")
def test_a_column_that_is_no_signal_can_still_be_named(read, content, name):
    assert read(content, channels=[name, "a"])["channel"].values.tolist() == [name, "a"]
    np.testing.assert_array_equal(read(content, exclude=name), X)


def test_a_pause_between_packets_is_kept(read):
    times = TICKS + pd.to_timedelta(ROW // 60, unit="h")
    with pytest.warns(UserWarning, match="spread evenly"):
        found = read(table("time,a,b", times.floor("s")))
    np.testing.assert_array_equal(found["time"][60:], times[60:])


def test_packets_of_a_numeric_time(read):
    with pytest.warns(UserWarning, match="spread evenly"):
        np.testing.assert_allclose(read(table("t,a,b", ROW // 10))["time"], ROW / 10)


@pytest.mark.parametrize(
    "top",
    [
        "Rate,100\nGain,2",
        "41.2,99.1",
        "1600000000.0,1600000000.0,1600000000.0\n32,32,32",
        "# Source: the survey,station 4,2024",
        "# made,by,us\n# in 2024",
    ],
)
def test_what_stands_above_a_table_without_names_is_neither_names_nor_samples(read, top):
    with pytest.warns(UserWarning, match="no column names"):
        np.testing.assert_array_equal(read(table(top, X[:, 0]))[:, 1:], X)


@pytest.mark.parametrize("first", [1900 + 100 * ROW, 1990 + ROW], ids=["ms", "past 2099"])
def test_a_time_that_gains_a_digit_is_no_other_kind_of_period(read, first):
    np.testing.assert_array_equal(read(table("time,a,b", first))["time"], first)


def test_the_subjects_of_a_panel_are_no_months(read):
    found = read(table("year,id,a,b", 2000 + ROW // 12, 1 + ROW % 12))
    assert found.sizes == {"time": 10, "channel": 24}


@pytest.mark.parametrize(
    ("header", "names"),
    [
        (",Max,Min,\ndate,temp,temp,rain", ["Max temp", "Min temp", "rain"]),
        ("date,CO2,CO2,fit\n,,filled,", ["CO2", "CO2 filled", "fit"]),
    ],
)
def test_a_name_takes_no_word_from_the_column_beside_it(read, header, names):
    assert read(table(header, DAYS.date, X[:, 0]))["channel"].values.tolist() == names


def test_rows_of_names_are_joined(read):
    wide = pd.concat({"Close": FRAME, "Open": FRAME[["a"]]}, axis=1, names=["Price", "Ticker"])
    assert read(wide.to_csv())["channel"].values.tolist() == ["Close a", "Close b", "Open a"]
    found = read(table(",left,,right,\ntime,x,y,x,y", ROW, *X.T))
    assert found["channel"].values.tolist() == ["left x", "left y", "right x", "right y"]


def test_header_picks_among_tables(read):
    both = PLAIN + "\n" + table("t,c,d", range(5))
    assert read(both, header=1).shape == (N, 2)
    np.testing.assert_array_equal(read(both, header=N + 3), X[:5])


def test_long_tables(read):
    found = read(LONG.drop(3).to_csv(index=False), channels="a")
    np.testing.assert_array_equal(found[:, 0], np.where(ROW == 3, np.nan, X[:, 0]))
    panel = LONG.assign(date=np.tile(YEARS.year, 2), twice=2 * LONG["value"])
    found = read(panel.rename(columns={"date": "Year"}).to_csv(index=False))
    assert found["channel"].values.tolist() == ["value a", "value b", "twice a", "twice b"]
    np.testing.assert_array_equal(found, np.hstack([X, 2 * X]))
    with pytest.warns(UserWarning, match="'A', 'a' are read as different"):
        assert read(LONG.to_csv(index=False).replace(",a,", ",A,", 1)).shape == (N, 3)
    with pytest.raises(ValueError, match="Line 242 gives a second value for 'a'"):
        read(pd.concat([LONG, LONG[:1]]).to_csv(index=False))


@pytest.mark.parametrize("code", [99.0, 999.9, 9999, -99, -9.99, -999.25, -200, -7999, 32767])
def test_codes_for_missing_are_reported(read, code):
    text = table("date,a,b", DAYS.date, values=np.where(X > 1, code, X))
    with pytest.warns(UserWarning, match=f"'a', 'b'.*missing={code:g}"):
        read(text)
    np.testing.assert_array_equal(read(text, missing=code).isnull(), X > 1)


def test_99_among_its_like_is_a_number(read):
    assert read(table("date,humidity", DAYS.date, values=99 - ROW[:, None] * 7 % 50)).max() == 99


@pytest.mark.parametrize("values", [ROW % 2 * 100, ROW % 3 - 1, np.maximum(50 * X[:, 0], 0)])
def test_switches_and_dry_days_are_no_codes(read, values):
    np.testing.assert_allclose(read(table("date,x,a,b", DAYS.date, values))[:, 0], values)


def test_a_zip_of_two_tables_is_refused(read):
    with pytest.raises(ValueError, match=r"'a\.csv', 'b\.csv'"):
        read(zipped(a_csv=PLAIN, b_csv=PLAIN))


@pytest.mark.parametrize(
    "frame",
    [FRAME, FRAME.reset_index(), FRAME.convert_dtypes(), FRAME.tz_localize("UTC"), LONG],
    ids=["index", "column", "nullable", "zone", "long"],
)
def test_parquet(read, frame):
    xr.testing.assert_equal(read(frame.to_parquet()), read(PLAIN))


def test_workbook(read, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        FRAME[:5].to_excel(book, sheet_name="Extract")
        FRAME.to_excel(book, sheet_name="All", startrow=2, startcol=1)
    with pytest.warns(UserWarning, match="sheet 'All' and left out 'Extract'"):
        xr.testing.assert_equal(open_recording(path), read(PLAIN))
    xr.testing.assert_equal(open_recording(path, variable="Extract"), read(PLAIN)[:5])


def test_a_missing_engine_is_named(tmp_path, monkeypatch):
    FRAME.to_excel(path := tmp_path / "a.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install .*openpyxl"):
        open_recording(path)
