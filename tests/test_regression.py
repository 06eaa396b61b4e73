"""`Regression` as a user meets it: its terms on real times, its options and its errors."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from statsmodels.datasets import nile
from support import assert_same_but_for_padding

import xbreaks
from xbreaks import Regression

N, AT = 120, 72
COUNT = np.arange(N)
MONTHS = pd.date_range("2001", periods=N, freq="MS")
NOISE = 0.3 * np.random.default_rng(0).normal(size=N)
LATE = COUNT >= AT
WAVE = np.sin(COUNT * np.pi / 6)
SEASONAL = Regression(trend=True, season="1Y")
BOTH = pytest.mark.parametrize("robust", [True, False])


def series(values, time=MONTHS, **attrs):
    return xr.DataArray(values, None if time is None else {"time": ("time", time, attrs)}, "time")


def breaks_of(data, model=SEASONAL, **options):
    return data.breaks.detect(model=model, **options)["break_index"].values.tolist()


def pixels():
    """Each has its own clouds, and the last two cannot be fitted."""
    rng = np.random.default_rng(1)
    values = WAVE + 3 * LATE + 0.3 * rng.normal(size=(7, N))
    values[rng.random(values.shape) < np.linspace(0, 0.5, 7)[:, None]] = np.nan
    values[-2, 5:] = values[-1] = np.nan
    return xr.DataArray(values, {"time": MONTHS}, ("x", "time"))


@BOTH
def test_the_nile_fell_after_1898(robust):
    table = nile.load_pandas().data
    flow = series(table["volume"].to_numpy(), table["year"].to_numpy())
    result = flow.breaks.detect(model=Regression(robust=robust))
    assert result["break_time"].values.tolist() == [1899]
    difference = flow[28:].mean() - flow[:28].mean()
    np.testing.assert_allclose(result["break_magnitude"].item(), difference, rtol=0.05)


@pytest.mark.parametrize(
    ("time", "attrs", "season", "slope"),
    [
        (MONTHS, {}, "1Y", 1.2),
        (MONTHS.tz_localize("Europe/Paris"), {}, "12 months", 1.2),
        (MONTHS.to_period(), {}, np.timedelta64(1, "Y"), 1.2),
        *(
            (
                xr.date_range("0850", periods=N, freq="MS", calendar=one, use_cftime=True),
                {},
                "1Y",
                1.2,
            )
            for one in ("360_day", "noleap", "julian", "standard")
        ),
        (30 * COUNT, {"units": "days since 2000-01-01", "calendar": "360_day"}, 360, 1.2),
        (pd.to_timedelta(2 * COUNT, "h"), {}, pd.Timedelta("1D"), 0.1 / 7200),
        (0.5 * COUNT, {"units": "min"}, "360s", 0.2),
        (2001 + COUNT / 12, {}, 1, 1.2),
        (None, {}, 12, 0.1),
    ],
)
def test_seasons_and_slopes_are_in_the_units_of_any_time_axis(time, attrs, season, slope):
    data = series(0.1 * COUNT + 2 * WAVE + 3 * LATE + NOISE / 10, time, **attrs)
    result = data.breaks.detect(model=Regression(trend=True, season=season))
    assert result["break_index"].values.tolist() == [AT]
    np.testing.assert_allclose(result["slope"], slope, rtol=0.02)
    np.testing.assert_allclose(result["break_magnitude"], 3, atol=0.05)


@BOTH
@pytest.mark.parametrize("fixed", [(), ("season",), ("trend", "x"), ("level",)])
def test_the_coefficients_are_least_squares_at_the_real_times(robust, fixed):
    rng = np.random.default_rng(2)
    time, driver = np.sort(rng.uniform(0, 50, N)), 7 + rng.normal(size=N)
    data = series(rng.uniform(-1, 1, N) + 0.1 * time + driver, time)
    model = Regression(True, 5, 1, fixed, robust)
    result = data.breaks.fit([AT], model=model, exog=series(driver, time).rename("x"))
    assert not result["outlier_share"].any()

    origin = result["trend_origin"].values[1 * LATE]
    angle = 2 * np.pi * time / 5
    design = np.column_stack([time**0, time - origin, np.cos(angle), np.sin(angle), driver])
    is_fixed = np.isin(["level", "trend", "season", "season", "x"], fixed)
    own = design[:, ~is_fixed]
    columns = np.hstack([design[:, is_fixed], own * LATE[:, None], own * ~LATE[:, None]])
    expected = columns @ np.linalg.lstsq(columns, data.values)[0]
    coefficients = result["term_coefficients"].values[1 * LATE, 0]
    np.testing.assert_allclose((design * coefficients).sum(axis=1), expected)
    assert result["term"].values.tolist() == ["level", "trend", "cos1_5", "sin1_5", "x"]


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (3, "level"),
        (0.1 * (COUNT - AT), "trend"),
        (2 * WAVE, "season"),
        (NOISE[::-1] * 9, "drivers"),
    ],
)
def test_the_kind_is_the_term_that_changed(change, kind):
    data = series(NOISE + WAVE + change * LATE)
    result = data.breaks.detect(model=SEASONAL, exog=series(NOISE[::-1]))
    assert result.breaks.summary()["break_kind"].tolist() == [kind]


def test_a_short_segment_keeps_its_neighbours_season():
    days = pd.date_range("2001", periods=400, freq="4D")
    values = np.sin(np.arange(400) * 8 * np.pi / 365) - 2 * (np.arange(400) >= 370)
    noise = 0.1 * np.random.default_rng(3).normal(size=400)
    result = series(values + noise, days).breaks.detect(model=SEASONAL)
    assert result["break_index"].values.tolist() == [370]
    np.testing.assert_allclose(result["break_magnitude"], -2, atol=0.15)
    np.testing.assert_array_equal(*result["term_coefficients"].values[..., 2:])


@pytest.mark.parametrize("dropped", [False, True])
def test_the_interval_of_a_break_in_a_gap_spans_it(dropped):
    data = series(np.where(abs(COUNT - AT) < 10, np.nan, NOISE + 5 * LATE))
    result = (data.dropna("time") if dropped else data).breaks.detect(model=Regression())
    assert result["break_lower_time"] <= MONTHS[AT - 9]
    assert result["break_upper_time"] == MONTHS[AT + 10]


@BOTH
@pytest.mark.parametrize("factor", [1e-200, 1, 1e150])
@pytest.mark.parametrize("noise", [0, 1])
def test_units_do_not_matter_and_no_noise_is_needed(robust, factor, noise):
    calm = factor * (1e6 + 0.1 * COUNT + WAVE + noise * NOISE)
    model = Regression(trend=True, season=12, robust=robust)
    assert breaks_of(series(calm, None), model) == []
    assert breaks_of(series(calm + 5 * factor * LATE, None), model) == [AT]


@pytest.mark.parametrize("fill", [-9999, 9.97e36])
def test_fill_values_are_outliers(fill):
    values = NOISE + WAVE + 3 * LATE
    values[[0, 20, 21, N - 1]] = fill
    result = series(values).breaks.detect(model=SEASONAL)
    assert result["break_index"].values.tolist() == [AT]
    np.testing.assert_allclose(result["break_magnitude"], 3, atol=0.3)


@BOTH
@pytest.mark.parametrize("fixed", [(), ("trend",)])
def test_a_pixel_has_the_result_that_it_has_alone(robust, fixed):
    data, model = pixels(), Regression(True, "1Y", 1, fixed, robust)
    batch = data.breaks.detect(model=model, channel_dim=[])
    assert batch["status"].values.tolist() == [0] * 5 + [3, 4]
    for x in range(5):
        alone = data[x].breaks.detect(model=model)
        own = batch.isel(x=x, **{dim: slice(size) for dim, size in alone.sizes.items()})
        xr.testing.assert_equal(own, alone)


def test_a_lazy_batch_and_its_test_equal_those_in_memory():
    data, options = pixels(), {"model": SEASONAL, "channel_dim": []}
    lazy = data.chunk(x=2, time=50)
    assert_same_but_for_padding(lazy.breaks.detect(**options), data.breaks.detect(**options))
    test = lazy.breaks.test_stability(**options)
    assert test["q_value"].chunks
    xr.testing.assert_equal(test.compute(), data.breaks.test_stability(**options))


def test_q_values_adjust_over_the_whole_map():
    from statsmodels.stats.multitest import fdrcorrection

    noise = xr.DataArray(np.random.default_rng(4).normal(size=(3, 4, 60)), dims=("y", "x", "time"))
    noise[0, 0] = np.nan
    test = noise.breaks.test_stability(Regression(), channel_dim=[])
    p_values, q_values = (test[name].values.ravel() for name in ("p_value", "q_value"))
    assert np.isnan(q_values[0])
    np.testing.assert_allclose(q_values[1:], fdrcorrection(p_values[1:])[1])


@BOTH
def test_the_stages_the_path_and_the_recorded_options_agree_with_detect(robust):
    data, model = pixels()[1], Regression(season="1Y", harmonics=1, fixed="season", robust=robust)
    result = data.breaks.detect(model=model, min_size="1Y")
    candidates = data.breaks.candidates(model=model, min_size="1Y")
    xr.testing.assert_identical(data.breaks.fit(data.breaks.screen(candidates)), result)
    options = json.loads(result.attrs["xbreaks_options"])
    xr.testing.assert_identical(data.breaks.detect(**options), result)

    path = data.breaks.penalty_path(model=model, min_size="1Y")
    for step in range(3):
        penalty = 1.01 * path["penalty_lower"].item(step)
        found = breaks_of(data, model, min_size="1Y", penalty=penalty)
        assert found == [one for one in path["break_index"].values[step] if one >= 0]
    penalty = xbreaks.learn_penalty([(data, result["break_index"])], model=model)
    assert breaks_of(data, model, penalty=penalty) == result["break_index"].values.tolist()


@BOTH
def test_a_duration_is_real_time_among_gaps(robust):
    data = series(NOISE + 5 * ((COUNT >= 48) & (COUNT < 72))).where(COUNT % 3 == 0)
    assert breaks_of(data, Regression(robust=robust), min_size="2Y") == [48, 72]
    longer = breaks_of(data, Regression(robust=robust), min_size="3Y", n_breaks=2)
    assert np.diff([0, *longer, N]).min() >= 36


def test_one_models_breaks_can_be_fitted_by_the_other():
    data = series(NOISE + 5 * LATE)
    regression = data.breaks.fit(data.breaks.detect(lags=2), model=Regression())
    var = data.breaks.fit(regression, model=None)
    assert (regression.attrs["xbreaks_format"], var.attrs["xbreaks_format"]) == (2, 1)
    assert regression["break_score"].isnull().all()
    assert var["break_index"].values.tolist() == [AT]
    assert var["break_kind"].attrs["flag_meanings"] == "dynamics level noise correlation"


def test_a_harmonic_at_the_nyquist_frequency_has_one_wave():
    quarters = pd.date_range("2001", periods=N, freq="QE")
    data = series(np.array([1.0, 5, 2, -4])[COUNT % 4] + NOISE / 100, quarters)
    result = data.breaks.fit([], model=Regression(season="1Y", harmonics=2))
    assert result.sizes["term"] == 4
    assert result["noise_covariance"] < 0.01


SUMMERS = series(NOISE).where(MONTHS.month.isin([6, 7, 8]) & series(COUNT >= 0))
DRIVER = series(NOISE[::-1])


@pytest.mark.parametrize(
    ("data", "model", "options", "message"),
    [
        (None, {"fixed": "trnd"}, {}, r"'trnd', which is no term.*\['level'\]"),
        (None, {"fixed": "season"}, {}, "add the term"),
        (None, {"fixed": "level"}, {}, "nothing can change"),
        (series(NOISE, None), {"season": "1Y"}, {}, "no dates.*Give a number"),
        (None, {"season": 12}, {}, "has no unit"),
        (None, {"season": "yearly"}, {}, "no positive duration"),
        (None, {"season": "24h"}, {}, "Leave out that season"),
        (None, {"season": "1Y", "harmonics": 7}, {}, "harmonics=6"),
        (None, {"season": "5000Y"}, {}, "too few of its phases"),
        (SUMMERS, {"season": "1Y"}, {}, "harmonics=1"),
        (None, {}, {"exog": xr.Dataset({"a": DRIVER, "b": 2 * DRIVER + 1})}, "'b' is.*collinear"),
        (None, {}, {"exog": (0 * DRIVER + 0.1).rename("c")}, "'c' is constant"),
        (None, {}, {"exog": DRIVER.rename("trend")}, "Rename it"),
        (None, {}, {"lags": 2}, "lags= is an option of the autoregression"),
        (None, {}, {"tuning": {"rho": 1}}, "rho= is an option"),
        (pixels(), {}, {"pool": "x"}, "share="),
        (None, {}, {"min_size": "50Y"}, "shorter than min_size='50Y'"),
        (series(NOISE)[:3], {}, {}, "needs 4"),
        (series(np.where(LATE, np.inf, NOISE)), {}, {}, "infinite"),
        (None, {"harmonics": 0}, {}, "at least 1"),
        (None, {"season": -1}, {}, "above 0"),
        (None, {"trend": "yes"}, {}, "True or False"),
        (None, "regression", {}, "must be an xbreaks.Regression"),
    ],
)
def test_an_error_names_the_cause_and_the_cure(data, model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        (series(NOISE) if data is None else data).breaks.detect(model=model, **options)


def test_a_pixel_whose_dates_cannot_resolve_the_season_is_flagged():
    data = xr.concat([SUMMERS, series(NOISE)], "x")
    status = data.breaks.detect(model=SEASONAL, channel_dim=[])["status"]
    meanings = status.attrs["flag_meanings"].split()
    assert [meanings[one] for one in status.values] == ["collinear_terms", "ok"]


def test_a_lone_change_of_season_pays_for_one_season():
    """Its gain is above the penalty of all eight terms, and below that of two more seasons."""
    wave = np.sin(np.arange(300) * np.pi / 12)
    noise = np.random.default_rng(5).normal(size=(40, 300))
    data = xr.DataArray(noise + wave * np.repeat([2, 3.2], 150), dims=("x", "time"))
    result = data.breaks.detect(model=Regression(trend=True, season=24), channel_dim=[])
    assert (abs(result["break_index"] - 150) <= 24).any("breakpoint").mean() >= 0.8
