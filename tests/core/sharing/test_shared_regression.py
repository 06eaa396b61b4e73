"""``share=`` with a stated model, against known breaks and against least squares by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from support import assert_same_but_for_padding

from xbreaks import Regression

TIME = np.arange(240)
AFTER = TIME >= 140
LEVEL = Regression()
SEASONAL = Regression(trend=True, season=24, harmonics=1)
SEASON = np.sin(2 * np.pi * TIME / 24)


def subjects(signal=0.0, count=4, rho=0.0, seed=0, time=TIME):
    noise = np.random.default_rng(seed).normal(size=(count, len(TIME) + 50))
    values = lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, 50:] + signal
    data = xr.DataArray(values, {"time": time}, ("subject", "time"))
    return data.expand_dims(channel=["a"], axis=-1).copy()


def shared(data, model=LEVEL, **options):
    return data.breaks.detect(model=model, share="subject", **options)


def only_interval(result):
    assert (result["n_breaks"] == 1).all()
    return result["break_lower"].values[0, 0], result["break_upper"].values[0, 0]


@pytest.mark.parametrize(
    ("signal", "model", "rho"),
    [
        (0.3 * AFTER, Regression(), 0.0),
        (0.6 * AFTER, Regression(), 0.6),
        ((2 + 0.5 * AFTER) * SEASON, SEASONAL, 0.0),
    ],
)
def test_a_change_too_faint_for_one_subject_is_found_in_twenty(signal, model, rho):
    data = subjects(signal, 20, rho)
    assert (data.breaks.detect(model=model)["n_breaks"] > 0).sum() <= 4
    lower, upper = only_interval(shared(data, model))
    assert lower <= 140 <= upper < lower + 80


@pytest.mark.parametrize("model", [Regression(), Regression(robust=False), SEASONAL])
@pytest.mark.parametrize("length", [2, 6, 40])
def test_the_artefact_of_one_subject_is_no_break(model, length):
    data = subjects()
    data[0, 80 : 80 + length] += 15
    assert not shared(data, model)["n_breaks"].any()


def test_a_calm_study_with_memory_seasons_and_gaps_is_left_alone():
    data = subjects(3 * SEASON + TIME / 100, 10, rho=0.7)
    data = data.where(np.random.default_rng(1).random(data.shape) > 0.3)
    assert not shared(data, SEASONAL)["n_breaks"].any()


def test_a_fixed_trend_does_not_turn_a_faint_step_into_several():
    result = shared(subjects(0.7 * AFTER + TIME / 50, 24), Regression(trend=True, fixed="trend"))
    lower, upper = only_interval(result)
    assert lower <= 140 <= upper
    np.testing.assert_allclose(result["slope"][:, 0], result["slope"][:, 1])


def test_the_classical_break_and_fits_are_those_of_least_squares():
    driver = subjects(seed=1).rename(channel="driver")
    data = subjects((1 + 3 * AFTER) * driver.values[..., 0])
    result = shared(data, Regression(robust=False), exog=driver)

    def fits(at):
        parts = (slice(at), slice(at, None))
        pairs = zip(driver.values[..., 0], data.values[..., 0], strict=True)
        return [[np.polyfit(x[one], y[one], 1, full=True) for one in parts] for x, y in pairs]

    best = min(range(130, 150), key=lambda at: sum(np.log(a[1] + b[1]) for a, b in fits(at)))
    assert result["break_index"].values.tolist() == [[best]] * 4
    expected = [[fit[0][::-1] for fit in own] for own in fits(best)]
    np.testing.assert_allclose(result["term_coefficients"][:, :, 0], expected)


def test_a_break_in_a_gap_has_an_interval_that_spans_it():
    data = subjects(5.0 * AFTER, time=pd.date_range("2020", periods=len(TIME)))
    in_gap = xr.DataArray((TIME >= 120) & (TIME < 160), dims="time")
    assert only_interval(shared(data.where(~in_gap))) == (120, 160)
    assert only_interval(shared(data.isel(time=~in_gap))) == (119, 120)


def ragged():
    data = xr.concat([subjects(6.0 * AFTER, 5), subjects(count=5, seed=1)], "channel")
    data = data.assign_coords(channel=["a", "b"])
    data[0, 130:] = data[1, 100:150] = data[2] = data[3, :, 1] = np.nan
    return data


def test_subjects_may_lack_a_segment_a_channel_or_everything():
    result = shared(ragged(), on_error="flag")
    assert result["break_index"].values.ravel().tolist() == [140, 140, -1, 140, 140]
    assert result["lags"].values.tolist() == [0, 0, -1, 0, 0]
    assert result["segment_start"][0, 1] == -1
    np.testing.assert_allclose(result["break_share"].sum(), 1)
    np.testing.assert_allclose(result["break_magnitude"][[1, 3, 4], 0, 0], 6, atol=0.5)
    assert result["break_contribution"][4, 0, 0] > 0.9


def test_the_stages_the_path_and_lazy_input_agree_with_detect():
    data, options = ragged(), {"model": SEASONAL, "share": "subject", "on_error": "flag"}
    result = data.breaks.detect(**options)
    assert_same_but_for_padding(data.chunk(subject=2, time=100).breaks.detect(**options), result)
    screened = data.breaks.screen(data.breaks.candidates(**options))
    xr.testing.assert_identical(data.breaks.fit(screened), result)
    path = data.breaks.penalty_path(**options).isel(subject=0)
    assert path["break_index"].values[1, 0] == 140
