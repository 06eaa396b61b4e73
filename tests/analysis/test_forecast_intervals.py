import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import t
from statsmodels.tsa.api import VAR

import xbreaks


def simulated(n_samples, seed=0):
    model = [[[0.6, 0.2], [-0.3, 0.5]], [[0.1, 0.0], [0.2, -0.2]]]
    return xbreaks.simulate(coefficients=[model], n_samples=n_samples, seed=seed)["data"]


def half_width(interval):
    return (interval["upper"] - interval["lower"]).values / 2


def test_a_long_recording_has_the_intervals_of_statsmodels():
    data = simulated(5000)
    result = data.breaks.fit([], lags=2, tuning={"rho": 0})
    found = result.breaks.forecast_interval(data, 6, level=0.8)
    expected = VAR(data.values).fit(2).forecast_interval(data.values[-2:], 6, alpha=0.2)
    np.testing.assert_allclose(found["forecast"], expected[0], atol=1e-8)
    np.testing.assert_allclose(half_width(found), expected[2] - expected[0], rtol=0.003)
    xr.testing.assert_equal(found["forecast"], result.breaks.forecast(data, 6))


def test_white_noise_has_students_prediction_interval():
    data = xr.DataArray(np.random.default_rng(0).normal(size=20), dims="time")
    found = data.breaks.fit([], tuning={"rho": 50}).breaks.forecast_interval(data, 2)
    expected = t.ppf(0.975, 19) * data[1:].std(ddof=1).item() * np.sqrt(1 + 1 / 20)
    np.testing.assert_allclose(half_width(found), expected, rtol=0.01)


def test_a_gap_at_the_end_widens_the_interval_as_far_as_it_should():
    data = simulated(3000)
    result = data.breaks.fit([], lags=2)
    studies = xr.concat([simulated(12, seed) for seed in range(400)], "run")
    known = studies[:, :10].copy()
    known[:, 8:, 0] = np.nan
    found = result.breaks.forecast_interval(known, 2, level=0.6827, segment=0)
    errors = found["forecast"].values - studies[:, 10:].values
    np.testing.assert_allclose(half_width(found)[0], errors.std(axis=0), rtol=0.1)
    whole = result.breaks.forecast_interval(studies[0, :10], 2, level=0.6827, segment=0)
    assert half_width(found)[0, 0, 0] > 1.15 * half_width(whole)[0, 0]


def test_batches_lazy_data_and_datasets(result, data, study_result, study):
    single = result.breaks.forecast_interval(data, 3)
    batch = study_result.breaks.forecast_interval(study.chunk(subject=1), 3)
    assert batch["lower"].chunks is not None
    np.testing.assert_allclose(batch["lower"].sel(subject="whole"), single["lower"])
    assert batch["upper"].sel(subject="empty").isnull().all()
    table = data.to_dataset("channel")
    found = table.breaks.fit([150], lags=2).breaks.forecast_interval(table, 3)
    np.testing.assert_allclose(found["upper"].transpose("time", "variable"), single["upper"])


@pytest.mark.parametrize("level", [0, 1, 95, "high"])
def test_a_bad_level(result, data, level):
    with pytest.raises(ValueError, match="level must be between"):
        result.breaks.forecast_interval(data, 3, level)


@pytest.mark.parametrize(
    ("week", "zone", "expected"),
    [
        ("Mon Tue Wed Thu Fri", None, ["03-08", "03-11", "03-12"]),
        ("Mon Tue Wed Thu Fri", "America/New_York", ["03-08", "03-11", "03-12"]),
        ("Sun Mon Tue Wed Thu", None, ["03-10", "03-11", "03-12"]),
    ],
)
def test_trading_days_skip_the_weekend(week, zone, expected):
    days = pd.bdate_range("2023-10-01", "2024-03-07", freq="C", weekmask=week).delete([20, 61])
    times = (days + pd.Timedelta("16h")).tz_localize(zone)
    data = simulated(len(times)).assign_coords(time=times)
    future = data.breaks.fit([]).breaks.forecast(data, 3).indexes["time"]
    assert future.strftime("%m-%d %H").tolist() == [f"{day} 16" for day in expected]


def test_the_drivers_tell_the_holidays():
    days = pd.bdate_range("2024-01-01", "2024-07-10").drop(pd.to_datetime(["2024-07-04"]))
    exog = xr.DataArray(np.random.default_rng(0).normal(size=len(days)), {"time": days}, name="x")
    data = simulated(len(days)).assign_coords(time=days).sel(time=slice("2024-07-02"))
    future = data.breaks.fit([], exog=exog).breaks.forecast(data, 3, exog=exog)
    assert future.indexes["time"].day.tolist() == [3, 5, 8]
    assert future.notnull().all()
