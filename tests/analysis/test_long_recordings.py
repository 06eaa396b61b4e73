"""A recording that is chunked along time is never gathered."""

import tracemalloc

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from support import refuse_to_compute

from xbreaks._analysis import apply, pairing
from xbreaks._execution import streaming


@pytest.mark.parametrize("chunks", [7, 150, (1, 1, 147, 1, 150), -1])
def test_residuals_are_the_same_whatever_the_chunks(result, data, chunks):
    gappy = data.copy()
    gappy[[6, 149], 0] = np.nan
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = result.breaks.residuals(gappy.chunk(time=chunks, channel=3))
    xr.testing.assert_allclose(lazy, result.breaks.residuals(gappy))


def test_a_study_is_not_gathered_along_time_either(study_result, study):
    lazy, methods = study.chunk(subject=2, time=50), study_result.chunk(subject=(1, 2)).breaks
    with dask.config.set({"array.chunk-size": 2399, "scheduler": refuse_to_compute}):
        labels = methods.labels(lazy)
    residuals = methods.residuals(lazy)
    assert labels.chunksizes["time"] == residuals.chunksizes["time"] == (50,) * 6
    xr.testing.assert_identical(labels.compute(), study_result.breaks.labels(study))
    xr.testing.assert_allclose(residuals, study_result.breaks.residuals(study))


def test_labels_that_fit_in_a_chunk_can_group_lazy_data(result, data):
    lazy = data.chunk(time=50)
    assert (lazy.groupby(result.breaks.labels(lazy)).count() == 150).all()


@pytest.mark.parametrize("method", ["test_links", "test_changes", "states"])
@pytest.mark.parametrize("subject", [slice(None), 0])
def test_tests_and_states_read_in_parts(study_result, study, monkeypatch, method, subject):
    monkeypatch.setattr(streaming, "GATHERED_VALUES", 100)
    monkeypatch.setattr(apply, "_VALUES_AT_ONCE", 200)
    monkeypatch.setattr(pairing, "whole_recordings", None)
    data, call = (
        study.isel(subject=subject),
        getattr(study_result.isel(subject=subject).breaks, method),
    )
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = call(data.chunk(time=70))
    found = lazy.compute()
    monkeypatch.undo()
    xr.testing.assert_allclose(found, call(data))


def test_tests_read_in_parts_on_a_cluster(result, data, small_tiles, client):
    xr.testing.assert_allclose(
        result.breaks.test_links(data.chunk(time=70)).compute(), result.breaks.test_links(data)
    )


def test_a_long_recording_needs_no_fused_graph(data, small_tiles):
    result, lazy = data.breaks.fit([150]), data.chunk(time=70)
    with dask.config.set({"optimization.fuse.active": False}):
        found = result.breaks.test_links(lazy - lazy.mean("time")).compute()
    xr.testing.assert_allclose(found, result.breaks.test_links(data))


def test_memory_does_not_grow_with_the_length(data):
    length = 1_000_000
    result = data.drop_vars("time").breaks.fit([150]).assign_attrs(xbreaks_samples=length)
    result["segment_stop"][-1] = length
    values = dask.array.random.default_rng(0).random((length, 4), chunks=(20_000, 4))
    long = xr.DataArray(values, {"channel": data["channel"]}, ("time", "channel"))
    result.breaks.residuals(long)[:5].compute()  # what the first call imports takes memory too
    tracemalloc.start()
    try:
        with dask.config.set({"array.chunk-size": "1MB", "scheduler": "synchronous"}):
            assert result.breaks.residuals(long).count() == 4 * (length - 1)
            assert result.breaks.labels(long).sum() == length - 150
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * length  # one channel, or the labels
