"""The examples on real data, with simulated files in the place of those that need a download."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xbreaks

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def empty_folder_and_no_screen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield
    plt.close("all")


def run_script(name, arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def figures_in(folder):
    return {path.stem for path in Path(folder).glob("*.png")}


def test_seizure_eeg(monkeypatch, capsys):
    channels = list(runpy.run_path(str(EXAMPLES / "seizure_eeg.py"))["ELECTRODES"])
    slow = [0.97 * np.eye(18), 0.3 * np.eye(18)]
    noise = [np.eye(18), 400 * np.eye(18)]
    sim = xbreaks.simulate(coefficients=slow, noise_covariance=noise, breaks=[340], n_samples=912)
    eeg = (10 * sim["data"] + 2000).astype(np.int16)
    eeg = eeg.assign_coords(time=("time", np.arange(912) / 4, {"units": "s"}), channel=channels)
    eeg.to_netcdf("eeg.nc")

    run_script("seizure_eeg.py", ["eeg.nc"], monkeypatch)

    runs = ["paper_every_tenth", "adaptive_every_tenth", "adaptive_all_samples"]
    printed = capsys.readouterr().out
    for name in runs:
        times = xr.load_dataset(f"output/seizure_{name}.nc")["break_time"].values
        assert f"{name}: breaks at {times.round(1).tolist()} s" in printed
    assert np.abs(times - 85).min() < 1
    assert figures_in("output") == {f"seizure_{name}" for name in [*runs, "networks"]}


def test_taxi_grid(monkeypatch):
    times = pd.date_range("2015-01-01", "2015-01-31 23:30", freq="30min")
    rate = 100 + 60 * np.sin(2 * np.pi * np.arange(len(times)) / 48)
    rate[(times >= "2015-01-26 23:00") & (times < "2015-01-28")] /= 10
    busy = np.array([[1, 1, 0], [1, 0.01, 1]])
    counts = np.random.default_rng(0).poisson(np.multiply.outer(rate, busy)).astype(np.int16)
    coords = {"time": times, "lon": [-74.0, -73.97], "lat": [40.7, 40.72, 40.74]}
    xr.DataArray(counts, coords, name="pickups").to_netcdf("taxi.nc")

    run_script("taxi_grid.py", ["taxi.nc", "--output", "elsewhere"], monkeypatch)

    result = xr.load_dataset("elsewhere/taxi.nc")
    assert result.sizes["target"] == 4
    assert abs(result["break_time"] - np.datetime64("2015-01-26T23")).min() <= np.timedelta64(
        12, "h"
    )
    assert figures_in("elsewhere") == {"taxi_breaks", "taxi_networks"}


def test_us_macro_notebook(monkeypatch):
    monkeypatch.delenv("XBREAKS_OUTPUT", raising=False)
    notebook = nbformat.read(EXAMPLES / "us_macro.ipynb", as_version=4)
    nbformat.validate(notebook)
    namespace = {}
    # Run here and not in a kernel, so that a warning fails the test as it does elsewhere.
    for cell in notebook.cells:
        if cell.cell_type == "code":
            assert not cell.outputs
            exec(cell.source, namespace)

    years = xr.load_dataset("output/us_macro.nc")["break_time"].dt.year
    assert ((years >= 1982) & (years <= 1987)).any(), "the Great Moderation"
    assert figures_in("output") == {"us_macro_breaks", "us_macro_networks"}
