"""Write the stored results that guard format 1: ``python tests/data/make_format_1.py``.

The files stand for what users have on disk, so they stay as they are. This script records how
they were made, and is the model for the files of a later format.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xbreaks


def study() -> xr.DataArray:
    """Three subjects: one with two breaks, one with none, and one whose recording failed."""
    # A generator whose stream numpy promises never to change.
    values = np.random.RandomState(0).normal(size=(3, 120, 2))
    values[0, 40:80] += 20
    values[2] = np.nan
    time = pd.date_range("2020-01-01", periods=120, freq="s")
    coords = {"subject": ["two", "none", "failed"], "time": time, "channel": ["Fz", "Cz"]}
    return xr.DataArray(values, coords)


def main() -> None:
    folder, data = Path(__file__).parent, study()
    data[0].breaks.detect(diagnostics=True).to_netcdf(folder / "format_1_single.nc")
    data.breaks.detect().to_netcdf(folder / "format_1_batch.nc")
    with tempfile.TemporaryDirectory() as scratch:
        data[0].breaks.detect().to_zarr(Path(scratch, "single.zarr"))
        xbreaks.detect_to_store(data, Path(scratch, "batch.zarr"), max_breaks=3)
        shutil.make_archive(str(folder / "format_1_zarr"), "zip", scratch)


if __name__ == "__main__":
    main()
