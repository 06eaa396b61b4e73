import contextlib
import itertools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from support import recording, status_of, study

import xbreaks
from xbreaks._execution import groups
from xbreaks._store import opening, safety, writing

pytestmark = pytest.mark.usefixtures("one_recording_per_task")


@pytest.fixture(scope="module")
def data():
    return study(time=pd.date_range("2020", periods=120, freq="s"))


@pytest.fixture(scope="module")
def expected(data):
    return data.chunk().breaks.detect().compute()


@pytest.fixture
def store(tmp_path):
    return tmp_path / "breaks.zarr"


@pytest.fixture
def interrupted(data, store, monkeypatch):
    """A store in which the disk filled up halfway through the second recording to be written."""
    write, begun = writing._write, []

    def failing(array, region, values):
        begun.extend([region] if region not in begun else [])
        if len(begun) > 1 and array.basename == "coefficients":
            raise OSError("No space left on device")
        write(array, region, values)

    with monkeypatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(writing, "_write", failing)
        with pytest.raises(OSError, match="No space"):
            xbreaks.detect_to_store(data, store)
    return store


def test_the_store_holds_what_detect_gives(data, expected, store):
    result = xbreaks.detect_to_store(data.chunk(time=50), store)
    assert result["coefficients"].chunks is not None
    del result.attrs["xbreaks_study"]
    xr.testing.assert_identical(result.compute(), expected)
    assert len(xr.open_zarr(store).breaks.summary()) == 3


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (study(time=xr.date_range("2000", periods=120, calendar="360_day")), {"max_breaks": 2}),
        (study(time=pd.timedelta_range(0, periods=120, freq="4ms")), {"diagnostics": True}),
        (study().to_dataset("channel").expand_dims(run=2), {"n_breaks": 0}),
        (recording(time=np.arange(120) / 7), {"lags": "auto"}),
    ],
    ids=["cftime", "timedelta", "dataset", "one recording"],
)
def test_other_kinds_of_input_reach_the_store_intact(data, options, store, monkeypatch):
    monkeypatch.setattr(groups, "LONGEST_SECONDS", 5.0)
    result = xbreaks.detect_to_store(data, str(store), **options)
    xr.testing.assert_equal(result.compute(), data.chunk().breaks.detect(**options).compute())


def test_after_a_failed_write_only_the_rest_is_done(interrupted, data, expected, detections):
    partial = xr.open_zarr(interrupted).compute()
    assert sorted(status_of(partial)) == ["ok", "pending", "pending"]
    pending = partial.isel(subject=np.equal(status_of(partial), "pending"))
    assert pending["n_breaks"].values.tolist() == [-1, -1]
    assert pending["break_time"][:, 2:].isnull().all()
    with pytest.warns(UserWarning, match="unfinished"):
        assert len(partial.breaks.summary()) == partial["n_breaks"].max()
    result = xbreaks.detect_to_store(data.chunk(time=30), interrupted)
    assert len(detections) == 2
    xr.testing.assert_equal(result.compute(), expected)
    xbreaks.detect_to_store(data, interrupted)
    assert len(detections) == 2


def test_a_resumed_run_keeps_the_stores_groups(interrupted, data, expected, monkeypatch):
    monkeypatch.setattr(groups, "LONGEST_SECONDS", 5.0)
    xr.testing.assert_equal(xbreaks.detect_to_store(data, interrupted).compute(), expected)


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_a_resumed_run_keeps_the_stores_unit_of_time(unit, interrupted, data, expected):
    reread = data.assign_coords(time=data.indexes["time"].as_unit(unit))
    xr.testing.assert_equal(xbreaks.detect_to_store(reread, interrupted).compute(), expected)


def during_the_first_detection(action, monkeypatch):
    from xbreaks._core import pipeline

    detect = pipeline.detect

    def interfered_with(*arguments):
        monkeypatch.setattr(pipeline, "detect", detect)
        action()
        return detect(*arguments)

    monkeypatch.setattr(pipeline, "detect", interfered_with)


@pytest.mark.parametrize("kind", ["folder", "url"])
def test_a_second_call_is_kept_out(kind, data, expected, tmp_path, monkeypatch):
    store = tmp_path / "breaks.zarr" if kind == "folder" else f"memory://{tmp_path.name}"

    def call_again():
        for options in ({}, {"overwrite": True, "lags": 2}):
            with pytest.raises(BlockingIOError, match="in use by another run"):
                xbreaks.detect_to_store(data, store, **options)

    during_the_first_detection(call_again, monkeypatch)
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_equal(xbreaks.detect_to_store(data, store).compute(), expected)
    assert {path.name for path in tmp_path.iterdir()} <= {"breaks.zarr"}


