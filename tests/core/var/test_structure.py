"""`structure=`, as a user meets it."""

import numpy as np
import pytest
import xarray as xr
from support import assert_same_but_for_padding, options_of, recording, study

import xbreaks
from xbreaks import metrics

STRUCTURES = ["by_source", "by_target", "by_pair", "low_rank"]


def links(model):
    return model["coefficients"] - model.get("low_rank_coefficients", 0)


def ranks(result):
    parts = result["low_rank_coefficients"].values
    return [np.linalg.matrix_rank(np.hstack(list(one)), 1e-8) for one in parts]


@pytest.mark.parametrize("missing", [0, 0.02])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_true_structure_is_found_and_beats_single_links(structure, missing):
    truth = xbreaks.simulate(structure)
    data = truth["data"].where(np.random.default_rng(0).random(truth["data"].shape) >= missing)
    result, sparse = (
        data.breaks.fit([1000], lags=truth.sizes["lag"], structure=one)
        for one in (structure, "sparse")
    )
    error, plain = (
        metrics.relative_error(truth["coefficients"], one["coefficients"])
        for one in (result, sparse)
    )
    assert error < 0.7 * plain
    assert metrics.true_positive_rate(links(truth), links(result)) > 0.9
    assert metrics.false_positive_rate(links(truth), links(result)) < 0.04
    noise = np.diagonal(result["noise_covariance"], axis1=1, axis2=2)
    assert noise.mean() == pytest.approx(0.01, rel=0.03)
    assert ("low_rank_coefficients" in result) == (structure == "low_rank")
    assert structure != "low_rank" or ranks(result) == [2, 2]


@pytest.mark.parametrize("structure", STRUCTURES)
def test_own_lags_and_correlated_noise_make_no_hub_and_no_factor(structure):
    model = {"coefficients": 0.5 * np.eye(12), "noise_covariance": 0.2 * np.eye(12) + 0.8}
    draws = [xbreaks.simulate(**model, n_samples=400, seed=seed)["data"] for seed in range(8)]
    found = xr.concat(draws, "draw").breaks.fit([], structure=structure)["coefficients"] != 0
    assert found.values[..., np.eye(12, dtype=bool)].all()
    assert found.values[..., ~np.eye(12, dtype=bool)].mean() < 0.04


def test_own_lags_do_not_lower_the_bar_for_hubs():
    draws = (xbreaks.simulate(coefficients=own * np.eye(12), n_samples=400) for own in (0, 0.5))
    white, persistent = (one["data"].breaks.fit([], structure="by_source") for one in draws)
    assert persistent["rho"] == white["rho"]


@pytest.mark.parametrize("structure", STRUCTURES)
def test_units_do_not_matter_and_the_recorded_rho_repeats_the_fit(structure):
    data = xbreaks.simulate(structure, n_samples=1200)["data"]
    result = data.breaks.fit([600], structure=structure)
    units = np.geomspace(1e-4, 1e4, 20)
    tuning = xbreaks.Tuning(rho=result["rho"].item())
    again = ((data + 3) * units).breaks.fit([600], structure=structure, tuning=tuning)
    for name in {"coefficients", "low_rank_coefficients"} & set(result):
        np.testing.assert_allclose(again[name] / units[:, None] * units, result[name], atol=1e-6)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_with_no_test_to_pass_the_fit_is_least_squares(structure):
    values = xbreaks.simulate(coefficients=0.5 * np.eye(3, k=1), n_samples=100)["data"]
    result = values.breaks.fit([], structure=structure, method="paper", tuning={"rho": 0})
    expected = np.linalg.lstsq(np.c_[np.ones(99), values[:-1]], values.values[1:])[0]
    np.testing.assert_allclose(result["coefficients"][0, 0], expected[1:].T, atol=1e-7)
    np.testing.assert_allclose(result["intercept"][0], expected[0], atol=1e-7)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_flat_copied_and_absent_channels_and_tiny_segments_give_finite_models(structure):
    data = xbreaks.simulate(coefficients=0.7 * np.eye(6), n_samples=300)["data"]
    data[:, 1], data[:, 2], data[:150, 3], data[150:, 4] = data[:, 0].values, 1, 2, np.nan
    result = data.breaks.fit([1, 4, 12, 150], lags=2, structure=structure)
    for name in ("coefficients", "intercept", "noise_covariance"):
        assert np.isfinite(result[name]).all()
    found = result["coefficients"]
    assert not found.sel(target=2).any()
    assert not found.sel(segment=3, source=3).any()
    assert not found.sel(segment=4, target=4).any()
    assert found.sel(segment=4, lag=1, target=5, source=5) == pytest.approx(0.7, abs=0.2)


@pytest.mark.parametrize("structure", ["by_source", "low_rank"])
def test_stages_batches_lazy_results_and_stores_agree(structure, tmp_path):
    data = study()
    data[1] = np.nan
    eager = data.breaks.detect(structure=structure)
    assert options_of(eager)["structure"] == structure
    xr.testing.assert_equal(eager["break_index"], data.breaks.detect()["break_index"])
    screened = data.breaks.screen(data.breaks.candidates(structure=structure))
    xr.testing.assert_identical(data.breaks.fit(screened), eager)
    assert_same_but_for_padding(data.chunk().breaks.detect(structure=structure), eager)
    stored = xbreaks.detect_to_store(data, tmp_path / "store", structure=structure)
    assert_same_but_for_padding(stored, eager)
    with pytest.raises(ValueError, match="begun with structure="):
        xbreaks.detect_to_store(data, tmp_path / "store")


def test_a_low_rank_fit_that_gives_up_says_so(monkeypatch):
    monkeypatch.setattr("xbreaks._core.var.structures._MAX_ROUNDS", 1)
    with pytest.warns(RuntimeWarning, match="iteration limit"):
        recording().breaks.fit([], structure="low_rank")
