"""Encodings, separators, and whatever surrounds the table."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

CLEAN = "time,Débit,level\n0,1.5,10\n1,-2.25,\n2,3.5,30\n3,1234.5,40\n"
HEADER, BODY = CLEAN.split("\n", 1)
VALUES = [[1.5, 10], [-2.25, np.nan], [3.5, 30], [1234.5, 40]]
EXPECTED = xr.DataArray(
    VALUES, dims=("time", "channel"), coords={"time": range(4), "channel": ["Débit", "level"]}
)
SEMICOLONS = CLEAN.replace(",", ";")
BLANKS = CLEAN.replace(",\n", ",NaN\n").replace(",", "   ")

SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "padding after a power cut": CLEAN + "\0" * 20,
    "padded cells": CLEAN.replace("bit,", "bit\0\0,"),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "blanks": BLANKS,
    "blanks and decimal commas": BLANKS.replace(".", ","),
    "blanks around cells": CLEAN.replace(",", " , "),
    "names in a comment": "# " + BLANKS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "all quoted": '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "separator at line ends": CLEAN.replace("\n", ",\n"),
    "separator at the ends of samples": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "comments": "# made today\n" + CLEAN.replace("2,3.5", "# valve, opened\n2,3.5"),
    "empty rows": CLEAN.replace("2,3.5", "\n,,\n  \n2,3.5") + ",,\n\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "markdown": "|time|Débit|level|\n|---|---|---|\n|"
    + BODY.strip().replace(",", "|").replace("\n", "|\n|")
    + "|",
    "newest first": "\n".join([HEADER, *BODY.split()[::-1]]),
    "time last": "Débit,level,time\n1.5,10,0\n-2.25,,1\n3.5,30,2\n1234.5,40,3\n",
}
SAME_WITH_WARNING = {
    "title": ("Plant 7, line 2\n\n" + CLEAN, "line 1, above the table: 'Plant 7.*header=3"),
    "padded title": ("Report,,\n,,\n" + CLEAN, "line 1, above the table: 'Report,,'. header=3"),
    "title with an open quote": ('Pipe 3" wide\n' + CLEAN, "line 1, above the table"),
    "details": ("Rate,100\nGain,2,2\n2024-01-31\n" + CLEAN, r"'Rate,100' \(likewise 2, 3\)"),
    "long preamble": ("Setting: on\n" * 300 + CLEAN, "and 287 more.*header=301"),
    "group names": ("When,Sensors,Sensors\n" + CLEAN, "line 1, above the table"),
    "unusual separator": (CLEAN.replace(",", "~"), "sep='~' confirms"),
    "code page": (CLEAN.encode("cp1252"), "'Débit' looks wrong, set encoding="),
    "one stray byte": (b"# 20 \xb0C\n" + CLEAN.encode(), "is not UTF-8"),
    "total": (CLEAN + "Total,1237.25,80\n", "Skipped line 6"),
    "two summaries": (CLEAN + "Min,-2.25,10\nMax,1234.5,40\n", "Skipped line [67]"),
    "footer": (CLEAN + "End of report\n", "Skipped line 6"),
    "padded footer": (CLEAN + "End of report,,\n", "Skipped line 6"),
    "files joined": (CLEAN.replace("2,3.5", HEADER + "\n2,3.5"), "line 4, which repeats"),
    "short row": (CLEAN.replace("-2.25,", "-2.25"), "end early, first on line 3"),
    "shuffled": ("\n".join([HEADER, *np.array(BODY.split())[[2, 0, 3, 1]]]), "now sorted"),
    "remarks": (
        f'{HEADER},note\n0,1.5,10,"two\nlines"\n1,-2.25,\n2,3.5,30,ok; 7\n3,1234.5,40\n',
        "Left out column 'note'",
    ),
    "remarks with semicolons": (CLEAN.replace("\n", ",a;1\n"), "Left out column"),
    "numbers above the names": ("2024,1,31\n" + CLEAN, "Skipped line 1, above the table"),
    "two rows of names": ("When,Inlet,Tank\n" + CLEAN, "Took line 2 as column names"),
    "sample in a comment": (CLEAN.replace("2,3.5", "#2,9,9\n2,3.5"), "comments, from line 4"),
    "row numbers": (pd.read_csv(io.StringIO(CLEAN)).to_csv(), "only numbers the rows"),
}
REFUSED = {
    "empty": ("", "is empty"),
    "blank": ("\n \n", "no rows of numbers"),
    "header only": (HEADER, "no rows of numbers"),
    "prose": ("Dear all,\nsee you soon\n", "no rows of numbers"),
    "workbook": (b"\xd0\xcf\x11\xe0....", "Save its table as CSV"),
    "cut zip": (b"PK\x03\x04....", "damaged zip"),
    "binary": (bytes(range(256)), "binary data"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-9], "damaged gzip"),
    "long row": (CLEAN.replace("3.5,30", "3,5,30"), "Line 4 has 4 cells, but line 1 has 3"),
    "unquoted decimal commas": ("time,a\n0,1,5\n1,2,5\n2,3,5\n", "Line 2 has 3 cells"),
    "decimal comma before a note": ("t,a,note\n0,1,x\n1,2,5,y\n2,3,x\n", "Line 3 has 4 cells"),
    "gap between blanks": (BLANKS.replace("-2.25", ""), "Line 3 has 2 cells"),
    "open quote": (CLEAN.replace("-2.25", '"-2.25'), "Line 3 opens a quote"),
    "two stray quotes": (
        CLEAN.replace(",10", ',"10').replace(",40", ',40"'),
        "Line 2 opens a quote",
    ),
    "words in the first sample": (CLEAN.replace("1.5,10", "ERR,ERR"), "Line 2, column 'Débit'"),
    "words in a later sample": (CLEAN.replace("3.5,30", "ERR,ERR"), "Line 4, column 'Débit'"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_dialects_read_like_the_clean_file(read, content):
    xr.testing.assert_identical(read(content), EXPECTED)


@pytest.mark.parametrize(("content", "message"), SAME_WITH_WARNING.values(), ids=SAME_WITH_WARNING)
def test_what_is_skipped_or_guessed_is_reported(read, content, message):
    with pytest.warns(UserWarning, match=message) as caught:
        xr.testing.assert_identical(read(content), EXPECTED)
    assert len(caught) == 1
    assert caught[0].filename.endswith("conftest.py")


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_malformed_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_arguments_override_the_guesses(read):
    text = "время~поток~уровень\nignored~x~y\n" + BODY.replace(",", "~")
    with pytest.warns(UserWarning, match="Skipped line 2"):
        found = read(text.encode("cp1251"), encoding="cp1251", sep="~", header=1, time="время")
    xr.testing.assert_identical(found, EXPECTED.assign_coords(channel=["поток", "уровень"]))


def test_units_below_the_names_are_kept(read):
    found = read(f"{HEADER}\ns,[l/min],mm\n{BODY}")
    assert found["units"].values.tolist() == ["l/min", "mm"]
    assert found["time"].attrs == {"units": "s"}
    xr.testing.assert_equal(found.drop_vars("units"), EXPECTED)


@pytest.mark.parametrize("sep", [",", " ", "\t"])
def test_numpy_savetxt_has_no_names(read, sep):
    values, stream = np.random.default_rng(0).normal(size=(9, 3)), io.StringIO()
    np.savetxt(stream, values, delimiter=sep)
    with pytest.warns(UserWarning, match="no column names"):
        found = read(stream.getvalue())
    np.testing.assert_allclose(found, values, rtol=1e-14)
    assert found["channel"].values.tolist() == ["column_1", "column_2", "column_3"]
    xr.testing.assert_identical(read(stream.getvalue(), header=False), found)


def test_names_that_are_numbers(read):
    frame = pd.DataFrame(VALUES)
    np.testing.assert_array_equal(read(frame.to_csv()), VALUES)
    np.testing.assert_array_equal(read(frame.to_csv(index_label="time")), VALUES)
    with pytest.warns(UserWarning, match="line 1 as column names"):
        np.testing.assert_array_equal(read(frame.to_csv(index=False)), VALUES)
    assert read("400,410\n1,7\n5,2\n3,9\n", header=1)["channel"].values.tolist() == ["400", "410"]


@pytest.mark.parametrize("names", ["depth (m)  flow rate  x", "depth (m) flow [l/s] x"])
def test_names_with_blanks_between_blanks(read, names):
    assert read(names + "\n5 1 2\n1 2 3\n2 1 1").sel(channel="x").values.tolist() == [2, 3, 1]


def test_a_bad_sample_is_not_taken_for_the_names(read):
    with pytest.raises(ValueError, match="Line 3, column '1'"):
        read("t,1,2\n0,1,5\n1,ERR,ERR\n2,3,2\n3,2,2\n4,4,4\n")


def test_names_that_may_be_a_sample_are_reported(read):
    with pytest.warns(UserWarning, match="Took line 1 as column names"):
        assert read("ERR,0.5\n3,2\n2,2\n4,4\n").shape == (3, 2)


def test_r_leaves_out_the_name_of_its_row_labels(read):
    found = read('"a" "b"\n"1" 0.5 7\n"2" 0.1 9\n"3" 0.3 8\n')
    assert found.sel(channel="a").values.tolist() == [0.5, 0.1, 0.3]


@pytest.mark.parametrize("body", ["1.5\n-2\n0.25", "1,5\n-2\n0,25", "1,5\n-2,0\n0,25"])
def test_one_column(read, body):
    found = read("flow rate\n" + body)
    assert found.sel(channel="flow rate").values.tolist() == [1.5, -2, 0.25]


def test_two_columns_of_integers_are_not_one_of_decimals(read):
    assert read("a,b\n1,5\n7,2\n3,4\n").values.tolist() == [[1, 5], [7, 2], [3, 4]]


def test_without_a_time_column_an_empty_row_is_reported_and_nan_is_kept(read):
    with pytest.warns(UserWarning, match="empty row.*line 4"):
        found = read("a,b\nNaN,NaN\n1,5\n,\n7,2\n3,4\n")
    np.testing.assert_array_equal(found, [[np.nan, np.nan], [1, 5], [7, 2], [3, 4]])


def test_repeated_names_are_numbered(read):
    with pytest.warns(UserWarning, match="share a name"):
        found = read("a,a,a_2\n1,5,0\n7,2,0\n3,4,0\n")
    assert found["channel"].values.tolist() == ["a", "a_3", "a_2"]


def test_channels_are_chosen_by_name(read):
    assert read(CLEAN, channels=["LEVEL", "Débit"])["channel"].values.tolist() == ["level", "Débit"]
    assert read(CLEAN, channels="De\N{COMBINING ACUTE ACCENT}bit").shape == (4, 1)
    assert read(CLEAN, channels="level,Débit", exclude="level").shape == (4, 1)
    with pytest.raises(ValueError, match="exclude= names 'depth', but the file has 'Débit'"):
        read(CLEAN, exclude="depth")
    with pytest.raises(ValueError, match="No channel is left"):
        read(CLEAN, exclude=["Débit", "level"])


@pytest.mark.parametrize(
    "argument",
    [
        {"sep": ";;"},
        {"decimal": "'"},
        {"encoding": "klingon"},
        {"encoding": "ascii"},
        {"header": 0},
        {"header": 99},
        {"date_order": "day"},
        {"variable": "x"},
        {"time": "clock"},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(read, argument):
    with pytest.raises(ValueError, match=f"{next(iter(argument))}="):
        read(CLEAN, **argument)
