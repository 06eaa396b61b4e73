"""Time the import and the first answer in a new process, and print them as JSON."""

import importlib
import json
import sys
import time


def seconds_to_import(*modules: str) -> float:
    start = time.perf_counter()
    for module in modules:
        importlib.import_module(module)
    return time.perf_counter() - start


def seconds_to_answer(file: str) -> float:
    import numpy as np
    import xarray as xr

    recording = xr.DataArray(np.load(file), dims=("time", "channel"))
    start = time.perf_counter()
    recording.breaks.detect()
    return time.perf_counter() - start


if __name__ == "__main__":
    base, own = seconds_to_import("xarray", "dask.array"), seconds_to_import("xbreaks")
    print(json.dumps([base, own, seconds_to_answer(sys.argv[1])]))
