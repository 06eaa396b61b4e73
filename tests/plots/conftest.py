"""Results with known breaks, so that these tests do not depend on what the detector finds."""

import numpy as np
import pytest
import xarray as xr

import xbreaks


@pytest.fixture(scope="session")
def data():
    """Four channels at 10 Hz. a drives b until 15 s, and from there c drives d at lag 2."""
    coefficients = np.tile([0.4 * np.eye(4), np.zeros((4, 4))], (2, 1, 1, 1))
    coefficients[0, 0, 1, 0], coefficients[1, 1, 3, 2] = 1.5, -1.5
    values = xbreaks.simulate(coefficients=coefficients, n_samples=300)["data"].values
    coords = {"time": ("time", np.arange(300) / 10, {"units": "s"}), "channel": list("abcd")}
    return xr.DataArray(values, coords, attrs={"long_name": "potential", "units": "mV"})


@pytest.fixture(scope="session")
def result(data):
    return data.breaks.fit([150], lags=2)


@pytest.fixture(scope="session")
def five(data):
    """A result with five segments of 6 s."""
    return data.breaks.fit([60, 120, 180, 240])


@pytest.fixture(scope="session")
def noise():
    """Makes the result, with no break, of white noise whose channels have these coordinates."""

    def fit(lags=1, **coords):
        shape = [200, *map(len, coords.values())]
        values = np.random.default_rng(0).normal(size=shape)
        data = xr.DataArray(values, coords, ("time", *coords))
        return data.breaks.fit([], lags=lags, channel_dim=list(coords))

    return fit
