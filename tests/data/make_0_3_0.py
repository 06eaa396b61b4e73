"""How ``made_by_0.3.0.tar.xz`` was made, with release 0.3.0. Never make it again."""

import contextlib
import pickle
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd
import xarray as xr
import zarr

import xbreaks

ARCHIVE = Path(__file__).with_name("made_by_0.3.0.tar.xz")

# The kind of stream, the samples seen before pickling, and the options. At 802, the evidence for
# the step at 800 is rising, so the next alarm depends on the state that was pickled.
MONITORS = {
    "default": ("plain", 802, {}),
    "learning": ("plain", 900, {"lags": "auto"}),
    "fixed": ("plain", 802, {"relearn": False}),
    "departed": ("plain", 900, {"relearn": False, "lags": 2}),
    "cycle": ("cycle", 802, {}),
    "walk": ("walk", 802, {}),
}


def stream(kind: str) -> xr.DataArray:
    """Three channels, of which one is raised from 800 to 1,200, and another from 1,700 on."""
    # A generator whose stream numpy promises never to change.
    values = np.random.RandomState(0).normal(size=(2000, 3))
    values[800:1200, 1] += 3
    values[1700:, 2] += 3
    if kind == "cycle":
        values += 5 * np.sin(2 * np.pi * np.arange(2000) / 24)[:, None]
    if kind == "walk":
        values[:, 0] = values[:, 0].cumsum()
    time = pd.date_range("2020-01-01", periods=2000, freq="h")
    return xr.DataArray(values, {"time": time, "channel": ["a", "b", "c"]})


def calls() -> dict[str, tuple[xr.DataArray, dict]]:
    """The data and the options of each result. All but the failed subject break at 40 and 80."""
    values = np.random.RandomState(1).normal(size=(4, 120, 2))
    values[:, 40:80] += 20
    values[3] = np.nan
    time = pd.date_range("2020-01-01", periods=120, freq="D")
    study = xr.DataArray(values, {"subject": list("pqrs"), "time": time, "channel": ["Fz", "Cz"]})
    driver = xr.DataArray(np.random.RandomState(2).normal(size=120), {"time": time}, name="load")
    zoned = study[0].assign_coords(time=time.tz_localize("Asia/Tokyo"))
    return {
        "single": (zoned, {"structure": "low_rank", "diagnostics": True}),
        "batch": (study, {"lags": 2}),
        "drivers": (study[0] + 3 * driver, {"exog": driver}),
        "shared": (study, {"share": "subject"}),
    }


class FillingDisk(zarr.storage.LocalStore):
    """Has no room for the third status, so that one recording is left half written."""

    async def set(self, key, value):
        if key.startswith("status/c/") and len(list(self.root.glob("status/c/*"))) == 2:
            raise OSError("No space left on device")
        await super().set(key, value)


def write_files() -> None:
    for name, (data, options) in calls().items():
        result = data.breaks.detect(**options)
        result.to_netcdf(f"{name}.nc")
        result.to_zarr(f"{name}.zarr")
        np.save(f"{name}_residuals.npy", result.breaks.residuals(data, exog=options.get("exog")))

    with (
        mock.patch("xbreaks._execution.groups.LONGEST_SECONDS", 0.0),  # a group for each recording
        dask.config.set(scheduler="synchronous"),
        contextlib.suppress(OSError),
    ):
        xbreaks.detect_to_store(calls()["batch"][0], FillingDisk("unfinished.zarr"), max_breaks=3)

    for name, (kind, seen, options) in MONITORS.items():
        data = stream(kind)
        monitor = xbreaks.Monitor(data[:400], **options)
        monitor.update(data[400:seen])
        Path(f"{name}.pickle").write_bytes(pickle.dumps(monitor))
        monitor.update(data[seen:]).to_csv(f"{name}_alarms.csv", index=False)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_files()
        shutil.make_archive(str(ARCHIVE).removesuffix(".tar.xz"), "xztar")
