"""Bootstrap draws, and the bands that follow from them."""

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR
from support import refuse_to_compute

import xbreaks

MODEL = [[[0.5, 0.1, 0.0], [0.3, 0.2, 0.1], [0.0, -0.2, 0.4]], 0.1 * np.eye(3)]


def simulated(n_samples=600, seed=0):
    sim = xbreaks.simulate(coefficients=[MODEL], n_samples=n_samples, seed=seed)
    return sim["data"] * [1, 100, 0.01] + [5, -300, 2]


def white(n_samples, n_channels, seed=0):
    values = np.random.default_rng(seed).normal(size=(n_samples, n_channels))
    return xr.DataArray(values, dims=("time", "channel"))


@pytest.fixture(scope="module")
def draws(result, data):
    return result.breaks.bootstrap(data, n_draws=60)


def test_draws_and_responses_agree_with_statsmodels():
    data = simulated()
    draws = data.breaks.fit([], lags=2).breaks.bootstrap(data, n_draws=600).isel(segment=[0])
    reference = VAR(data.values).fit(2)
    fit, spread = draws.isel(draw=0, segment=0), draws.isel(segment=0)
    np.testing.assert_allclose(fit["coefficients"], reference.coefs)
    np.testing.assert_allclose(fit["intercept"], reference.intercept)
    np.testing.assert_allclose(fit["noise_covariance"], reference.sigma_u)
    assert fit["spectral_radius"] == pytest.approx(1 / np.abs(reference.roots).min())
    np.testing.assert_allclose(spread["intercept"].std("draw"), reference.stderr[0], rtol=0.2)

    variances = np.diag(reference.sigma_u)
    of_noise = np.sqrt((reference.sigma_u**2 + np.outer(variances, variances)) / 600)
    np.testing.assert_allclose(spread["noise_covariance"].std("draw"), of_noise, rtol=0.2)
    responses = draws.breaks.impulse_response(4)["response"].isel(segment=0)
    np.testing.assert_allclose(responses.std("draw"), reference.irf(3).stderr(), rtol=0.25)


def test_the_spread_is_that_of_the_tests_when_the_variance_changes():
    data = white(3000, 2) * np.where(np.arange(3000) % 500 < 50, 6, 1)[:, None]
    result = data.breaks.fit([])
    spread = result.breaks.bootstrap(data, 500)["coefficients"].std("draw")
    np.testing.assert_allclose(spread, result.breaks.test_links(data)["standard_error"], rtol=0.15)
    assert (spread > 2 / np.sqrt(3000)).all()


def test_clustered_volatility_widens_the_band_of_the_noise():
    def variance_and_spread(seed):
        volatility = np.exp(lfilter([0.1], [1, -0.97], white(2000, 1, seed + 100), axis=0))
        data = white(2000, 2, seed) * volatility
        variance = data.breaks.fit([]).breaks.bootstrap(data, 60)["noise_covariance"][:, 0, 0, 0]
        return np.log(variance[0]), np.log(variance).std()

    variances, spreads = np.transpose([variance_and_spread(seed) for seed in range(20)])
    assert 0.65 < spreads.mean() / variances.std() < 1.4
    assert spreads.mean() > 3 * np.sqrt(2 / 2000)


def test_rare_events_get_no_band_that_excludes_an_absent_link():
    data = 1.0 * (white(500, 6) > 1.9)
    band = xbreaks.confidence_band(data.breaks.fit([]).breaks.bootstrap(data)["coefficients"])
    assert ((band["lower"] > 0) | (band["upper"] < 0)).mean() < 0.1


def test_the_band_holds_a_spillover_of_zero_where_plain_quantiles_cannot():
    held = []
    for seed in range(10):
        data = white(200, 4, seed)
        draws = data.breaks.fit([]).breaks.bootstrap(data, 100)
        share = draws.breaks.impulse_response(3)["variance_share"]
        spillover = share.where(share["target"] != share["source"]).sum(["target", "source"])
        band = xbreaks.confidence_band(spillover)
        held.append((band["lower"] <= 0 <= band["upper"]).item())
        assert spillover.min() > 0
    assert sum(held) >= 9


def test_a_seed_fixes_the_draws_however_they_are_grouped(result, data, draws):
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = result.breaks.bootstrap(data.chunk(time=70), n_draws=60)
        band = xbreaks.confidence_band(lazy["intercept"])
    assert len(lazy["coefficients"].chunksizes["draw"]) > 1
    xr.testing.assert_allclose(lazy.compute(), draws)
    xr.testing.assert_allclose(band.compute(), xbreaks.confidence_band(draws["intercept"]))
    xr.testing.assert_identical(result.breaks.bootstrap(data, 5), draws.isel(draw=slice(5)))
    other = result.breaks.bootstrap(data, 5, seed=1)["coefficients"]
    assert (other != draws["coefficients"][:5]).all(other.dims[1:]).values.tolist() == [0] + [1] * 4


def test_a_long_recording_is_read_in_parts(small_tiles):
    data = simulated(9000)
    result = data.breaks.fit([5000], lags=2)
    lazy = result.breaks.bootstrap(data.chunk(time=1000), 3)
    xr.testing.assert_allclose(lazy.compute(), result.breaks.bootstrap(data, 3))


