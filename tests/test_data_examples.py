"""The examples on real data, with simulated files in the place of those that need a download."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.datasets import macrodata

import xbreaks

EXAMPLES = Path(__file__).parents[1] / "examples"
ELECTRODES = "Fp1 Fp2 F7 F3 Fz F4 F8 T3 C3 C4 T4 T5 P3 Pz P4 T6 O1 O2"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_script(name, arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def figures_in(folder):
    return {path.stem for path in Path(folder).glob("*.png")}


def test_seizure_eeg(monkeypatch, capsys):
    channels = ELECTRODES.split()
    slow = [0.8 * np.eye(18), 0.3 * np.eye(18)]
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
    assert figures_in("output") == {f"seizure_{name}" for name in [*runs, "changes", "spectra"]}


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


def test_fmri_tasks(monkeypatch, capsys):
    arrays = {}
    for seed in range(3):
        sim = xbreaks.simulate(
            coefficients=[0.7 * np.eye(4), -0.7 * np.eye(4)], n_samples=200, seed=seed
        )
        arrays |= {f"s{seed}:values": sim["data"].values, f"s{seed}:breaks": [100]}
    np.savez("fmri.npz", **arrays)

    run_script("fmri_tasks.py", ["."], monkeypatch)

    assert xr.load_dataset("output/fmri.nc")["break_index"].values.tolist() == [[100]] * 3
    assert "Together: a covering of 1.00" in capsys.readouterr().out
    assert figures_in("output") == {"fmri_breaks"}


def test_landsat_clearing(monkeypatch, capsys):
    times = pd.date_range("2000", "2020", freq="16D")
    rng = np.random.default_rng(0)
    season = 0.6 - 0.2 * np.cos(2 * np.pi * times.day_of_year.values / 365)
    values = season[:, None, None] + rng.normal(scale=0.02, size=(len(times), 2, 3))
    values[times >= "2012-10", 0, :2] -= 0.15
    values[times >= "2005", :, 0] += 0.3  # stronger, and outside the period
    values[rng.random(values.shape) < 0.4] = np.nan
    coords = {"time": times, "y": [0, 1], "x": [0, 1, 2]}
    xr.DataArray(values, coords, name="ndvi").to_netcdf("landsat_cube.nc")

    run_script("landsat_clearing.py", ["."], monkeypatch)

    assert "2 breaks in 6 pixels" in capsys.readouterr().out
    assert figures_in("output") == {"landsat_clearing"}


def test_the_page_on_the_economy_finds_the_great_moderation():
    table = macrodata.load_pandas().data
    table.index = pd.date_range("1959", periods=len(table), freq="QS")
    levels = 400 * np.log(table[["realgdp", "realcons", "realinv", "cpi"]])
    changes = levels.join(table[["tbilrate", "unemp"]]).diff().dropna()

    years = xbreaks.as_recording(changes).breaks.detect()["break_time"].dt.year

    assert ((years >= 1982) & (years <= 1987)).any()
