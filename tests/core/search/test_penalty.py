"""The penalty for a break, against the gains of Gaussian noise."""

import numpy as np
import pytest
from scipy.stats import chi2

from xbreaks._core.search.penalty import MAX_PENALTY_RATIO, break_penalty, min_penalty


def penalty_of(gains, n_parameters, n_samples):
    return break_penalty(
        gains, np.zeros(len(gains), int), np.array([n_parameters]), n_samples, 5
    ).item()


@pytest.mark.parametrize("n_parameters", [2, 30, 1000])
def test_gaussian_noise_seldom_pays_the_least_penalty(n_parameters):
    gain = min_penalty(n_parameters, 500) + n_parameters
    assert 500 * chi2.sf(gain, n_parameters) < 0.02


@pytest.mark.parametrize("count", [0, 1, 20, 300])
def test_more_breaks_do_not_raise_the_penalty(count):
    least = min_penalty(30, 10_000)
    gains = np.concatenate([np.full(count, 3 * least), np.linspace(0.1 * least, -3, 2000)])
    assert penalty_of(gains, 30, 10_000) == least


def test_many_near_misses_raise_the_penalty_up_to_a_limit():
    def ratio(n_samples):
        least = min_penalty(10, n_samples)
        return penalty_of(least * np.linspace(2, 0, 100), 10, n_samples) / least

    assert ratio(100_000) == pytest.approx(MAX_PENALTY_RATIO)
    assert 1 < ratio(500) < MAX_PENALTY_RATIO / 2


def test_the_penalty_never_jumps():
    gains = 1 / np.arange(1, 300) ** 1.5
    penalties = [penalty_of(top * gains, 10, 10_000) for top in np.geomspace(5, 1e5, 4000)]
    assert max(penalties) > 4 * min(penalties)
    assert np.abs(np.diff(np.log(penalties))).max() < 0.03
