"""The passes over a long recording end soon after Ctrl-C."""

import os
import signal
import time
import uuid

import dask
import dask.array
import numpy as np
import pytest
import xarray as xr
from support import study

import xbreaks

pytestmark = [
    pytest.mark.usefixtures("one_recording_per_task"),
    pytest.mark.skipif(os.name != "posix", reason="needs SIGINT"),
]
N_CHUNKS = 60  # enough for a recording to be read in passes


def interrupting(folder):
    """Two long recordings. Each reading of a chunk leaves a file, and the first presses Ctrl-C."""
    caller = os.getpid()

    def read(chunk):
        (folder / uuid.uuid4().hex).touch()
        try:
            (folder / "pressed").touch(exist_ok=False)
            os.kill(caller, signal.SIGINT)
        except FileExistsError:
            pass
        time.sleep(0.05)
        return chunk

    shape = (2, N_CHUNKS * 2**16, 3)
    values = dask.array.random.default_rng(0).normal(size=shape, chunks=(1, 2**16, 3))
    values = values.map_blocks(read, meta=np.empty((0, 0, 0)))
    return xr.DataArray(values, dims=("subject", "time", "channel"))


def readings_when_quiet(folder):
    before, now = -1, 0
    while now > before:
        time.sleep(0.5)
        before, now = now, len(list(folder.iterdir()))
    return now


@pytest.mark.parametrize("scheduler", ["threads", "cluster"])
@pytest.mark.parametrize("call", ["compute", "store"])
def test_no_pass_runs_on(scheduler, call, tmp_path, request, monkeypatch):
    if scheduler == "cluster":
        scheduler = request.getfixturevalue("client")
    monkeypatch.setattr("xbreaks._store.opening.study_digest", lambda call: "reads nothing")
    (folder := tmp_path / "readings").mkdir()
    data = interrupting(folder)
    calls = {
        "compute": lambda: data.breaks.detect().compute(),
        "store": lambda: xbreaks.detect_to_store(data, tmp_path / "breaks.zarr"),
    }
    with dask.config.set(scheduler=scheduler):
        study().chunk().breaks.detect().compute()  # loading the kernels would pass for quiet
        with pytest.raises(KeyboardInterrupt):
            calls[call]()
    assert readings_when_quiet(folder) < N_CHUNKS / 2
