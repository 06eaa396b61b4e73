"""Memory and scaling on many recordings and on one long one, as a Markdown table.

    python benchmarks/scale.py [--quick] [--only {many,long}] [--folder FOLDER]

The full run needs two idle cores and 6 GB of disk. Each memory figure is the peak resident size
of a fresh process and all its workers. A time in the same row is of that one run, and any other
is the best of four.
"""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import dask
import dask.array
import numpy as np
import psutil
import xarray as xr
from distributed import Client

import xbreaks

Row = tuple[str, str]
N_CHANNELS = 20
CHUNK = 200_000  # samples of the long recording: 32 MB


def study(n_recordings: int, n_samples: int, n_channels: int = N_CHANNELS) -> xr.DataArray:
    """A lazy study: one simulated recording with two breaks, under fresh noise for each subject."""
    identity = np.eye(n_channels)
    models = [0.6 * identity, -0.6 * identity, 0.6 * np.roll(identity, 1, axis=0)]
    base = xbreaks.simulate(coefficients=models, n_samples=n_samples)["data"]
    per_chunk = max(1, 200_000 // base.size)
    noise = dask.array.random.default_rng(0).standard_normal(
        (n_recordings, *base.shape), chunks=(per_chunk, -1, -1)
    )
    values = base.values + 0.3 * noise
    return xr.DataArray(values, dims=("subject", "time", "channel"), name="signal")


@contextmanager
def workers(kind: str, count: int) -> Iterator[None]:
    """Make so many threads, or processes of a local cluster, the active scheduler."""
    if kind == "threads":
        with dask.config.set(scheduler="threads", num_workers=count):
            yield
    else:
        local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
        with Client(n_workers=count, threads_per_worker=1, **local):
            yield


def process_study(source: Path, target: Path, kind: str, resumable: bool) -> None:
    warnings.filterwarnings("ignore", "Consolidated metadata")
    data = xr.open_zarr(source)["signal"]
    with workers(kind, 2):
        if resumable:
            xbreaks.detect_to_store(data, target, overwrite=True, progress=False)
        else:
            data.breaks.detect().to_zarr(target, mode="w")


def peak_and_time(work: Callable, *arguments: object) -> tuple[float, float]:
    """The peak bytes and the seconds of `work` in a process of its own."""
    child = multiprocessing.get_context("spawn").Process(target=work, args=arguments)
    start, peak = time.perf_counter(), 0
    child.start()
    while child.is_alive():
        with suppress(psutil.NoSuchProcess):
            parent = psutil.Process(child.pid)
            family = [parent, *parent.children(recursive=True)]
            peak = max(peak, sum(one.memory_info().rss for one in family))
        child.join(0.05)
    if child.exitcode:
        raise RuntimeError(f"{work.__name__}{arguments} failed")
    return peak, time.perf_counter() - start


def memory_row(data: xr.DataArray, folder: Path, kind: str, resumable: bool) -> tuple[Row, float]:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        source, target = Path(scratch, "study.zarr"), Path(scratch, "breaks.zarr")
        data.to_zarr(source)
        peak, seconds = peak_and_time(process_study, source, target, kind, resumable)
        padded = xr.open_zarr(target).nbytes
        on_disk = sum(path.stat().st_size for path in target.rglob("*") if path.is_file())
    chunks = ", chunked along time" if data.data.numblocks[1] > 1 else ""
    call = "detect_to_store" if resumable else "to_zarr"
    what = f"{describe(data)} ({data.nbytes / 1e6:,.0f} MB{chunks}), `{call}`, 2 {kind}"
    figures = (
        f"{peak / 1e9:.2f} GB peak, {seconds:.0f} s; "
        f"result {on_disk / 1e6:,.1f} MB on disk, {padded / 1e6:,.0f} MB padded"
    )
    return (what, figures), peak


def memory_rows(data: xr.DataArray, folder: Path, kind: str, resumable: bool) -> Iterator[Row]:
    """A tenth of a study, and then the whole."""
    peaks = []
    for part in (data[: len(data) // 10], data):
        row, peak = memory_row(part, folder, kind, resumable)
        peaks.append(peak)
        yield row
    yield "Ten times those recordings", f"{peaks[1] / peaks[0]:.2f} times the memory"


def long_chunk(breaks: np.ndarray, log: Path, block_id: tuple[int, int]) -> np.ndarray:
    """A chunk of noise whose memory changes sign at the `breaks`. It leaves a byte in `log`."""
    with log.open("ab") as file:
        file.write(b".")
    # The last shocks of the chunk before, so that the process runs on without a seam.
    before, last = (
        np.random.default_rng([1, number]).standard_normal((1, N_CHANNELS))
        for number in (block_id[0], block_id[0] + 1)
    )
    values = np.random.default_rng([2, block_id[0]]).standard_normal((CHUNK, N_CHANNELS))
    values[-1:] = last
    segment = breaks.searchsorted(block_id[0] * CHUNK + np.arange(CHUNK), "right")
    memory = 0.4 * (-1.0) ** segment[:, None]
    values[1:] += memory[1:] * values[:-1]
    values[:1] += memory[:1] * before
    return values


def process_long(n_samples: int, kind: str, folder: Path) -> None:
    """Detect a recording that is made as it is read, and note the errors and the seconds."""
    breaks = (np.array([0.2137, 0.5521, 0.8309]) * n_samples).astype(int)
    chunks = ((CHUNK,) * (n_samples // CHUNK), (N_CHANNELS,))
    make = partial(long_chunk, breaks, folder / "reads")
    values = dask.array.map_blocks(make, chunks=chunks, meta=np.empty((0, 0)))
    with workers(kind, 2):
        start = time.perf_counter()
        result = xr.DataArray(values, dims=("time", "channel")).breaks.detect(progress=False)
        found = result["break_index"].values
        seconds = time.perf_counter() - start
    np.savez(folder / "found.npz", found=found[found >= 0], breaks=breaks, seconds=seconds)


def long_rows(n_samples: int, kind: str, folder: Path) -> Iterator[Row]:
    """A tenth of one long recording, and then the whole."""
    figures = []
    for length in (n_samples // 10, n_samples):
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            peak, _ = peak_and_time(process_long, length, kind, Path(scratch))
            passes = Path(scratch, "reads").stat().st_size / (length // CHUNK)
            with np.load(Path(scratch, "found.npz")) as saved:
                found, breaks, seconds = saved["found"], saved["breaks"], float(saved["seconds"])
        error = np.abs(found[:, None] - breaks).min(axis=0, initial=length).max()
        figures.append((peak, seconds))
        yield (
            f"{length:,} x {N_CHANNELS} ({8 * length * N_CHANNELS / 1e6:,.0f} MB), 2 {kind}",
            f"{peak / 1e9:.2f} GB peak, {seconds:.0f} s, {passes:.1f} reads of a chunk; "
            f"{len(found)} breaks for {len(breaks)}, within {error} samples",
        )
    memory, duration = np.divide(*figures[::-1])
    yield "Ten times that length", f"{memory:.2f} times the memory, {duration:.1f} times the time"


def seconds_of(work: Callable[[], object]) -> float:
    times = []
    for _ in range(4):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def batch_seconds(data: xr.DataArray, kind: str, count: int) -> float:
    with workers(kind, count):
        data[: len(data) // 4].breaks.detect(progress=False)
        return seconds_of(lambda: data.breaks.detect(progress=False))


def speed_rows(data: xr.DataArray) -> Iterator[Row]:
    """A batch against a loop over its recordings, and two workers against one."""
    with dask.config.set(scheduler="synchronous"):
        data[0].breaks.detect(progress=False)
        loop = seconds_of(lambda: [one.breaks.detect(progress=False) for one in data])
        lazy = seconds_of(lambda: data.chunk().breaks.detect().compute())
    one = {kind: batch_seconds(data, kind, 1) for kind in ("threads", "processes")}
    yield f"{describe(data)}, in a loop on one core", f"{loop / len(data) * 1e3:.0f} ms each"
    yield "The same as a batch", f"{one['threads'] / loop:.2f} times the loop"
    yield "The same as a lazy batch", f"{lazy / loop:.2f} times the loop"
    for kind, seconds in one.items():
        yield (
            f"Two {kind} against one",
            f"{seconds / batch_seconds(data, kind, 2):.2f} times as fast",
        )


def threads_row(data: xr.DataArray) -> Row:
    ratio = batch_seconds(data, "threads", 1) / batch_seconds(data, "threads", 2)
    return f"Two threads against one, on {describe(data)}", f"{ratio:.2f} times as fast"


def graph_row(n_recordings: int) -> Row:
    data = study(n_recordings, 100, 2)
    return f"Building the graph for {describe(data)}", f"{seconds_of(data.breaks.detect):.2f} s"


def describe(data: xr.DataArray) -> str:
    return "{:,} recordings of {:,} x {:,}".format(*data.shape)


def rows_of_long(folder: Path, quick: bool) -> Iterator[Row]:
    for kind in ("threads", "processes"):
        yield from long_rows(2_000_000 if quick else 40_000_000, kind, folder)


def rows_of_many(folder: Path, quick: bool) -> Iterator[Row]:
    long = study(10, 5000) if quick else study(250, 100_000)
    yield from memory_rows(long, folder, "threads", resumable=True)
    along_time = long[: len(long) // 5].chunk(subject=-1, time=2000)
    yield memory_row(along_time, folder, "threads", resumable=True)[0]
    short = study(20 if quick else 10_000, 30, 16)
    yield from memory_rows(short, folder, "processes", resumable=False)
    yield from speed_rows(study(12 if quick else 64, 300).compute())
    yield threads_row(long[:12].compute())
    yield graph_row(100_000)


PARTS = {"many": rows_of_many, "long": rows_of_long}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small studies, to try the script")
    parser.add_argument("--only", choices=PARTS, help="many recordings, or one long one")
    parser.add_argument("--folder", type=Path, help="where the temporary studies go")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Consolidated metadata")
    warnings.filterwarnings("ignore", "Sending large graph")
    study(1, 300).compute().breaks.detect()  # so that no measured process has to compile
    print("| Case | Measured |\n|---|---|")
    for part in [arguments.only] if arguments.only else PARTS:
        for row in PARTS[part](arguments.folder or Path(tempfile.gettempdir()), arguments.quick):
            print("| {} | {} |".format(*row), flush=True)


if __name__ == "__main__":
    main()
