"""Results with known breaks, so that these tests do not depend on what the detector finds."""

import numpy as np
import pytest
import xarray as xr

import xbreaks


@pytest.fixture(scope="session")
def data():
    """Four channels at 10 Hz. a drives b until sample 150, and from there c drives d at lag 2."""
    coefficients = np.zeros((2, 2, 4, 4))
    coefficients[:, 0] = 0.4 * np.eye(4)
    coefficients[0, 0, 1, 0] = 1.5
    coefficients[1, 1, 3, 2] = -1.5
    sim = xbreaks.simulate(coefficients=coefficients, n_samples=300, intercept=[1, 0, -2, 0])
    return xr.DataArray(
        sim["data"].values,
        coords={"time": ("time", np.arange(300) / 10, {"units": "s"}), "channel": list("abcd")},
        name="eeg",
        attrs={"long_name": "potential", "units": "mV"},
    ).assign_coords(channel=np.array(list("abcd"), dtype=object))


@pytest.fixture(scope="session")
def result(data):
    return data.breaks.fit([150], lags=2)


@pytest.fixture(scope="session")
def study(data):
    """A whole recording, one padded at both ends that has no break, and an empty one."""
    short = data.where((data["time"] >= 1) & (data["time"] < 14))
    subjects = xr.Variable("subject", np.array(["whole", "short", "empty"], dtype=object))
    return xr.concat([data, short, data * np.nan], subjects)


@pytest.fixture(scope="session")
def study_breaks(study):
    return xr.DataArray(
        [[150], [-1], [-1]], {"subject": study["subject"]}, ("subject", "breakpoint")
    )


@pytest.fixture(scope="session")
def study_result(study, study_breaks):
    return study.breaks.fit(study_breaks, lags=2)
