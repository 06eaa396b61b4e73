import datetime
import inspect

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import options_of, recording, refuse_to_compute, study

from xbreaks import Tuning
from xbreaks._inputs.options import DEFAULTS


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lags": 0}, ValueError, "lags must be at least 1"),
        ({"lags": True}, TypeError, "lags must be an integer or 'auto'"),
        ({"lags": 1.5}, TypeError, "lags must be an integer"),
        ({"lags": "best"}, ValueError, "integer or 'auto'"),
        ({"method": "lasso"}, ValueError, "'adaptive' or 'paper'"),
        ({"changes": ["any"]}, ValueError, "'any' or 'dynamics'"),
        ({"structure": "hubs"}, ValueError, "'sparse' or 'by_source'"),
        ({"penalty": 0}, ValueError, "above 0"),
        ({"penalty": np.nan}, ValueError, "finite"),
        ({"penalty": "2"}, TypeError, "penalty must be a number"),
        ({"n_breaks": -1}, ValueError, "n_breaks must be at least 0"),
        ({"max_breaks": False}, TypeError, "max_breaks must be an integer"),
        ({"n_breaks": 3, "max_breaks": 2}, ValueError, "more than max_breaks"),
        ({"n_breaks": 1, "penalty": 2}, ValueError, "no effect"),
        ({"min_size": 0}, ValueError, "min_size must be at least 1"),
        ({"min_size": 2.5}, TypeError, "or a duration"),
        ({"min_size": "10"}, ValueError, "positive duration"),
        ({"min_size": "-2s"}, ValueError, "positive duration"),
        ({"min_size": "a while"}, ValueError, "positive duration"),
        ({"min_size": np.timedelta64(1, "M")}, ValueError, "fixed length"),
        ({"min_size": "2s"}, ValueError, r"attrs\['units'\]"),
        ({"tuning": 0.1}, TypeError, "xbreaks.Tuning"),
        ({"tuning": {"alpha": 1}}, TypeError, "alpha"),
        ({"tuning": Tuning(rho=-1)}, ValueError, "Tuning.rho"),
        ({"tuning": Tuning(omega=np.inf)}, ValueError, "Tuning.omega"),
        ({"tuning": Tuning(radius=1.5)}, TypeError, "Tuning.radius"),
        ({"tuning": Tuning(block_size=0)}, ValueError, "Tuning.block_size"),
        ({"tuning": Tuning(search="greedy")}, ValueError, "'exact' or 'backward'"),
        ({"tuning": Tuning(standardize="no")}, TypeError, "True or False"),
        ({"on_error": "skip"}, ValueError, "'raise' or 'flag'"),
        ({"diagnostics": 1}, TypeError, "True or False"),
        ({"progress": "bar"}, TypeError, "True or False"),
        ({"seed": None}, TypeError, "seed must be an integer"),
        ({"max_memory": "plenty"}, ValueError, "such as '8GB'"),
        ({"max_memory": "GB"}, ValueError, "such as '8GB'"),
        ({"max_memory": -1}, ValueError, "max_memory"),
    ],
)
def test_a_bad_option_is_refused_before_any_work(options, error, message):
    with dask.config.set(scheduler=refuse_to_compute), pytest.raises(error, match=message):
        study().chunk().breaks.detect(**options)


def test_the_recorded_options_repeat_the_call():
    data = recording().rename(time="t", channel="sensor")
    tuning = Tuning(rho=np.float32(0.25), radius=np.int8(2))
    result = data.breaks.detect("t", lags=np.int64(2), min_size=10, tuning=tuning)
    options = options_of(result)
    assert (options["dim"], options["channel_dim"], options["lags"]) == ("t", ["sensor"], 2)
    xr.testing.assert_identical(data.breaks.detect(**options), result)


@pytest.mark.parametrize("method", ["detect", "candidates"])
def test_the_signatures_show_the_real_defaults(method):
    parameters = inspect.signature(getattr(recording().breaks, method)).parameters
    shown = {name: parameters[name].default for name in DEFAULTS}
    assert shown == DEFAULTS | {"tuning": None}


def test_the_structure_is_recorded_and_inherited():
    data = recording()
    assert options_of(data.breaks.fit([]))["structure"] == "sparse"
    screened = data.breaks.screen(data.breaks.candidates(structure="low_rank"))
    assert options_of(screened)["structure"] == "low_rank"
    assert "low_rank_coefficients" not in screened


def test_screen_takes_time_labels_in_place_of_positions():
    days = pd.date_range("2020", periods=120)
    data = study(time=days)
    xr.testing.assert_identical(data.breaks.screen(at="2020-03-01"), data.breaks.screen([60]))
    own = xr.DataArray(days[[60, 30, 40]].where([True, False, True]).values, dims="subject")
    for one in (data, data.chunk()):
        expected = one.breaks.screen(xr.DataArray([60, -1, 40], dims="subject"))
        xr.testing.assert_identical(one.breaks.screen(at=own), expected)
    assert data.breaks.screen(at="2020-03-01")["n_breaks"].values[:2].tolist() == [1, 0]


@pytest.mark.parametrize("arguments", [{}, {"candidates": [60], "at": [60]}])
def test_screen_takes_either_positions_or_labels(arguments):
    with pytest.raises(TypeError, match="either as positions"):
        recording().breaks.screen(**arguments)


def numeric_time(step, units):
    return xr.Variable("time", np.arange(120) * step, {"units": units})


@pytest.mark.parametrize(
    ("time", "min_size", "samples"),
    [
        (pd.date_range("2020", periods=120, freq="100ms"), "2s", 20),
        (pd.date_range("2020", periods=120, freq="h", tz="Europe/Berlin"), "1D", 24),
        (pd.timedelta_range(0, periods=120, freq="1min"), datetime.timedelta(seconds=601), 11),
        (xr.date_range("2000", periods=120, calendar="noleap"), np.timedelta64(2, "W"), 14),
        (numeric_time(0.01, "s"), "70ms", 7),
        (numeric_time(np.float32(0.1), "Seconds"), pd.Timedelta("3s"), 30),
        (numeric_time(6, "hours since 1990-01-01"), "2D", 8),
    ],
)
def test_a_duration_becomes_the_samples_that_cover_it(time, min_size, samples):
    result = recording(time=time).chunk().breaks.detect(min_size=min_size)
    assert options_of(result)["min_size"] == samples


def test_a_transposed_recording_is_refused_unread():
    wide = xr.DataArray(dask.array.zeros((20, 50_000)), dims=("time", "channel"))
    with dask.config.set(scheduler=refuse_to_compute):
        with pytest.raises(ValueError, match=r"50,000 channels.*transposed.*max_memory"):
            wide.breaks.detect()
        assert wide.breaks.detect(max_memory=np.inf).sizes["target"] == 50_000


def test_the_memory_limit_counts_the_padding_and_the_path():
    data = xr.DataArray(dask.array.zeros((200_000, 100)), dims=("time", "channel"))
    with pytest.raises(ValueError, match="lower max_breaks"):
        data.breaks.detect(max_breaks=100_000)
    with pytest.raises(ValueError, match="leave out return_path"):
        data.breaks.candidates(return_path=True)