def test_a_task_that_outlives_its_run_writes_nothing(data, store, monkeypatch):
    other = data.copy()
    other[0] = data[2]
    monkeypatch.setattr(safety, "locked", lambda store: contextlib.nullcontext(safety.Lease()))
    monkeypatch.setattr(opening, "study_digest", lambda call: "alike")
    during_the_first_detection(
        lambda: xbreaks.detect_to_store(other, store, overwrite=True), monkeypatch
    )
    with dask.config.set(scheduler="synchronous"), pytest.raises(OSError, match="another run"):
        xbreaks.detect_to_store(data, store)
    assert xr.open_zarr(store)["n_breaks"].values.tolist() == [2, 0, 2]


def test_a_disk_that_fills_at_any_write_of_the_attributes(data, expected, tmp_path, monkeypatch):
    put, room = zarr.storage.LocalStore.set, [0]

    async def failing(self, key, value):
        room[0] -= key == "zarr.json"
        if room[0] < 0:
            raise OSError("No space left on device")
        await put(self, key, value)

    for count in itertools.count():
        store, room[0] = tmp_path / str(count), count
        with monkeypatch.context() as patch, contextlib.suppress(OSError):
            patch.setattr(zarr.storage.LocalStore, "set", failing)
            xbreaks.detect_to_store(data[:1], store)
            break
        assert xbreaks.detect_to_store(data[:1], store).attrs.items() >= expected.attrs.items()
    assert count > 1


@pytest.mark.parametrize("seconds", [0.0, 5.0], ids=["alone", "in a group"])
def test_one_changed_value_is_noticed(seconds, store, monkeypatch, detections):
    monkeypatch.setattr(groups, "LONGEST_SECONDS", seconds)
    data = study([()] * 10)
    xbreaks.detect_to_store(data, store)
    before = snapshot(store)
    xbreaks.detect_to_store(data.transpose("channel", ...).chunk(time=50), store)
    data[2, 100, 1] += 1  # in a recording that the study's digest does not sample
    with pytest.raises(ValueError, match=r"other values of recording subject=s2\. .*overwrite"):
        xbreaks.detect_to_store(data, store)
    assert (snapshot(store), len(detections)) == (before, 10)


def test_a_cap_that_nobody_set_is_warned_of(store):
    data = recording(range(50, 2050, 50), n_samples=2050)
    for _ in ("made", "opened again"):
        with pytest.warns(UserWarning, match="32 strongest breaks.*max_breaks="):
            assert status_of(xbreaks.detect_to_store(data, store, penalty=1e-3)) == "capped"
    assert xbreaks.detect_to_store(data, store, penalty=1e-3, max_breaks=32)["n_breaks"] == 32


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_another_run_is_refused_and_nothing_is_touched(interrupted, data):
    before = snapshot(interrupted)
    for options, message in [
        ({"lags": 2}, "lags=1, not 2"),
        ({"tuning": xbreaks.Tuning(rho=0.5)}, "Tuning.rho=None, not 0.5"),
    ]:
        with pytest.raises(ValueError, match=message):
            xbreaks.detect_to_store(data, interrupted, **options)
    for other in [
        data[:2],
        data + 1e-9,
        data.assign_coords(subject=["x", "y", "z"]),
        data.assign_coords(channel=["x", "y"]),
        data.assign_coords(time=data["time"] + np.timedelta64(1, "D")),
    ]:
        with pytest.raises(ValueError, match="study of other shape, coordinates or values"):
            xbreaks.detect_to_store(other, interrupted)
    assert snapshot(interrupted) == before


