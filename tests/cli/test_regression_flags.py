"""The command line with a stated model, and with drivers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import options_of, pixel

import xbreaks
from xbreaks._cli.main import main

DATA = pixel()
SEASONAL = "--model regression --trend --season 1Y"


@pytest.fixture(autouse=True)
def _table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_pandas().to_csv("in.csv")


def detect(command):
    try:
        return main(["detect", *command.split()])
    except SystemExit as stopped:
        return stopped.code


def test_uneven_dates_and_blank_cells_reach_the_model_as_they_are(capsys):
    assert detect(f"in.csv {SEASONAL} -o out.nc") == 0
    expected = DATA.breaks.detect(model=xbreaks.Regression(trend=True, season="1Y"))
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected)
    out, err = capsys.readouterr()
    assert out.startswith("samples: 160, channels: 2, terms: 8, breaks: 1, status: ok")
    assert err == ""


def test_every_argument_of_the_model_has_a_flag():
    flags = "--season 12 50.5 --harmonics 1 --fixed season trend --trend --no-robust"
    assert detect(f"in.csv --no-time --model regression {flags} -o out.nc") == 0
    assert options_of(xr.load_dataset("out.nc"))["model"] == {
        "trend": True,
        "season": [12, 50.5],
        "harmonics": 1,
        "fixed": ["season", "trend"],
        "robust": False,
    }


@pytest.mark.parametrize("flags", ["--exog red", "--channels nir --exog RED"])
def test_a_column_can_be_a_driver(flags, tmp_path):
    pytest.importorskip("matplotlib")
    assert detect(f"in.csv --model regression {flags} -o out.nc --plot out.png") == 0
    exog = DATA.sel(channel=["red"])
    expected = DATA.sel(channel=["nir"]).breaks.detect(model=xbreaks.Regression(), exog=exog)
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected)
    assert (tmp_path / "out.png").exists()


def test_several_files_share_a_table():
    pixel(at=50, seed=1).to_pandas().to_csv("other.csv")
    assert detect(f"in.csv other.csv {SEASONAL} -o all.csv -o {{name}}.zarr") == 0
    assert pd.read_csv("all.csv")["break_index"].tolist() == [90, 50]
    np.testing.assert_equal(xr.open_zarr("other.zarr")["break_index"].values, [50])


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--trend", 2, "--trend needs --model regression"),
        ("--model var --no-robust", 2, "--no-robust needs --model regression"),
        ("--model regression --harmonics 2", 2, "--harmonics needs --season"),
        (f"{SEASONAL} --harmonics 0", 1, "--harmonics must be at least 1"),
        (f"{SEASONAL} --lags 2", 1, "--lags is an option of the autoregression"),
        ("--model regression --season 12", 1, "--season 12 has no unit"),
        ("--model regression --fixed trend", 1, "--fixed names 'trend'"),
        ("--exog rain", 1, "--exog names 'rain'"),
        ("--exog red nir", 1, "--exog takes every channel"),
    ],
)
def test_errors_name_the_flags(flags, status, message, capsys):
    assert detect(f"in.csv {flags}") == status
    assert capsys.readouterr().err.startswith(f"xbreaks: error: {message}")
