"""The ways in which a number, or its absence, gets written."""

import numpy as np
import pandas as pd
import pytest


def table(*cells, sep=";"):
    return "\n".join([f"time{sep}x", *(f"{i}{sep}{cell}" for i, cell in enumerate(cells))])


@pytest.mark.parametrize(
    "cells",
    [
        ["-1234.5", "0.25", "1000000"],
        ["-1234,5", ",25", "1000000"],
        ["-1,234.5", "0.25", "1,000,000"],
        ["-1,234.5", "0.25", "10,00,000"],
        ["-1.234,5", "0,25", "1.000.000"],
        ["-1\N{NO-BREAK SPACE}234,5", "0,25", "1\N{NARROW NO-BREAK SPACE}000 000"],
        ["-1'234.5", "0.25", "1'000'000"],
        ["-1.2345E+03", "2.5D-01", "+1e6"],
        ["\N{MINUS SIGN}1234.5", "0.25", "\N{FULLWIDTH DIGIT ONE}000000"],
        ["(1234.5)", "0.25", "1000000."],
        ["1234.5-", "0.25", "1000000"],
    ],
    ids=lambda cells: " ".join(cells),
)
def test_notations(read, cells):
    assert read(table(*cells)).values.ravel().tolist() == [-1234.5, 0.25, 1e6]


@pytest.mark.parametrize(
    ("form", "unit"), [("{}%", "%"), ("${}", "$"), ("{} €", "€"), ("{} kg", "kg"), ("{}°C", "°C")]
)
def test_a_unit_in_every_cell_becomes_the_attribute(read, form, unit):
    found = read(table(*map(form.format, [1.5, 20, 3])))
    assert found.values.ravel().tolist() == [1.5, 20, 3]
    assert found.attrs == {"units": unit}


@pytest.mark.parametrize(
    "gap",
    [
        "",
        " ",
        "NA",
        "n/a",
        "NaN",
        "NULL",
        "nUll",
        "-",
        "#N/A",
        "?",
        "***",
        "///",
        "----",
        "####",
        "MM",
    ],
)
def test_spellings_of_missing(read, gap):
    np.testing.assert_array_equal(read(table(gap, 1.5, gap, 2)).T, [[np.nan, 1.5, np.nan, 2]])


def test_spreadsheet_errors_are_missing_and_reported(read):
    with pytest.warns(UserWarning, match=r"Line 3, column 'x'.*#DIV/0!"):
        np.testing.assert_array_equal(read(table(1, "#DIV/0!", 2)).T, [[1, np.nan, 2]])


def test_other_marks_of_missing_are_reported_until_declared(read):
    with pytest.warns(UserWarning, match="missing=-999"):
        assert read(table(1, -999, 2)).min() == -999
    found = read(table(1, "-999.0", "ERR", 2), missing=[-999, "ERR"])
    np.testing.assert_array_equal(found.T, [[1, np.nan, np.nan, 2]])


@pytest.mark.parametrize("cell", ["about 3", "<0.1", "3,5", "1.2.3", "3 kg", "2024-01-01"])
def test_one_odd_cell_is_an_error_and_not_a_gap(read, cell):
    with pytest.raises(ValueError, match=f"Line 4, column 'x': '{cell}'"):
        read(table(1.5, 2.5, cell, 4.5))


def test_a_late_bad_cell_has_the_right_line(read):
    with pytest.raises(ValueError, match="Line 3004, column 'x'"):
        read("Title\n\n" + table(*[0.5] * 3000, "oops", 1))


def test_a_text_column_that_is_asked_for_is_an_error(read):
    with pytest.raises(ValueError, match="'on' is not a number"):
        read("x,state\n1,on\n5,off\n2,on", channels=["x", "state"])


def test_a_column_of_true_and_false_is_not_retyped(read):
    with pytest.warns(UserWarning, match="Left out column 'open'"):
        assert read("x,open\n1,True\n5,False\n2,True").shape == (3, 1)


def test_thousands_or_decimals(read):
    quoted = table('"1,234"', '"12,500"', 7, sep=",")
    with pytest.raises(ValueError, match=r"'1,234'.*decimal=','"):
        read(quoted)
    assert read(quoted, decimal=".").values.ravel().tolist() == [1234, 12500, 7]
    assert read(quoted, decimal=",").values.ravel().tolist() == [1.234, 12.5, 7]
    with pytest.warns(UserWarning, match="decimal=','"):
        assert read(table("1.234", "12.500", 7)).max() == 12.5
    assert read(table("1.234", "12.500", 7), decimal=",").max() == 12500


def test_another_column_settles_the_decimal_mark(read):
    assert read("a;b\n0,5;1.234\n0,1;7\n0,3;2.000").values[:, 1].tolist() == [1234, 7, 2000]


def test_a_column_may_have_a_decimal_mark_of_its_own(read):
    found = read("time;a;b\n0.25;1,5;2,5\n0.5;7,5;0,5\n0.75;3,5;1,5")
    assert found["time"].values.tolist() == [0.25, 0.5, 0.75]
    assert found.values[:, 0].tolist() == [1.5, 7.5, 3.5]


@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ","), ("\t", ","), (",", ",")])
def test_what_pandas_writes_comes_back(read, sep, decimal):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(2000, 4)) * [1e-13, 1, 1e3, 1e12]
    values[rng.random(values.shape) < 0.1] = np.nan
    frame = pd.DataFrame(values, pd.date_range("2024", periods=2000, freq="250ms"), list("abcd"))
    found = read(frame.to_csv(sep=sep, decimal=decimal))
    np.testing.assert_allclose(found, values, rtol=1e-11)
    np.testing.assert_array_equal(found["time"], frame.index)