def test_an_unfinished_store_of_another_version_is_refused(interrupted, data):
    metadata = json.loads((interrupted / "zarr.json").read_text())
    metadata["attributes"]["xbreaks_version"] = "0.0.1"
    (interrupted / "zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match=r"begun by xbreaks 0\.0\.1"):
        xbreaks.detect_to_store(data, interrupted)


def test_a_run_stopped_by_a_bad_recording_can_go_on_with_flags(store):
    data = study()
    data[1] = np.nan
    with pytest.raises(ValueError, match="Recording subject=s1"):
        xbreaks.detect_to_store(data, store, on_error="raise")
    assert status_of(xbreaks.detect_to_store(data, store)) == ["ok", "no_usable_channel", "ok"]


def test_another_zarr_store_is_replaced_only_on_request(data, expected, store):
    xr.Dataset({"precious": 1}).to_zarr(store, consolidated=False, zarr_format=2)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        xbreaks.detect_to_store(data, store)
    assert xr.open_zarr(store, consolidated=False)["precious"] == 1
    xr.testing.assert_equal(xbreaks.detect_to_store(data, store, overwrite=True).load(), expected)


def test_files_folders_and_the_input_are_never_replaced(data, tmp_path):
    (tmp_path / "notes.txt").write_text("keep")
    data.drop_vars(["subject", "channel"]).to_zarr(tmp_path / "study.zarr", consolidated=False)
    opened = xr.open_zarr(tmp_path / "study.zarr", consolidated=False)["signal"]
    before = snapshot(tmp_path)
    for place in (tmp_path, tmp_path / "notes.txt", tmp_path / "study.zarr"):
        for source in (opened, opened * 2):
            with pytest.raises(FileExistsError):
                xbreaks.detect_to_store(source, place, overwrite=True)
    assert snapshot(tmp_path) == before


def test_a_bad_call_makes_no_store(data, store):
    with pytest.raises(TypeError, match="no option 'lag'"):
        xbreaks.detect_to_store(data, store, lag=2)
    with pytest.raises(TypeError, match="DataArray or Dataset"):
        xbreaks.detect_to_store(data.values, store)
    assert not store.exists()


@pytest.mark.parametrize("kind", ["url", "object"])
def test_a_store_need_not_be_a_folder(kind, data, expected, tmp_path):
    store = f"memory://{tmp_path.name}" if kind == "url" else zarr.storage.MemoryStore()
    xr.testing.assert_equal(xbreaks.detect_to_store(data, store).compute(), expected)


def test_a_file_url_is_a_folder(data, expected, tmp_path):
    store = tmp_path / "my results" / "breaks.zarr"
    xbreaks.detect_to_store(data, store.as_uri())
    xr.testing.assert_equal(xr.open_zarr(store).compute(), expected)


def test_a_url_with_other_things_is_never_replaced(data, tmp_path):
    files = fsspec.get_mapper(url := f"memory://{tmp_path.name}")
    files["notes.txt"] = b"keep"
    with pytest.raises(FileExistsError, match="not empty"):
        xbreaks.detect_to_store(data, url, overwrite=True)
    assert dict(files) == {"notes.txt": b"keep"}


# Waits to be killed just before its n-th file lands in the store.
VICTIM = """
import os, pathlib, sys, time
import dask, pandas as pd, xbreaks
from support import study

store, pattern, countdown = sys.argv[1], sys.argv[2], [int(sys.argv[3])]

def pause(event, arguments):
    if event in ("os.rename", "os.link") and pathlib.Path(arguments[1]).match(pattern):
        countdown[0] -= 1
        if countdown[0] <= 0:
            print("now", flush=True)
            time.sleep(600)

sys.addaudithook(pause)
xbreaks._execution.groups.LONGEST_SECONDS = 0
dask.config.set(scheduler="synchronous")
xbreaks.detect_to_store(study(time=pd.date_range("2020", periods=120, freq="s")), store)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize(
    ("pattern", "count", "n_done"),
    [
        ("breaks.zarr/zarr.json", 1, None),
        ("coefficients/zarr.json", 1, None),
        ("coefficients/c/*/0/0/0/0", 2, 1),
        ("status/c/*", 3, 2),
    ],
)
def test_a_killed_run_is_resumed(pattern, count, n_done, data, expected, store, detections):
    command = [sys.executable, "-c", VICTIM, store, pattern, str(count)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[1]) as victim:
        try:
            assert victim.stdout.readline() == b"now\n"
            with pytest.raises(BlockingIOError, match="another run"):
                xbreaks.detect_to_store(data, store)
        finally:
            victim.send_signal(signal.SIGKILL)
    if n_done is not None:
        partial = xr.open_zarr(store).compute()
        done = np.equal(status_of(partial), "ok")
        assert status_of(partial).count("pending") == 3 - n_done
        xr.testing.assert_equal(partial.isel(subject=done), expected.isel(subject=done))
    xr.testing.assert_equal(xbreaks.detect_to_store(data, store).compute(), expected)
    assert len(detections) == 3 - (n_done or 0)


@pytest.mark.filterwarnings("ignore")
def test_a_cluster_that_loses_a_worker_finishes_all_the_same(client, data, expected, store):
    lost = store.with_name("lost")

    def die_once_while_writing():
        write = writing._write

        def dying(array, region, values):
            if array.basename == "coefficients" and region[0].start == 1 and not lost.exists():
                lost.touch()
                os._exit(1)
            write(array, region, values)

        writing._write = dying

    client.run(die_once_while_writing)
    result = xbreaks.detect_to_store(data.chunk(time=60), store)
    assert lost.exists()
    xr.testing.assert_equal(result.compute(), expected)
