"""The comparator in the benchmarks does what its name says."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import kurtosis
from statsmodels.regression.linear_model import yule_walker

SBS = runpy.run_path(str(Path(__file__).parent.parent / "benchmarks" / "sbs_mvts.py"))


def autoregression(coefficients, n_samples, rng):
    """A centred series with Laplace innovations."""
    series = lfilter([1], [1, *-np.array(coefficients)], rng.laplace(size=100 + n_samples))[100:]
    return series - series.mean()


def test_the_cusum_is_the_weighted_difference_of_means():
    series = np.random.default_rng(0).chisquare(1, (30, 2))
    expected = [
        np.sqrt(b * (30 - b) / 30) * abs(series[:b].mean(0) - series[b:].mean(0))
        for b in range(1, 30)
    ]
    np.testing.assert_allclose(SBS["cusums"](series), expected)


def test_a_periodogram_is_divided_by_its_mean_before_the_root():
    series = np.array([[0.0], [1.0], [-6.0]])  # steps of 1 and -7, whose mean square is 25
    np.testing.assert_allclose(SBS["root_periodograms"](series), [[1 / 5], [7 / 5]])


def test_a_pair_takes_its_sign_from_the_values_and_not_their_steps():
    slow, fast = np.repeat([3.0, -3.0], 50), np.tile([1.0, -1.0], 50)
    values = np.column_stack([slow + fast, slow - fast])  # the steps correlate negatively
    np.testing.assert_allclose(SBS["channels_and_pairs"](values)[:, 2], 2 * fast)
    np.testing.assert_allclose(SBS["channels_and_pairs"](values * [1, -1])[:, 2], 2 * fast)


@pytest.mark.parametrize("coefficients", [[], [0.7], [0.5, -0.6], [0.3, 0, 0, 0.5]])
def test_the_autoregression_is_that_of_statsmodels_with_the_least_aic(coefficients):
    series = autoregression(coefficients, 300, np.random.default_rng(0))
    fits = [([], series.std())]
    for order in range(1, 25):
        fit = yule_walker(series, order, method="mle", result_object=True)
        fits.append((fit.rho, fit.sigma))
    expected, _ = min(fits, key=lambda fit: 300 * np.log(fit[1] ** 2) + 2 * len(fit[0]))
    assert len(expected) >= len(coefficients)
    np.testing.assert_allclose(SBS["yule_walker"](series), expected)


def test_the_bootstrap_keeps_the_memory_and_the_tails():
    rng = np.random.default_rng(0)
    draws = SBS["sieve_bootstrap"](autoregression([0.5, -0.6], 5000, rng), rng)
    innovations = draws[2:] - 0.5 * draws[1:-1] + 0.6 * draws[:-2]
    assert innovations.var() == pytest.approx(2, rel=0.1)  # Laplace's variance and kurtosis
    assert kurtosis(innovations, axis=None) == pytest.approx(3, abs=1)


@pytest.mark.parametrize("coefficients", [[], [0.5, -0.6]])
def test_the_threshold_is_near_the_true_quantile(coefficients):
    rng = np.random.default_rng(0)
    series = np.column_stack([autoregression(coefficients, 300, rng) for _ in range(4000)])
    trim = SBS["trimming"](300)
    largest = SBS["cusums"](SBS["root_periodograms"](series))[trim:-trim].max(axis=0)
    thresholds = [SBS["bootstrap_threshold"](one, rng) for one in series.T[:50]]
    assert np.mean(thresholds) == pytest.approx(np.quantile(largest, 1 - SBS["LEVEL"]), rel=0.08)


@pytest.mark.parametrize("change", ["variance", "correlation"])
def test_it_finds_both_ends_of_a_change_and_none_without(change):
    values = np.random.default_rng(0).normal(size=(600, 4))
    assert len(SBS["sbs_mvts"](values)) == 0
    if change == "variance":
        values[200:400, :2] *= 4
    else:
        values[200:400, 1] = 0.99 * values[200:400, 0] + 0.14 * values[200:400, 1]
    np.testing.assert_allclose(SBS["sbs_mvts"](values), [200, 400], atol=15)
