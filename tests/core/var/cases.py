"""The benchmarks' scenarios, and the default on plain arrays."""

import runpy
from pathlib import Path

import xarray as xr

import xbreaks  # noqa: F401  (registers the accessor)

SCENARIOS = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "scenarios.py"))
chain, gaussian, own, run = (SCENARIOS[name] for name in ("chain", "gaussian", "own", "run"))


def detect(values, **options):
    return xr.DataArray(values, dims=("time", "channel")).breaks.detect(**options)


def breaks(values, **options):
    return detect(values, **options)["break_index"].values
