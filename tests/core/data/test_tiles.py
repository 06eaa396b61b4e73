"""A recording of several tiles has the breaks and the models that it was made with."""

import numpy as np
import pytest
import xarray as xr
from support import switching

from xbreaks._core.data import moments, tiles

pytestmark = pytest.mark.usefixtures("small_tiles")
TRUTH = [7_000, 17_500]


def assert_found(data, truth, **options):
    result = data.breaks.detect(**options)
    assert result["n_breaks"] == len(truth), result["break_index"].values
    np.testing.assert_allclose(result["break_index"], truth, atol=10)
    return result


@pytest.mark.parametrize("offset", [0, 1, -1, 15, -40, 200, -1024])
def test_a_break_at_or_beside_the_edge_of_a_tile(offset):
    assert_found(switching([12_000 + offset], seed=abs(offset)), [12_000 + offset])


@pytest.mark.parametrize("start", [5_000, 7_850, 8_000, 7_700])
def test_a_burst_of_a_few_hundred_samples(start):
    assert_found(switching([start, start + 300], seed=start), [start, start + 300])


def test_a_calm_recording_has_no_break_at_the_edges():
    assert_found(switching([]), [])


@pytest.mark.parametrize(
    "gap",
    [
        np.s_[9_000:9_500],
        np.s_[11_990:12_010],
        np.s_[7_500:16_500],  # whole tiles, but for their overlap
        np.s_[7_999:16_001],
        np.s_[8_001:15_999],  # tiles that keep one sample
        np.s_[:5_500],
        np.s_[18_500:],
        np.s_[::7],
        np.s_[::11, 1],
        np.s_[8_000:14_000, 1],
        np.s_[9_000:, 0],
    ],
    ids=str,
)
def test_gaps(gap):
    data = switching(TRUTH)
    data[gap] = np.nan
    assert_found(data, TRUTH)


def test_spikes_and_a_dead_channel():
    data = switching(TRUTH, n_channels=4)
    data[:, 2] = 5.0
    data[[2_000, 3_999, 8_000, 12_001, 21_024], 0] += 80
    assert assert_found(data, TRUTH)["channel_used"].values.tolist() == [True, True, False, True]


@pytest.mark.parametrize("period", [10, 37.3, 365.25])
def test_a_cycle(period):
    data = switching(TRUTH)
    data += 3 * np.sin(2 * np.pi * np.arange(len(data))[:, None] / period + np.arange(3))
    assert_found(data, TRUTH)


@pytest.mark.parametrize(
    "options", [{"lags": "auto"}, {"lags": 3}, {"changes": "dynamics"}, {"n_breaks": 2}], ids=str
)
def test_options(options):
    assert_found(switching(TRUTH), TRUTH, **options)


def test_the_models_are_those_of_one_tile(monkeypatch):
    data = switching(TRUTH) * [1, 10, 0.1] + [0, 1e3, -5]
    data[9_000:9_100] = data[::50] = np.nan
    tiled = data.breaks.fit(TRUTH)
    monkeypatch.setattr(tiles, "_MAX_TILE", len(data))
    names = ["coefficients", "intercept", "noise_covariance"]
    xr.testing.assert_allclose(tiled[names], data.breaks.fit(TRUTH)[names], rtol=1e-8)


def test_moments_with_missing_values_add_up_in_any_portions(monkeypatch):
    data = switching(TRUTH)
    data[::50, 1] = data[3::70, 2] = np.nan
    at_once = data.breaks.fit(TRUTH)
    monkeypatch.setattr(moments, "_MAX_HELD_BYTES", 0)
    monkeypatch.setattr(moments, "_MIN_TILES", 2)
    xr.testing.assert_allclose(data.breaks.fit(TRUTH), at_once, rtol=1e-8)
    truth = np.multiply.outer([0.7, -0.7, 0.7], np.eye(3))
    np.testing.assert_allclose(at_once["coefficients"][:, 0], truth, atol=0.04)
