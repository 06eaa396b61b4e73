"""How ``monitor_0.2.0.pickle`` was made, with release 0.2.0. Never make it again."""

import pickle
from pathlib import Path

import numpy as np
import xarray as xr

import xbreaks

SEEN = 600


def stream() -> xr.DataArray:
    """Three channels, of which one steps up at sample 800, and another at 1,600."""
    # A generator whose stream numpy promises never to change.
    values = np.random.RandomState(0).normal(size=(2000, 3))
    values[800:, 1] += 4
    values[1600:, 2] += 4
    return xr.DataArray(values, {"time": np.arange(2000) / 10, "channel": ["a", "b", "c"]})


if __name__ == "__main__":
    monitor = xbreaks.Monitor(stream()[:400])
    monitor.update(stream()[400:SEEN])
    Path(__file__).with_name("monitor_0.2.0.pickle").write_bytes(pickle.dumps(monitor))
