"""Which samples the models are fitted to, and whether they agree with collinear data."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import solve_discrete_lyapunov
from scipy.signal import lfilter

from xbreaks._core.var import links


def labelled(values):
    return xr.DataArray(values, dims=("time", "channel"))


def scalp(seed, n_samples=1200, n_channels=16):
    """Rhythmic sources, each of which spreads smoothly over many electrodes."""
    rng = np.random.default_rng(seed)
    sources = [
        lfilter([1], [1, -1.94 * np.cos(angle), 0.97**2], rng.normal(size=n_samples))
        for angle in rng.uniform(0.1, 1.0, n_channels)
    ]
    distance = np.subtract.outer(np.arange(n_channels), np.arange(n_channels))
    return labelled(np.transpose(sources) @ np.exp(-((distance / 2.2) ** 2)))


def worst_variance_ratio(data):
    model = data.breaks.fit([], lags=2).isel(segment=0)
    if model["spectral_radius"] >= 1:
        return np.inf
    count = data.sizes["channel"]
    companion, noise = np.eye(2 * count, k=-count), np.zeros((2 * count, 2 * count))
    companion[:count] = np.hstack(list(model["coefficients"].values))
    noise[:count, :count] = model["noise_covariance"]
    ratio = solve_discrete_lyapunov(companion, noise).diagonal()[:count] / data.var("time").values
    return max(ratio.max(), 1 / ratio.min())


def without_joint_links(monkeypatch):
    monkeypatch.setattr(links, "with_joint_links", lambda segments, slopes, *_: slopes)


def test_the_model_of_collinear_channels_has_their_variances(monkeypatch):
    recordings = [scalp(seed) for seed in range(4)]
    recordings[2][::97, 3] = np.nan
    recordings[3] -= recordings[3].mean("channel")
    assert max(map(worst_variance_ratio, recordings)) < 1.5
    without_joint_links(monkeypatch)
    assert np.median(list(map(worst_variance_ratio, recordings))) > 2


@pytest.mark.parametrize(("memory", "shared"), [(0.7, 0), (0.7, 3), (1.003, 0)])
def test_a_sparse_truth_gets_no_more_links(monkeypatch, memory, shared):
    shocks = np.random.default_rng(0).normal(size=(600, 9))
    data = labelled(lfilter([1], [1, -memory], shocks[:, 1:] + shared * shocks[:, :1], axis=0))
    found = data.breaks.fit([])["coefficients"]
    without_joint_links(monkeypatch)
    xr.testing.assert_equal(found, data.breaks.fit([])["coefficients"])


def kept(result):
    return (result["fit_stop"] - result["fit_start"]) / (
        result["segment_stop"] - result["segment_start"]
    )


def test_only_breaks_that_a_search_found_are_trimmed():
    data = labelled(np.random.default_rng(0).normal(size=(1000, 4)))
    given = data.breaks.fit([500])
    study = data.expand_dims(subject=2).breaks.fit([500], share="subject")
    for result in (given, data.breaks.fit(at=500), data.breaks.fit(given, lags=2), study):
        assert (kept(result) == 1).all()
        assert (result["radius"] == 0).all()
    assert data.breaks.fit([500], tuning={"radius": 200})["fit_stop"][0] == 300
    assert (kept(data.breaks.fit([500], method="paper")) < 1).all()

    found = data.breaks.detect(n_breaks=1, min_size=100)
    assert 0.74 < kept(found).min() < 1
    xr.testing.assert_equal(kept(data.breaks.fit(found)), kept(found))
