"""Data on which the usual tests mislead, and the warnings of it."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import butter, filtfilt, firwin, iirnotch, lfilter


def labelled(values):
    return xr.DataArray(values, dims=("time", "channel"))


def p_values(values, lags=1):
    data = labelled(values)
    return data.breaks.fit([], lags=lags).breaks.test_links(data)["p_value"].values[0]


def noise(n_samples=3000, n_channels=3):
    return np.random.default_rng(0).normal(size=(n_samples, n_channels))


@pytest.mark.parametrize("lags", [1, 3])
@pytest.mark.parametrize(
    "size",
    [lambda rng, n: 1, lambda rng, n: rng.exponential(5, n), lambda rng, n: rng.normal(size=n)],
    ids=["events", "rain", "either sign"],
)
def test_channels_that_are_mostly_zero_get_no_false_links(size, lags):
    rng = np.random.default_rng(0)
    found = p_values((rng.random((800, 12)) < 0.04) * size(rng, (800, 12)), lags)
    assert (found < 0.05).mean() < 0.07
    assert np.isnan(found).mean() < 0.2


def test_a_real_link_of_rare_events_is_found():
    rng = np.random.default_rng(0)
    values = 1.0 * (rng.random((1000, 3)) < 0.03)
    values[1:, 1] += values[:-1, 0] * (rng.random(999) < 0.6)
    assert np.argwhere(p_values(values) < 0.01).tolist() == [[1, 0]]


@pytest.mark.parametrize("lags", [1, 12])
@pytest.mark.parametrize(
    "taps",
    [(firwin(33, 0.9), 1), butter(4, 0.3), butter(6, 0.3, "high")],
    ids=["40 Hz of 100", "low-pass", "high-pass"],
)
def test_filtered_data_are_recognised_whatever_the_lags(taps, lags):
    with pytest.warns(UserWarning, match="band-limited in segment 0: a filter") as caught:
        p_values(1e-6 * filtfilt(*taps, noise(), axis=0), lags)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "values",
    [
        lfilter([1], [1, -2 * 0.98 * np.cos(0.6), 0.98**2], noise(), axis=0),
        filtfilt(*iirnotch(0.4, 60), noise(), axis=0),
        filtfilt(*butter(2, 0.004, "high"), noise(), axis=0),
    ],
    ids=["sharp rhythm", "notch", "against drift"],
)
def test_other_spectra_are_not(values):
    assert np.isfinite(p_values(values, lags=2)).all()


def test_warnings_name_their_segments_and_recordings():
    values = noise(1200, 2)
    for part in (slice(300, 600), slice(900, 1200)):
        values[part] = lfilter([1], [1, -1.2, 0.8], values[part], axis=0)
    data, breaks = labelled(values), [300, 600, 900]
    result = data.breaks.fit(breaks)
    for test in (result.breaks.test_links, result.breaks.test_changes):
        with pytest.warns(UserWarning, match="autocorrelated in segments 1 and 3,"):
            test(data)
    with pytest.warns(UserWarning, match="autocorrelated in segment [13],") as caught:
        result.breaks.test_links(data.chunk()).compute()
    assert len(caught) == 2

    study = xr.concat([labelled(noise(1200, 2)), data, data], "subject")
    study = study.assign_coords(subject=["calm", "b", "c"])
    results = study.breaks.fit(breaks)
    with pytest.warns(UserWarning, match="segments 1 and 3 of subject=b,"):
        results.breaks.test_links(study[:2])
    with pytest.warns(UserWarning, match=r"in 2 of the 3 recordings \(the first is subject=b\)"):
        results.breaks.test_links(study)

    result["coefficients"][2] = 2 * np.eye(2)
    for call in (result.breaks.spectrum, lambda: result.breaks.plot_spectrum([2])):
        with pytest.warns(UserWarning, match="unstable in segment 2:"):
            call()
