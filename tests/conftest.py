import os
import sys
import threading

import numpy as np
import pytest

from xbreaks._core.data import tiles
from xbreaks._execution import groups, streaming

pytest.register_assert_rewrite("support")
os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def one_recording_per_task(monkeypatch):
    """Cut even a tiny study into many groups."""
    monkeypatch.setattr(groups, "LONGEST_SECONDS", 0.0)


@pytest.fixture
def small_tiles(monkeypatch):
    """Cut a recording into tiles of 4,000 samples, and gather none that has several."""
    monkeypatch.setattr(tiles, "_MAX_TILE", 4000)
    monkeypatch.setattr(streaming, "GATHERED_VALUES", 0)


@pytest.fixture
def detections(monkeypatch):
    """A list that gains the values of each recording that reaches the core's `detect`."""
    from xbreaks._core import pipeline

    seen, lock, detect = [], threading.Lock(), pipeline.detect

    def counted(values, *args):
        with lock:
            seen.extend(values if isinstance(values, np.ndarray) else [values])
        return detect(values, *args)

    monkeypatch.setattr(pipeline, "detect", counted)
    return seen


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on loopback, which no test uses unless it opens a client."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as running:
        yield running


@pytest.fixture
def client(cluster):
    with cluster.get_client() as connected:
        yield connected
