"""The default's weights for outliers and volatility."""

import numpy as np
from scipy.signal import lfilter

from xbreaks._core.costs.equations import (
    STORED,
)
from xbreaks._core.var.adaptive.weights import Volatility, outlier_weights


def test_volatility_is_damped_where_it_clusters_and_not_at_a_lasting_change():
    rng = np.random.default_rng(0)
    noise, weights = rng.standard_normal((3, 3000)), np.ones((2, 3, 3000), STORED)
    clustered = noise * np.exp(lfilter([0.15], [1, -0.95], rng.standard_normal((3, 3000))))
    stepped = noise * np.repeat([1, 1.5], 1500)
    power = Volatility.of(np.array([clustered, stepped]), weights, np.full((2, 3), 1e-9), 1).power
    assert power[0] > 0.1
    assert power[1] == 0


def test_an_outlier_is_set_aside_but_not_the_start_of_a_loud_stretch():
    errors = np.resize([1.0, -1.0], (1, 200)) * np.where(np.arange(200) < 120, 1, 30)
    errors[0, 50] = 30
    known = np.arange(200)[None] != 10
    weights = outlier_weights(errors, known, np.array([1e-9]))[0]
    assert np.flatnonzero(weights < 1).tolist() == [10, 50]
    assert weights[[10, 50]].max() < 0.01