def test_draws_are_an_ordinary_batch(result, data, draws, tmp_path):
    assert draws["coefficients"].dims == ("draw", *result["coefficients"].dims)
    assert (draws["break_index"] == 150).all()
    assert len(draws.breaks.summary()) == 60
    for method in (lambda r: r.breaks.residuals(data), lambda r: r.breaks.forecast(data, 3)):
        np.testing.assert_allclose(method(draws).sel(draw=7), method(draws.isel(draw=7)))
    draws.to_netcdf(tmp_path / "draws.nc")
    reopened = xr.load_dataset(tmp_path / "draws.nc")
    xr.testing.assert_equal(reopened.breaks.spectrum([1]), draws.breaks.spectrum([1]))


def test_channels_are_matched_by_name(result, data, draws):
    reordered = result.breaks.bootstrap(data[:, ::-1], 2).sortby(["target", "source"])
    xr.testing.assert_allclose(reordered.isel(draw=0), draws.isel(draw=0))


def test_a_batch_keeps_its_padding_and_gives_each_recording_other_draws(study_result, study, data):
    draws = study_result.breaks.bootstrap(study, 4)
    assert draws["status"].dims == ("draw", "subject")
    for name in ("coefficients", "intercept", "noise_covariance", "spectral_radius"):
        assert (draws[name].isnull() == study_result[name].isnull()).all()
    twins = data.expand_dims(subject=2)
    noise = twins.breaks.fit([150], lags=2).breaks.bootstrap(twins, 2)["noise_covariance"]
    assert (noise[0, 0] == noise[0, 1]).all()
    assert (noise[1, 0] != noise[1, 1]).all()


def test_drivers_get_draws_too():
    exog = xr.DataArray(np.random.default_rng(1).normal(3, 2, 600), dims="time", name="load")
    data = white(600, 2) + exog * xr.DataArray([1.0, 0.0], dims="channel")
    result = data.breaks.fit([], exog=exog, structure="low_rank")
    draws = result.breaks.bootstrap(data, 300, exog=exog).isel(segment=0)
    reference = VAR(data.values, exog=exog.values).fit(1)
    np.testing.assert_allclose(draws["intercept"][0], reference.params[0])
    np.testing.assert_allclose(draws["exog_coefficients"][0, :, 0], reference.params[1])
    spread = draws["exog_coefficients"].std("draw")[:, 0]
    np.testing.assert_allclose(spread, reference.stderr[1], rtol=0.2)
    assert "low_rank_coefficients" not in draws


def test_pooled_trials_keep_their_mean_level():
    trials = xr.concat([simulated(200, seed) + seed for seed in range(8)], "trial")
    result = trials.breaks.fit([], lags=2, pool="trial")
    fit = result.breaks.bootstrap(trials, 2).isel(draw=0, segment=0)
    np.testing.assert_allclose(fit["coefficients"], result.breaks.test_links(trials)["estimate"][0])
    level = np.linalg.solve(np.eye(3) - fit["coefficients"].sum("lag").values, fit["intercept"])
    np.testing.assert_allclose(level, trials.mean(["trial", "time"]), rtol=0.01)


def test_a_short_segment_gets_nan_and_is_named():
    data = white(300, 12)
    with pytest.warns(UserWarning, match="too few complete samples for a bootstrap in segment 1,"):
        draws = data.breaks.fit([140, 162]).breaks.bootstrap(data, 3)
    power = draws.breaks.spectrum([0.1])["power"]
    assert power.notnull().all(["draw", "frequency", "target"]).values.tolist() == [1, 0, 1]
    assert power.isel(segment=1).isnull().all()


def test_constant_and_missing_channels():
    data = white(400, 4)
    data[:, 3], data[:200, 2], data[210:, 1] = 7, 5, np.nan
    with pytest.warns(UserWarning, match="missing most of the time in segment 1,"):
        draws = data.breaks.fit([200]).breaks.bootstrap(data, 3)
    early, late = draws.isel(segment=0), draws.isel(segment=1)
    assert (early["intercept"][:, 2] == 5).all()
    assert not early["coefficients"][..., 2:].any()
    assert not early["noise_covariance"][:, 2:].any()
    assert late["intercept"].isnull().all("draw").values.tolist() == [0, 1, 0, 0]


def test_unstable_draws_stay_in_the_band():
    data = white(60, 2).cumsum("time")
    with pytest.warns(UserWarning, match="unit root in segment 0"):
        draws = data.breaks.fit([]).breaks.bootstrap(data)
    assert (draws["spectral_radius"] > 1).any()
    assert draws.breaks.impulse_response(3)["response"].notnull().all()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda r, d, _: r.breaks.bootstrap(d, 0), ValueError, "n_draws"),
        (lambda r, d, _: r.breaks.bootstrap(d, seed=-1), ValueError, "seed"),
        (lambda r, d, _: r.breaks.bootstrap(d[1:]), ValueError, "299 samples"),
        (lambda r, d, _: r.assign_coords(draw=1).breaks.bootstrap(d), ValueError, "Rename"),
        (lambda r, d, draws: draws.breaks.bootstrap(d), ValueError, "draws already"),
        (lambda r, d, draws: xbreaks.confidence_band(draws), TypeError, "one variable"),
        (lambda r, d, draws: xbreaks.confidence_band(draws["rho"][1:]), ValueError, "draw 0"),
        (lambda r, d, draws: xbreaks.confidence_band(draws["rho"], 95), ValueError, "such as 0.95"),
    ],
)
def test_bad_calls(result, data, draws, call, error, words):
    with pytest.raises(error, match=words):
        call(result, data, draws)
