"""A lazy result is a dask collection like any other."""

import dask
import pytest
import xarray as xr
from dask.diagnostics import Profiler
from support import study

import xbreaks

DATA = study()
MAKERS = {
    "detect": lambda data: data.breaks.detect(max_breaks=3),
    "one recording": lambda data: data[0].breaks.detect(max_breaks=3),
    "screen": lambda data: data.breaks.screen(DATA.breaks.candidates(), max_breaks=3),
    "path": lambda data: data.breaks.penalty_path(max_breaks=3),
    "share": lambda data: data.breaks.detect(share="subject", max_breaks=3),
    "two variables": lambda data: data.breaks.detect(max_breaks=3)[["break_index", "break_time"]],
    "masked": lambda data: data.breaks.detect(max_breaks=3).breaks.masked(),
    "interval": lambda data: DATA.breaks.detect().breaks.forecast_interval(data, 2),
    "band": lambda data: xbreaks.confidence_band(
        DATA.breaks.detect().breaks.bootstrap(data, n_draws=3)["intercept"]
    ),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_dasks_functions_give_what_compute_does(make):
    lazy = make(DATA.chunk(subject=1))
    expected = lazy.compute()
    for found in (
        dask.compute(lazy)[0],
        dask.compute({"both": [lazy, lazy]})[0]["both"][1],
        dask.persist(lazy)[0].compute(),
        dask.delayed(lambda result: result)(lazy).compute(),
    ):
        xr.testing.assert_identical(found, expected)


def test_a_client_computes_it(client):
    lazy = DATA.chunk(subject=1).breaks.detect(max_breaks=3)
    expected = lazy.compute(scheduler="synchronous")
    xr.testing.assert_identical(client.compute(lazy).result(), expected)
    xr.testing.assert_identical(client.persist(lazy).compute(), expected)


def test_a_workers_warning_reaches_the_user(client):
    labelled = DATA.assign_coords(time=range(1, 121))
    lazy = labelled.breaks.detect().chunk().breaks.classify(labelled[:, ::2])
    with pytest.warns(UserWarning, match="2 times as far apart"):  # noqa: PT031
        lazy.compute()
        client.scheduler_info()  # after which the worker's event has arrived


def test_a_profiler_sees_a_run_with_nested_graphs(tmp_path):
    with Profiler() as profiler:
        stored = xbreaks.detect_to_store(DATA.chunk(subject=1), tmp_path / "a", share="subject")
    assert profiler.results
    expected = DATA.chunk().breaks.detect(share="subject")
    xr.testing.assert_equal(stored.compute(), expected.compute())
