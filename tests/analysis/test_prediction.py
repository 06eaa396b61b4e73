import numpy as np
import pytest
import xarray as xr
from statsmodels.tsa.api import VAR


@pytest.fixture(scope="module")
def fits(data):
    """statsmodels' fit of each segment. The second starts with the two samples before it."""
    return [VAR(data.values[:150]).fit(2), VAR(data.values[148:]).fit(2)]


@pytest.fixture(scope="module")
def dense(result, fits):
    """The result, holding statsmodels' estimates."""
    return result.assign(
        coefficients=result["coefficients"].copy(data=[fit.coefs for fit in fits]),
        intercept=result["intercept"].copy(data=[fit.intercept for fit in fits]),
    )


def test_residuals_agree_with_statsmodels(dense, data, fits):
    residuals = dense.breaks.residuals(data)
    expected = np.vstack([np.full((2, 4), np.nan), fits[0].resid, fits[1].resid])
    xr.testing.assert_allclose(residuals, data.copy(data=expected), atol=1e-10)
    assert residuals.attrs == {"long_name": "residual of potential", "units": "mV"}


def test_forecasts_agree_with_statsmodels(dense, data, fits):
    forecast = dense.breaks.forecast(data, 7)
    np.testing.assert_allclose(forecast, fits[1].forecast(data.values, 7))
    np.testing.assert_allclose(forecast["time"], 30 + np.arange(7) / 10)
    assert forecast["time"].attrs == {"units": "s"}
    assert forecast["channel"].values.tolist() == list("abcd")


def test_residuals_of_the_fitted_model_are_the_simulated_noise(result, data):
    residuals = result.breaks.residuals(data)
    np.testing.assert_allclose(residuals.mean("time"), 0, atol=0.1)
    np.testing.assert_allclose(residuals.std("time"), 1, atol=0.15)


def test_a_gap_spoils_only_the_residuals_that_depend_on_it(dense, data):
    coefficients = xr.zeros_like(dense["coefficients"])
    coefficients.loc[{"lag": 2, "source": "a", "target": "c"}] = 0.5
    gappy = data.copy()
    gappy[50, 0] = np.nan
    residuals = dense.assign(coefficients=coefficients).breaks.residuals(gappy)
    assert (np.argwhere(np.isnan(residuals.values[2:])) + np.array([2, 0])).tolist() == [
        [50, 0],
        [52, 2],
    ]


def test_a_missing_last_sample_is_replaced_by_its_prediction(dense, data, fits):
    gappy, filled = data.copy(), data.values.copy()
    gappy[-1, 2] = np.nan
    filled[-1, 2] = fits[1].forecast(data.values[:-1], 1)[0, 2]
    np.testing.assert_allclose(dense.breaks.forecast(gappy, 3), fits[1].forecast(filled, 3))


def test_a_channel_that_is_missing_throughout_the_last_segment_leaves_a_forecast(data):
    gappy = data.copy()
    gappy[140:, 0] = np.nan
    forecast = gappy.breaks.fit([150], lags=2).breaks.forecast(gappy, 3)
    assert np.isfinite(forecast).all()


@pytest.mark.parametrize("value", [np.nan, 7.0])
def test_a_dead_channel_is_nan_and_changes_no_other(result, data, value):
    wider = data.reindex(channel=[*"ab", "dead", *"cd"], fill_value=value)
    methods = wider.breaks.fit([150], lags=2).breaks
    for found, expected in [
        (methods.residuals(wider), result.breaks.residuals(data)),
        (methods.forecast(wider, 3), result.breaks.forecast(data, 3)),
    ]:
        xr.testing.assert_allclose(found, expected.reindex(channel=wider["channel"]), atol=1e-6)


def test_padding_changes_neither_residuals_nor_forecasts(study):
    padded = study.sel(subject="short")
    bare = padded.dropna("time")
    with_padding, without = (one.breaks.fit([], lags=2).breaks for one in (padded, bare))
    expected = without.residuals(bare).reindex_like(padded)
    xr.testing.assert_allclose(with_padding.residuals(padded), expected, atol=1e-6)
    xr.testing.assert_allclose(with_padding.forecast(padded, 3), without.forecast(bare, 3))


def test_small_integers_do_not_overflow(data):
    counts = (data * 2000).astype(np.int16)
    methods = counts.breaks.fit([150]).breaks
    xr.testing.assert_allclose(methods.residuals(counts), methods.residuals(counts.astype(float)))
    xr.testing.assert_allclose(
        methods.forecast(counts, 2), methods.forecast(counts.astype(float), 2)
    )


def as_dataset(array):
    return array.to_dataset("channel")


def as_grid(array):
    grid = array.drop_vars("channel").coarsen(channel=2).construct(channel=("y", "x"))
    return grid.assign_coords(y=[0.5, 1.5], x=[10, 20]).transpose("x", "time", "y")


def as_dataset_of_arrays(array):
    return as_grid(array).assign_coords(y=["north", "south"]).to_dataset("y")


@pytest.mark.parametrize(
    ("arrange", "options"),
    [
        (as_dataset, {}),
        (as_grid, {"channel_dim": ["y", "x"]}),
        (as_dataset_of_arrays, {"channel_dim": "x"}),
        (lambda array: array.drop_vars("channel"), {}),
        (lambda array: array.rename(time="step", channel="sensor").T, {"dim": "step"}),
        (lambda array: as_grid(array).stack(cell=["y", "x"]), {}),
    ],
)
def test_predictions_come_back_in_the_layout_of_the_data(result, data, arrange, options):
    arranged = arrange(data)
    methods = arranged.breaks.fit([150], lags=2, **options).breaks
    xr.testing.assert_allclose(methods.residuals(arranged), arrange(result.breaks.residuals(data)))
    xr.testing.assert_allclose(
        methods.forecast(arranged, 3), arrange(result.breaks.forecast(data, 3))
    )


def test_one_channel_alone_and_as_part_of_a_batch(data):
    series = data.sel(channel="b")
    alone = series.breaks.fit([150]).breaks.residuals(series)
    together = data.breaks.fit([150], channel_dim=[]).breaks.residuals(data)
    xr.testing.assert_allclose(together.sel(channel="b"), alone)
    assert (alone.dims, together.dims) == (("time",), ("time", "channel"))


@pytest.mark.parametrize(("steps", "error"), [(0, ValueError), (2.5, TypeError), ("1s", TypeError)])
def test_steps_must_be_a_positive_count(result, data, steps, error):
    with pytest.raises(error, match="steps must be"):
        result.breaks.forecast(data, steps)
