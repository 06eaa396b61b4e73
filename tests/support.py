"""Small recordings whose breaks nobody could miss, and checks that several test files share."""

import json

import numpy as np
import xarray as xr
from scipy.signal import lfilter


def series(breaks=(60,), n_samples=120, n_channels=2, seed=0):
    """White noise (time, channel) whose level jumps by 20 deviations at each break."""
    values = np.random.default_rng(seed).normal(size=(n_samples, n_channels))
    segment = np.searchsorted(breaks, np.arange(n_samples), side="right")
    return values + 20.0 * (segment % 2)[:, None]


def recording(breaks=(60,), time=None, **shape):
    values = series(breaks, **shape)
    coords = {"channel": [f"c{number}" for number in range(values.shape[1])]}
    if time is not None:
        coords["time"] = time
    return xr.DataArray(values, dims=("time", "channel"), coords=coords, name="signal")


def switching(breaks, n_samples=24_000, n_channels=3, seed=0):
    """A recording whose channels' memory changes sign at each break."""
    shocks = np.random.default_rng(seed).normal(size=(n_samples, n_channels))
    state, parts = np.zeros((1, n_channels)), []
    for number, part in enumerate(np.split(shocks, breaks)):
        memory = 0.7 * (-1) ** number
        parts.append(lfilter([1], [1, -memory], part, axis=0, zi=memory * state)[0])
        state = parts[-1][-1:]
    return xr.DataArray(np.vstack(parts), dims=("time", "channel"), name="signal")


def study(breaks=((60,), (), (40, 80)), time=None):
    """A batch (subject, time, channel) with the given breaks for each subject."""
    parts = [recording(one, time, seed=seed) for seed, one in enumerate(breaks)]
    names = [f"s{number}" for number in range(len(parts))]
    return xr.concat(parts, "subject").assign_coords(subject=names)


def pixel(at=90, seed=0):
    """Two bands at uneven dates, with gaps, a trend, a yearly season, and a step `at` a sample."""
    rng = np.random.default_rng(seed)
    days = rng.integers(5, 40, 160).cumsum()
    curve = days / 2000 + np.sin(2 * np.pi * days / 365.2425) + 3 * (np.arange(160) >= at)
    values = curve[:, None] * [1, -2] + 0.1 * rng.normal(size=(160, 2))
    values[[5, 6, 40, 120]] = values[60, 0] = np.nan
    time = np.datetime64("2001-01-01", "ns") + days.astype("m8[D]")
    return xr.DataArray(values, {"time": time, "channel": ["red", "nir"]}, name="band")


def options_of(result):
    return json.loads(result.attrs["xbreaks_options"])


def status_of(result):
    """The meaning of each recording's status, by the file's own CF attributes."""
    status = result["status"]
    values, meanings = status.attrs["flag_values"], status.attrs["flag_meanings"].split()
    return np.vectorize(dict(zip(values, meanings, strict=True)).get)(status.values).tolist()


def assert_same_but_for_padding(padded, tight):
    """`padded` starts with `tight` along every dimension, and beyond that holds only padding."""
    padded = padded.compute()
    corner = {dim: slice(size) for dim, size in tight.sizes.items()}
    xr.testing.assert_equal(padded.isel(corner), tight)
    for name, variable in padded.data_vars.items():
        for dim in variable.dims:
            rest = variable.isel({dim: slice(tight.sizes[dim], None)})
            if rest.size and rest.dtype != object:
                assert (rest == -1 if rest.dtype.kind == "i" else rest.isnull()).all(), name


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("something was computed")
