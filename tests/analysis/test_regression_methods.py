"""The methods of a regression's result that read its breaks, and those that refuse it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xbreaks

MODEL = xbreaks.Regression(trend=True, season="1Y", harmonics=1)


def scenes(seed=0, n=160):
    """Two bands at uneven dates, with gaps, a trend, a season and a step at sample 90."""
    rng = np.random.default_rng(seed)
    days = rng.integers(5, 40, n).cumsum()
    curve = days / 2000 + np.sin(2 * np.pi * days / 365.2425) + 3 * (np.arange(n) >= 90)
    values = curve[:, None] * [1, -2] + 0.1 * rng.standard_normal((n, 2))
    values[[5, 6, 40, 120]] = values[50, 0] = np.nan
    time = pd.Timestamp("2001") + pd.to_timedelta(days, "D")
    return xr.DataArray(values, {"time": time, "channel": ["red", "nir"]}, name="band")


DATA = scenes()
BATCH = xr.concat([DATA, DATA * np.nan, DATA[::-1].assign_coords(time=DATA["time"])], "pixel")


@pytest.fixture(scope="module")
def result():
    return DATA.breaks.detect(model=MODEL)


@pytest.fixture(scope="module")
def batch():
    return BATCH.breaks.fit([90], model=MODEL)


def test_the_breaks_are_tabulated_masked_and_labelled(result, batch):
    assert result.breaks.summary()[["break_index", "break_kind"]].values.tolist() == [[90, "level"]]
    assert np.bincount(result.breaks.labels(DATA)).tolist() == [90, 70]
    assert batch.breaks.summary().index.tolist() == [(0, 0), (2, 0)]
    assert batch.breaks.labels(BATCH).max("time").values.tolist() == [1, -1, 1]
    np.testing.assert_equal(batch.breaks.masked()["n_breaks"].values, [1, np.nan, 1])


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        *((name, ()) for name in ("network", "spectrum")),
        *((name, ()) for name in ("plot_network", "plot_spectrum")),
        *((name, (1,)) for name in ("to_networkx", "impulse_response")),
        *((name, (DATA,)) for name in ("test_links", "bootstrap", "plot_changes")),
    ],
)
def test_what_needs_links_is_refused(result, method, arguments):
    with pytest.raises(ValueError, match=r"of a Regression\. Use test_terms"):
        getattr(result.breaks, method)(*arguments)


@pytest.mark.parametrize("method", ["components", "test_terms"])
def test_what_needs_terms_is_refused(method):
    data = xr.DataArray(np.random.default_rng(0).normal(size=60), dims="time")
    with pytest.raises(ValueError, match="needs the terms of a Regression"):
        getattr(data.breaks.fit([]).breaks, method)(data)


def curve(time, is_late):
    days = (pd.DatetimeIndex(time) - pd.Timestamp("2001")).days.to_numpy()
    parts = days / 2000 + 3 * is_late, np.sin(2 * np.pi * days / 365.2425)
    return [part[:, None] * [1, -2] for part in parts]


def test_the_components_are_the_true_ones_also_in_gaps_and_at_the_ends():
    data = DATA.copy()
    data[:2] = data[-3:] = np.nan
    result = data.breaks.fit([90], model=MODEL)
    parts = result.breaks.components(data.T)
    trend, season = curve(data["time"], np.arange(160) >= 90)
    np.testing.assert_allclose(parts["trend"].T, trend, atol=0.1)
    np.testing.assert_allclose(parts["season"].T, season, atol=0.1)
    assert (parts["drivers"] == 0).all()
    xr.testing.assert_allclose(sum(parts.values()), data.T)
    xr.testing.assert_equal(result.breaks.residuals(data.T), parts["remainder"])
    chosen = result.isel(segment=[1]).breaks.components(data)["trend"]
    assert np.flatnonzero(chosen[:, 0].notnull()).tolist() == list(range(90, 160))

    future = result.breaks.forecast(data, 8)
    np.testing.assert_array_equal(future["time"][:3], data["time"][-3:])
    np.testing.assert_allclose(future, sum(curve(future["time"], 1)), atol=0.1)
    earlier = result.breaks.forecast_interval(data, 8, segment=0)
    np.testing.assert_allclose(earlier["forecast"], sum(curve(future["time"], 0)), atol=0.2)
    assert (earlier["upper"] - earlier["forecast"] > 0.15).all()


def test_a_segment_applies_to_other_dates_and_to_no_other_clock(result):
    other = scenes(1)[::3]
    shift = result.breaks.residuals(other, segment=0).isel(time=slice(30, None)).mean("time")
    np.testing.assert_allclose(shift, [3, -6], atol=0.2)
    with pytest.raises(ValueError, match="functions of time in dates"):
        result.breaks.residuals(other.drop_vars("time"), segment=0)


def test_what_the_errors_cannot_be_found_from_is_refused(result):
    with pytest.raises(ValueError, match="not those of this data"):
        result.breaks.test_terms(2 * DATA)
    with pytest.raises(ValueError, match="whole result"):
        result.isel(segment=[1]).breaks.test_terms(DATA)
    with pytest.raises(ValueError, match="Do not select along 'term'"):
        result.isel(term=[0]).breaks.components(DATA)


CALLS = [
    lambda on, data: on.components(data),
    lambda on, data: on.residuals(data, segment=-1),
    lambda on, data: on.forecast_interval(data, 3),
    lambda on, data: on.test_terms(data),
    lambda on, data: on.test_changes(data),
]


@pytest.mark.parametrize("call", CALLS)
def test_batches_lazy_input_and_stored_results_agree(call, result, batch, tmp_path):
    expected, alone = call(batch.breaks, BATCH), call(result.breaks, DATA)
    arrays = [
        xr.Dataset({"one": one}) if isinstance(one, xr.DataArray) else one
        for one in (expected, alone)
    ]
    np.testing.assert_allclose(arrays[0].to_dataarray()[:, 0], arrays[1].to_dataarray())
    assert arrays[0].to_dataarray()[:, 1].isnull().all()
    lazy = call(batch.breaks, BATCH.chunk(pixel=2, time=50))
    assert lazy.chunksizes
    xr.testing.assert_allclose(lazy, expected)
    batch.to_netcdf(tmp_path / "a.nc")
    stored = xr.load_dataset(tmp_path / "a.nc")
    xr.testing.assert_allclose(call(stored.breaks, BATCH), expected)


def test_drivers_may_come_in_any_order_and_set_the_uneven_times_to_come():
    rng = np.random.default_rng(1)
    exog = xr.Dataset(
        {name: ("time", rng.normal(size=160)) for name in "ab"}, {"time": DATA["time"]}
    )
    whole = DATA + 2 * exog["a"] - exog["b"]
    data = whole[:150].to_dataset("channel")
    result = data.breaks.fit([90], model=MODEL, exog=exog)
    swapped = exog[["b", "a"]]
    xr.testing.assert_allclose(*(result.breaks.test_terms(data, one) for one in (exog, swapped)))
    drivers = result.breaks.components(data, swapped)["drivers"].sel(variable="red")
    np.testing.assert_allclose(drivers, (whole - DATA.fillna(0)).fillna(drivers)[:150, 0], atol=0.1)
    future = result.breaks.forecast_interval(data, 10, exog=swapped)["forecast"]
    np.testing.assert_array_equal(future["time"], whole["time"][150:])
    np.testing.assert_allclose(future.T, whole[150:], atol=0.4)
    with pytest.raises(ValueError, match="exog must cover the times of data"):
        result.breaks.forecast_interval(data, 10, exog=exog.isel(time=slice(150, None)))


@pytest.mark.parametrize("call", [CALLS[0], *CALLS[2:]])
def test_a_batch_may_have_no_result_at_all(call):
    empty = BATCH * np.nan
    assert not call(empty.breaks.detect(model=MODEL).breaks, empty).to_dataarray().count()
