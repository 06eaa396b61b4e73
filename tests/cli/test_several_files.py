"""Several files in one command, and the table of their breaks."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xbreaks
from xbreaks._cli.main import main


def write(file, at, channel="x"):
    """One channel with a step at `at`, on times that are negative at first."""
    values = np.random.default_rng(0).normal(size=200) + 20 * (np.arange(200) >= at)
    pd.DataFrame({"time": np.arange(200) - 100.0, channel: values}).to_csv(file, index=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file, at in {"a.csv": 60, "b.csv": 140, "calm.csv": 200}.items():
        write(file, at)


def test_each_file_gets_its_result_and_all_share_one_table(capsys):
    assert main(["detect", "a.csv", "calm.csv", "b.csv", "-o", "{name}.nc", "-o", "all.csv"]) == 0
    table = pd.read_csv("all.csv")
    assert table[["file", "break_index", "break_time"]].values.tolist() == [
        ["a.csv", 60, -40.0],
        ["b.csv", 140, 40.0],
    ]
    expected = xbreaks.open_recording("b.csv").breaks.detect()
    xr.testing.assert_allclose(xr.load_dataset("b.nc"), expected)
    assert list(table)[2:] == list(expected.breaks.summary())
    assert table["break_score"][1] == pytest.approx(expected["break_score"].item())
    assert "calm.csv: samples: 200, channels: 1, lags: 1, breaks: 0" in capsys.readouterr().out


def test_a_file_with_no_break_gives_a_table_with_no_row():
    assert main(["detect", "calm.csv", "-o", "{name}_breaks.csv"]) == 0
    assert pd.read_csv("calm_breaks.csv")["break_index"].empty


def test_a_bad_file_is_named_and_stops_no_other(capsys):
    Path("empty.csv").touch()
    assert main(["detect", "empty.csv", "absent.csv", "a.csv", "-o", "all.csv"]) == 1
    assert pd.read_csv("all.csv")["file"].tolist() == ["a.csv"]
    errors = [line.split(": ")[2] for line in capsys.readouterr().err.splitlines()]
    assert errors == ["empty.csv", "absent.csv"]

    before = Path("all.csv").read_text()
    assert main(["detect", "empty.csv", "absent.csv", "-o", "all.csv", "--overwrite"]) == 1
    assert Path("all.csv").read_text() == before


def test_a_warning_is_repeated_for_each_file(capsys):
    for file in ("a.csv", "b.csv"):
        pd.read_csv(file).assign(note="fine").to_csv(file, index=False)
    assert main(["detect", "a.csv", "b.csv"]) == 0
    lines = [line for line in capsys.readouterr().err.splitlines() if "'note'" in line]
    assert [line.split(": ")[2] for line in lines] == ["a.csv", "b.csv"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("a.csv b.csv -o out.nc", "{name}.nc"),
        ("a.csv b.csv -o b.csv --overwrite", "damage the recording"),
        ("a.csv b.csv -o {name}.csv --overwrite", "damage the recording"),
        ("a.csv a.txt -o {name}.nc --overwrite", "both write a.nc"),
        ("a.csv b.csv -o calm.csv", "exists"),
    ],
)
def test_outputs_that_would_lose_something_are_refused_before_any_work(command, message, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(["detect", *command.split()]) == 1
    out, err = capsys.readouterr()
    assert message in err
    assert out == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("=SUM(A1,A2)", "'=SUM(A1,A2)"),
        ("+x", "'+x"),
        ("-74.0", "'-74.0"),
        ("@x", "'@x"),
        (" =x", "' =x"),
        ("a;=x", "a;'=x"),
        ("Fp1-F7", "Fp1-F7"),
    ],
)
def test_names_from_files_are_never_formulas(name, cell):
    xbreaks.open_recording("a.csv").assign_coords(channel=[name]).to_netcdf("=a.nc")
    assert main(["detect", "=a.nc", "-o", "out.csv"]) == 0
    with Path("out.csv").open(newline="") as stream:
        [row] = csv.DictReader(stream)
    assert (row["file"], row["top_channel"], row["break_time"]) == ("'=a.nc", cell, "-40.0")
