"""Once a call has been interrupted, nothing of it reaches the store."""

import asyncio
import os
import signal
import threading
import time
from pathlib import Path

import dask
import pytest
import xarray as xr
import zarr
from support import study

import xbreaks

pytestmark = [
    pytest.mark.usefixtures("one_recording_per_task"),
    pytest.mark.skipif(os.name != "posix", reason="needs SIGINT"),
]
DATA = study([(30, 60, 90)] * 4)


def slow_store(folder, pattern, presses=1):
    """A store on which one write takes a while, and during which the user presses Ctrl-C."""
    caller = os.getpid()

    # Defined here, so that it goes to a cluster's workers by value.
    class Slow(zarr.storage.LocalStore):
        async def set(self, key, value):
            if not (Path(key).match(pattern) and is_first()):
                return await super().set(key, value)
            for _ in range(presses):
                os.kill(caller, signal.SIGINT)
                await asyncio.sleep(0.5)
            while presses > 1 and not (folder / "go on").exists():
                await asyncio.sleep(0.01)
            await super().set(key, value)
            return (folder / "landed").touch()

    def is_first():
        try:
            (folder / "begun").touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    return Slow(folder / "breaks.zarr")


def assert_the_next_run_is_its_own(store):
    result = xbreaks.detect_to_store(DATA, store, overwrite=True, n_breaks=1, max_breaks=32)
    time.sleep(0.3)  # for any stray write to land
    expected = DATA.chunk().breaks.detect(n_breaks=1, max_breaks=32)
    xr.testing.assert_equal(result.compute(), expected.compute())


@pytest.mark.parametrize("scheduler", ["threads", "synchronous", "cluster"])
@pytest.mark.parametrize("pattern", ["coefficients/zarr.json", "break_index/c/*/0"])
def test_a_call_waits_for_the_write_that_is_under_way(scheduler, pattern, tmp_path, request):
    if scheduler == "cluster":
        scheduler = request.getfixturevalue("client")
    store = slow_store(tmp_path, pattern)
    with dask.config.set(scheduler=scheduler):
        with pytest.raises(KeyboardInterrupt):
            xbreaks.detect_to_store(DATA, store)
        assert (tmp_path / "landed").exists()
        files = set(tmp_path.rglob("*"))
        time.sleep(0.3)
        assert set(tmp_path.rglob("*")) == files
        assert_the_next_run_is_its_own(store)


def test_a_second_interrupt_leaves_the_store_locked_until_the_write_is_done(tmp_path):
    store = slow_store(tmp_path, "break_index/c/*/0", presses=2)
    with pytest.raises(KeyboardInterrupt):
        xbreaks.detect_to_store(DATA, store)
    with pytest.raises(BlockingIOError, match="in use by another run"):
        xbreaks.detect_to_store(DATA, store, overwrite=True)
    (tmp_path / "go on").touch()
    while any("_release_after" in thread.name for thread in threading.enumerate()):
        time.sleep(0.01)
    assert (tmp_path / "landed").exists()
    assert_the_next_run_is_its_own(store)
