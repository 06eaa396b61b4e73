"""`states` and `classify` on a regression's result, against known states and SciPy's Ward."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.cluster.hierarchy import cut_tree, ward
from scipy.signal import lfilter

from xbreaks import Regression

ORDER, BREAKS = [0, 1, 0, 2, 1], [100, 200, 300, 400]
STATE, STEP = np.repeat(ORDER, 100), np.arange(500)
LEVEL, SEASONAL = Regression(), Regression(trend=True, season="24D", harmonics=1)


def noisy(signal, seed=0, rho=0.0, start="2020"):
    """The signal is in the first of two channels."""
    noise = np.random.default_rng(seed).normal(size=(len(signal), 2))
    values = lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=0) + np.outer(signal, [1, 0])
    coords = {"time": pd.date_range(start, periods=len(signal)), "channel": ["a", "b"]}
    return xr.DataArray(values, coords)


def phased(step, state):
    return 3 * np.sin(2 * np.pi * (step / 24 + state / 3))


@pytest.mark.parametrize(
    ("signal", "model"),
    [
        (3.0 * STATE, LEVEL),
        (3.0 * STATE, Regression(robust=False)),
        (3.0 * STATE + STEP / 20, Regression(trend=True, fixed="trend")),
        ((STATE - 1) * (STEP % 100 - 49.5) / 5, Regression(trend=True)),
        (phased(STEP, STATE), SEASONAL),
    ],
)
def test_levels_slopes_and_seasons_tell_states_apart(signal, model):
    data = noisy(signal)
    result = data.breaks.fit(BREAKS, model=model)
    states = result.breaks.states(data)
    assert states.values.tolist() == ORDER
    assert (result.breaks.classify(data, states) == STATE).mean() > 0.96


def test_drivers_tell_states_apart_in_any_order():
    exog = noisy(0 * STEP, seed=1).rename(channel="driver")
    data = noisy(2 * STATE * exog.values[:, 0])
    result, exog = data.breaks.fit(BREAKS, model=LEVEL, exog=exog), exog[:, ::-1]
    assert result.breaks.states(data, exog=exog).values.tolist() == ORDER
    assert (result.breaks.classify(data, ORDER, exog=exog) == STATE).mean() > 0.96


def test_a_change_in_the_difference_of_two_close_channels_is_seen():
    data = noisy(4.0 * STATE) + 50 * noisy(0 * STEP, seed=1).values[:, :1]
    result = data.breaks.fit(BREAKS, model=LEVEL)
    assert result.breaks.states(data, 3).values.tolist() == ORDER
    assert (result.breaks.classify(data, ORDER) == STATE).mean() > 0.9


def test_memory_and_outliers_make_no_states_and_no_switches():
    data = noisy(4.0 * STATE, rho=0.8)
    data[25::50, 0] += 8
    result = data.breaks.fit(BREAKS, model=LEVEL)
    assert result.breaks.states(data).values.tolist() == ORDER
    assert np.count_nonzero(np.diff(result.breaks.classify(data, ORDER))) == 4


def test_a_given_count_of_clear_states_is_that_of_wards_method():
    levels = 1000 * np.random.default_rng(0).random(12)
    data = noisy(levels.repeat(20))[:, :1]
    result = data.breaks.fit(np.arange(20, 240, 20), model=Regression(robust=False))
    expected = cut_tree(ward(data.values.reshape(12, 20).mean(axis=1, keepdims=True)), 4)
    assert result.breaks.states(data, 4).values.tolist() == expected.ravel().tolist()


def test_a_thousand_segments_fall_into_their_few_states():
    order = np.arange(1000) % 3
    data = noisy(5.0 * order.repeat(12))
    result = data.breaks.fit(np.arange(12, 12_000, 12), model=LEVEL)
    np.testing.assert_array_equal(result.breaks.states(data), order)


def test_another_recording_is_labelled_at_its_own_dates():
    model = Regression(season="24D", harmonics=1)
    result = noisy(phased(STEP, STATE)).breaks.fit(BREAKS, model=model)
    new = noisy(phased(STEP + 731, STATE[::-1]), seed=1, start="2022")
    new[50:60] = new[200:260, 1] = np.nan
    kept = np.random.default_rng(0).random(500) < 0.6
    expected = np.where((STEP >= 50) & (STEP < 60), -1, STATE[::-1])[kept]
    labels = result.breaks.classify(new[kept, ::-1], ORDER)
    assert (labels == expected).mean() > 0.97
    np.testing.assert_array_equal(labels < 0, expected < 0)
    with pytest.raises(ValueError, match="do not fit the result"):
        result.breaks.states(noisy(phased(STEP, STATE[::-1])))


def test_a_lazy_batch_may_lack_a_recording_a_channel_or_a_channel_in_one_segment(monkeypatch):
    monkeypatch.setattr("xbreaks._core.inference.classification.TILE", 170)
    monkeypatch.setattr("xbreaks._core.inference.classification.OVERLAP", 60)
    data = xr.concat([noisy(2 * phased(STEP, STATE), seed) for seed in range(3)], "site")
    data[0] = data[1, :, 1] = data[2, :100, 1] = np.nan
    data = data.chunk(site=1, time=200)
    result = data.breaks.fit(BREAKS, model=SEASONAL, on_error="flag")
    states = result.breaks.states(data)
    assert states.values.tolist() == [[-1] * 5, ORDER, ORDER]
    labels = result.breaks.classify(data, states).values
    assert (labels[0] == -1).all()
    assert (labels[1:] == STATE).mean() > 0.98
