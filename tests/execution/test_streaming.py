"""A long dask-backed recording gives the result that it would in memory, and is never gathered."""

import threading
import tracemalloc
import weakref
from collections import Counter

import dask
import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same_but_for_padding, refuse_to_compute, status_of, switching

import xbreaks
from xbreaks._core.data import tiles
from xbreaks._execution import groups, progress, streaming
from xbreaks._execution.parallel import share_of_workers

pytestmark = pytest.mark.usefixtures("small_tiles")
TRUTH = [7_000, 17_500]


class Disk:
    """An array that counts what is read of it, and how much of that is in memory at once."""

    def __init__(self, values):
        self._values, self._lock = values, threading.RLock()
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim
        self.reads, self.held, self.most_held = Counter(), 0, 0

    def __getitem__(self, index):
        part = self._values[index].copy()
        if part.size:
            self._hold(part.size, str(index))
            weakref.finalize(part, self._hold, -part.size)
        return part

    def _hold(self, size, index=None):
        with self._lock:
            self.reads.update([index] if index else [])
            self.held += size
            self.most_held = max(self.most_held, self.held)

    def opened(self, chunks):
        values = dask.array.from_array(self, chunks, name=False, meta=np.empty((0, 0)))
        return xr.DataArray(values, dims=("time", "channel"))


def messy():
    data = switching(TRUTH, 30_000, 4)
    data += 2 * np.sin(np.arange(len(data)) / 5)[:, None]
    data[:, 2] = 1.0
    data[[3_749, 3_750, 20_000], 0] += 80
    data[::13, 1] = data[9_000:16_500] = data[25_000:] = np.nan
    return data.assign_coords(time=pd.date_range("2024", periods=len(data), freq="2ms"))


@pytest.mark.parametrize(
    "chunks",
    [
        {"time": 3_750},
        {"time": 333},
        {"time": 11_000, "channel": 3},
        {"time": (1, 0, 20_000, 9_999)},
        {"channel": 1},
        {},
    ],
    ids=str,
)
def test_the_result_is_that_in_memory_whatever_the_chunks(chunks, detections):
    data = messy()
    assert_same_but_for_padding(data.chunk(chunks).breaks.detect(), data.breaks.detect())
    assert sum(isinstance(one, streaming.DaskSource) for one in detections) == 1


def test_tiles_that_are_made_afresh_are_those_that_are_held(monkeypatch):
    held = messy().breaks.detect(lags="auto")
    monkeypatch.setattr(tiles, "_MAX_HELD_VALUES", 0)
    xr.testing.assert_identical(messy().breaks.detect(lags="auto"), held)


def test_the_stages_of_a_batch_wait_until_they_are_asked():
    study = xr.concat([switching(TRUTH), switching([]) * np.nan, switching([9_000])], "subject")

    def in_stages(data):
        return data.breaks.fit(data.breaks.screen(data.breaks.candidates()))

    with dask.config.set(scheduler=refuse_to_compute):
        lazy = in_stages(study.chunk(subject=2, time=5_000))
    assert_same_but_for_padding(lazy, expected := in_stages(study))
    assert status_of(expected) == ["ok", "no_usable_channel", "ok"]


def test_trials_and_drivers():
    trials = xr.concat([switching(TRUTH, seed=seed) for seed in (1, 2)], "trial")
    load = xr.DataArray(np.random.default_rng(0).normal(size=24_000), dims="time", name="load")
    data, options = trials + load, {"exog": load, "pool": "trial"}
    lazy = data.chunk(trial=1, time=5_000).breaks.detect(**options)
    assert_same_but_for_padding(lazy, expected := data.breaks.detect(**options))
    np.testing.assert_allclose(expected["break_index"], TRUTH, atol=10)


@pytest.mark.parametrize("chunks", [(500, 3), (4_000, 1), (10_000, 3)])
def test_three_passes_read_each_chunk_about_once_and_hold_little(chunks, monkeypatch):
    disk, calls, read = Disk(switching([100_000], 400_000).values), [], streaming.DaskSource.map

    def counted(self, work, spans, *rest):
        before, found = disk.reads.total(), read(self, work, spans, *rest)
        calls.append((len(spans), disk.reads.total() - before))
        return found

    monkeypatch.setattr(streaming.DaskSource, "map", counted)
    with dask.config.set(num_workers=2):
        assert disk.opened(chunks).breaks.detect()["n_breaks"].values == 1
    passes = [n_reads / len(disk.reads) for n_tiles, n_reads in calls if n_tiles == 100]
    assert len(passes) == 3
    assert max(passes) < 1.1
    # An excerpt of 16 stretches is read twice, and so are a few tiles for each segment.
    assert sum(n_tiles for n_tiles, _ in calls) - 300 <= 2 * 32 + 20
    assert disk.most_held < np.prod(disk.shape) / 5


def test_chunks_that_span_the_whole_length_are_read_in_parts(monkeypatch):
    monkeypatch.setattr(groups, "PASS_BYTES", 2e5)
    disk = Disk(switching([100_000], 200_000).values)
    with dask.config.set(num_workers=2):
        assert disk.opened((-1, 1)).breaks.detect()["n_breaks"].values == 1
    assert disk.most_held < np.prod(disk.shape) / 5


