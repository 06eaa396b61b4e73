import io
import os
import subprocess
import sys
import threading
from collections import Counter

import dask
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that scipy brings)
import threadpoolctl
import xarray as xr
from dask.callbacks import Callback
from support import recording, refuse_to_compute, study
from tqdm import tqdm

import xbreaks
from xbreaks._core import pipeline
from xbreaks._execution import progress
from xbreaks._execution.parallel import DaskMap, single_threaded_blas


@pytest.fixture(scope="module")
def simulated():
    return xbreaks.simulate("paper1")["data"]


@pytest.fixture(scope="module")
def process_pool():
    """One pool for all calls, since dask would otherwise start new processes for each graph."""
    from concurrent.futures import ProcessPoolExecutor

    with ProcessPoolExecutor(2, mp_context=dask.multiprocessing.get_context()) as pool:
        yield pool


@pytest.fixture(params=["threads", "processes", "distributed"])
def scheduler(request):
    if request.param == "distributed":
        return {"scheduler": request.getfixturevalue("client")}
    if request.param == "processes":
        return {"scheduler": "processes", "pool": request.getfixturevalue("process_pool")}
    return {"scheduler": "threads", "num_workers": 3}


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


USUAL_BLAS_THREADS = blas_threads()


@pytest.mark.parametrize("method", ["adaptive", "paper"])
def test_dask_runs_several_tasks_in_each_of_the_first_two_stages(method, simulated):
    # With fewer breaks, the default's screening is too small to be worth a second task.
    many_breaks = recording((75, 150, 225), n_samples=300, n_channels=20)
    tasks = Counter()
    with Callback(pretask=lambda key, *_: tasks.update([dask.utils.key_split(key)])):
        (many_breaks if method == "adaptive" else simulated).breaks.detect(method=method)
    assert tasks["candidates"] > 1
    assert tasks["screening"] > 1


def test_the_active_scheduler_is_the_one_that_runs(simulated):
    with dask.config.set(scheduler=refuse_to_compute), pytest.raises(AssertionError):
        simulated.breaks.detect()


@pytest.mark.usefixtures("one_recording_per_task")
def test_every_scheduler_gives_the_same_result(scheduler, simulated):
    def results():
        lazy = study().chunk(time=60).breaks.detect().compute()
        return simulated.breaks.detect(diagnostics=True), study().breaks.detect(), lazy

    with dask.config.set(scheduler="synchronous"):
        expected = results()
    with dask.config.set(scheduler):
        for result, wanted in zip(results(), expected, strict=True):
            xr.testing.assert_identical(result, wanted)


@pytest.mark.usefixtures("one_recording_per_task")
def test_a_workers_error_names_the_recording(scheduler):
    data = study()
    data[2] = np.nan
    with dask.config.set(scheduler), pytest.raises(ValueError, match="Recording subject=s2"):
        data.breaks.detect(on_error="raise")


def test_detect_can_be_called_from_the_users_own_tasks(client):
    def task(data):
        import xbreaks  # noqa: F401  (registers the accessor in the worker)

        return data.breaks.detect()

    futures = client.map(task, [recording(seed=seed) for seed in range(3)])
    found = [future.result(timeout=120)["break_index"].values.tolist() for future in futures]
    assert found == [[60]] * 3


def test_pieces_come_back_in_order_and_untouched(scheduler):
    pieces = [(len, "abc"), "candidates", [1, (2, 3)], {"a": 1}]
    with dask.config.set(scheduler):
        assert DaskMap(progress.Progress(False))(repr, pieces, "x") == list(map(repr, pieces))


def test_a_task_may_refer_to_a_map_whose_bar_is_showing(client):
    with progress.Progress(True) as shown:
        run = DaskMap(shown)
        assert run(lambda _: run.progress.enabled, range(2), "x") == [False, False]