def test_a_mean_that_all_chunks_need_is_computed_once():
    disk = Disk(switching([100_000], 400_000).values)
    data = disk.opened((4_000, 3))
    with dask.config.set(num_workers=2):
        assert (data - data.mean("time")).breaks.detect()["n_breaks"].values == 1
    assert min(disk.reads.values()) == 4
    assert disk.most_held < np.prod(disk.shape) / 5


def test_spans_in_any_order_and_past_the_end(monkeypatch):
    monkeypatch.setattr(streaming, "_STEPS_PER_WORKER", 1)
    values = np.arange(600).reshape(2, 100, 3)
    spans = np.array([[90, 120], [0, 7], [3, 50], [14, 21], [99, 100]])
    with share_of_workers(1, needs_cluster=False) as workers:
        array = dask.array.from_array(values, (1, 7, 2))
        reader = streaming.DaskSource(array, workers, progress.Progress(False))
        found = reader.map(np.multiply, spans, [1, 2, 3, 4, 5], "reading")
    for job, ((start, stop), part) in enumerate(zip(spans, found, strict=True), 1):
        np.testing.assert_array_equal(part, job * values[:, start:stop])


def test_a_fault_is_raised_with_its_position():
    data = switching([])
    data[15_000, 1] = np.inf
    with pytest.raises(ValueError, match="sample 15000 of channel 1"):
        data.chunk(time=5_000).breaks.detect().compute()


def test_what_needs_the_whole_is_refused_at_once():
    data = xr.DataArray(dask.array.zeros((40_000_000, 20)), dims=("time", "channel"))
    with dask.config.set(scheduler=refuse_to_compute):
        with pytest.raises(ValueError, match="max_memory is"):
            data.breaks.detect(method="paper")
        with pytest.raises(ValueError, match="leave out return_path"):
            data.breaks.candidates(return_path=True)


@pytest.mark.parametrize("axis", ["none", "seconds", "dates", "zone", "uneven"])
@pytest.mark.filterwarnings("ignore:'time' is unevenly")
def test_a_long_time_axis_is_not_copied(axis, monkeypatch):
    length = 2_000_000
    monkeypatch.setattr("xbreaks._inputs.time._BLOCK", 2**14)
    data = xr.DataArray(dask.array.zeros((length, 2)), dims=("time", "channel"))
    if axis in ("dates", "zone"):
        zone = "Europe/Paris" if axis == "zone" else None
        data["time"] = pd.date_range("2024", periods=length, freq="2ms", tz=zone)
    elif axis != "none":
        data["time"] = (np.arange(length) / 500) ** (2 if axis == "uneven" else 1)
    data[:100].breaks.detect()  # for the imports
    tracemalloc.start()
    try:
        data.breaks.detect()
        data.breaks.fit(at=[data[:1001].get_index("time")[-1]])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * length


def test_a_store_knows_its_input_whatever_the_chunks(tmp_path, monkeypatch, detections):
    monkeypatch.setattr("xbreaks._store.digests._SPAN_VALUES", 10_000)
    data, store = messy(), tmp_path / "breaks.zarr"
    stored = xbreaks.detect_to_store(data.chunk(time=5_000), store)
    for same in (data, data.chunk(time=1_234, channel=3)):
        xbreaks.detect_to_store(same, store)
    assert [type(one) for one in detections] == [streaming.DaskSource]
    assert_same_but_for_padding(stored, data.breaks.detect())
    data[22_222, 0] += 1
    with pytest.raises(ValueError, match="other values of the recording"):
        xbreaks.detect_to_store(data.chunk(time=5_000), store)


@pytest.mark.parametrize("is_stored", [False, True])
def test_there_is_one_bar(is_stored, tmp_path, monkeypatch, capsys):
    bars, tqdm = [], progress._tqdm()
    monkeypatch.setattr(
        progress, "_tqdm", lambda: lambda **looks: bars.append(tqdm(**looks)) or bars[-1]
    )
    data = switching(TRUTH).chunk(time=5_000)
    if is_stored:
        xbreaks.detect_to_store(data, tmp_path / "breaks.zarr", progress=True)
    else:
        data.breaks.detect(progress=True).compute()
    (bar,) = bars
    assert bar.n == bar.total >= 3 * 6
    assert "estimation" in capsys.readouterr().err


def test_on_a_cluster(client, tmp_path, monkeypatch, capsys):
    monkeypatch.undo()  # the workers have tiles of the real size
    monkeypatch.setattr(streaming, "GATHERED_VALUES", 0)
    data = switching([50_000], 70_000, 2)
    with dask.config.set(scheduler="synchronous"):
        expected = data.breaks.detect()
    noise = dask.array.zeros(data.shape, chunks=(20_000, 1))
    lazy = data + noise
    assert_same_but_for_padding(lazy.breaks.detect(progress=True), expected)
    assert "estimation" in capsys.readouterr().err
    assert_same_but_for_padding(xbreaks.detect_to_store(lazy, tmp_path / "one.zarr"), expected)
    study = xr.concat([lazy] * 3, "subject")
    for batch in (study, study.persist()):
        assert_same_but_for_padding(batch.breaks.detect().isel(subject=2), expected)