def test_blas_has_one_thread_in_every_worker(scheduler):
    def count(_):
        pools = threadpoolctl.threadpool_info()
        return max(pool["num_threads"] for pool in pools if pool["user_api"] == "blas")

    with dask.config.set(scheduler):
        assert DaskMap(progress.Progress(False))(count, range(4), "x") == [1] * 4


def test_blas_has_one_thread_in_a_lazy_task_and_its_own_count_after(monkeypatch):

    seen, detect = set(), pipeline.detect
    monkeypatch.setattr(pipeline, "detect", lambda *a: seen.update(blas_threads()) or detect(*a))
    study().chunk().breaks.detect().compute()
    assert (seen, blas_threads()) == ({1}, USUAL_BLAS_THREADS)


def test_overlapping_calls_keep_the_blas_limit_until_the_last_one_ends():
    entered, leave = threading.Event(), threading.Event()

    def second_call():
        with single_threaded_blas():
            entered.set()
            leave.wait()
            seen.update(blas_threads())

    seen, thread = set(), threading.Thread(target=second_call)
    with single_threaded_blas():
        thread.start()
        entered.wait()
    leave.set()
    thread.join()
    assert (seen, blas_threads()) == ({1}, USUAL_BLAS_THREADS)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "patience", "progress", "shown"),
    [
        (Terminal, 0, None, True),
        (Terminal, 1e6, None, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, None, False),
        (io.StringIO, 1e6, True, True),
    ],
)
def test_a_bar_shows_on_long_work_in_a_terminal(stream, patience, progress, shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr("xbreaks._execution.progress.PATIENCE", patience)
    study().breaks.detect(progress=progress)
    assert ("recordings" in sys.stderr.getvalue()) == shown


def test_one_detect_has_one_bar_that_names_its_stages(simulated, monkeypatch):
    bars, counts, stream = [], [], io.StringIO()

    class Watched(tqdm):
        def __init__(self, **options):
            bars.append(self)
            super().__init__(**options, file=stream)

        def update(self, amount):
            super().update(amount)
            counts.append(self.n)

    monkeypatch.setattr(progress, "_tqdm", lambda: Watched)
    simulated.breaks.detect(method="paper", progress=True)
    (bar,) = bars
    assert counts == sorted(counts)
    assert (counts[-1], bar.disable) == (bar.total, True)
    assert 0 <= stream.getvalue().index("candidates") < stream.getvalue().index("screening")


FORKING = """
import multiprocessing, xbreaks

def count(chunked):
    data = xbreaks.simulate("paper1")["data"]
    return int((data.chunk() if chunked else data).breaks.detect(n_breaks=2)["n_breaks"])

assert [count(False), count(True)] == [2, 2]
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(count, [False, True]).get(timeout=60) == [2, 2]
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_detect_after_its_parent_has():
    subprocess.run([sys.executable, "-c", FORKING], check=True)


@pytest.mark.parametrize("where", ["threads", "client"])
def test_a_lazy_result_warns_of_a_cap_that_nobody_set(where, request):
    data = recording(range(50, 2050, 50), n_samples=2050).chunk()
    with dask.config.set(scheduler=where if where == "threads" else request.getfixturevalue(where)):
        with pytest.warns(UserWarning, match="32 strongest breaks.*max_breaks="):
            assert data.breaks.detect(penalty=1e-3)["n_breaks"].compute() == 32
        assert data.breaks.detect(penalty=1e-3, max_breaks=5)["n_breaks"].compute() == 5


@pytest.mark.usefixtures("one_recording_per_task")
def test_threads_work_on_small_recordings_at_the_same_time(monkeypatch):
    detect, all_three = pipeline.detect, threading.Barrier(3, timeout=60)

    def together(*arguments):
        all_three.wait()
        return detect(*arguments)

    monkeypatch.setattr(pipeline, "detect", together)
    with dask.config.set(scheduler="threads", num_workers=3):
        assert not study().breaks.detect()["status"].any()
