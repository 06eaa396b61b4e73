"""The parts of the benchmark. Each measures what it needs and returns a section of Markdown."""

import json
import math
from typing import Any

import numpy as np
from dask.system import CPU_COUNT
from scale import N_CHANNELS

from timing.bench import MARGIN, Bench, Run, python
from timing.recordings import Plan, Size
from timing.report import figure, section
from timing.tools import PEERS

_ACCURACY = ["Breaks found", f"F1 within {MARGIN}", "Worst distance"]


def _time(run: Run) -> str:
    return run.failure or figure(run.seconds)


def _megabytes(run: Run) -> str:
    return figure(round(run.added_bytes / 1e6, 1))


def _accuracy(run: Run, size: Size) -> list[str]:
    if run.failure:
        return [""] * len(_ACCURACY)
    return [f"{run.n_found} of {size.breaks}", f"{run.f1:.2f}", figure(run.distance)]


def _output_of(module: str, *arguments: object, **variables: str) -> Any:
    done = python("-m", module, *arguments, **variables)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def peers(bench: Bench, plan: Plan) -> str:
    rows = []
    for size in [*plan.peers, *plan.collinear]:
        own = bench.run("xbreaks", size)
        paper = ["xbreaks (paper)"] if size == plan.peers[0] else []
        for tool in ["xbreaks", *paper, *PEERS]:
            run = bench.run(tool, size)
            ratio = figure(run.seconds / own.seconds)
            rows.append([size, tool, _time(run), ratio, _megabytes(run), *_accuracy(run, size)])
    columns = ["Recording", "Tool", "Seconds", "Times xbreaks", "Added MB", *_ACCURACY]
    note = "A tool that ran out of time is skipped on recordings at least as long and as wide."
    return section("Beside other tools", columns, rows, note)


def baseline(bench: Bench, plan: Plan) -> str:
    rows = []
    for size in [*plan.peers, *plan.collinear]:
        run, baseline = bench.run("xbreaks", size), bench.run("baseline", size, cores=1)
        share = run.added_bytes / (8 * size.samples * size.channels)
        ratio = figure(run.seconds / baseline.seconds)
        rows.append([size, _time(run), _time(baseline), ratio, _megabytes(run), figure(share)])
    columns = ["Recording", "Seconds", "Baseline, seconds", "Ratio", "Added MB", "Times the input"]
    note = (
        "The baseline is one core's time to form a recording's lagged cross-products once, as any\n"
        "VAR fit has to. The ratio to it depends less on the machine than the seconds do."
    )
    return section("Baseline and memory", columns, rows, note)


def growth(bench: Bench, plan: Plan) -> str:
    rows = []
    for title, sizes in plan.growth.items():
        previous = Run()
        for size in sizes:
            run = bench.run("xbreaks", size)
            slower = figure(run.seconds / previous.seconds)
            larger = figure(run.added_bytes / (previous.added_bytes or math.nan))
            costs = [_time(run), slower, _megabytes(run), larger]
            rows.append([title, size, *costs, *_accuracy(run, size)])
            previous = run
    columns = ["Growing", "Recording", "Seconds", "Step", "Added MB", "Step", *_ACCURACY]
    return section("Growth", columns, rows, "A step is the ratio to the row above.")


def series_map(bench: Bench, plan: Plan) -> str:
    whole = plan.series_map
    tenth = whole._replace(channels=whole.channels // 10)
    cases = [("xbreaks", whole, None), *((tool, tenth, 1) for tool in ["xbreaks", *PEERS])]
    own = bench.run("xbreaks map", whole).seconds / whole.channels
    rows = []
    for tool, size, count in cases:
        run = bench.run(f"{tool} map", size, count)
        each = run.seconds / size.channels
        times = [_time(run), figure(1e3 * each), figure(each / own)]
        right = figure(run.hits / size.channels)
        rows.append([tool, f"{size.channels:,}", count or CPU_COUNT, *times, right])
    columns = ["Tool", "Series", "Cores", "Seconds", "ms a series", "Times the first", "Right"]
    note = (
        f"Each series has {whole.samples} samples and one break in its memory.\n"
        "xbreaks takes the map in one call. The peers loop over its first tenth.\n"
        f"Right is the share of series with exactly one break, at most {MARGIN} samples off."
    )
    return section("A map of single series", columns, rows, note)


def long_recording(bench: Bench, plan: Plan) -> str:
    rows = _output_of("timing.long", plan.long_samples, bench.folder)
    for tool in PEERS:
        smaller = bench.too_slow(tool, Size(plan.long_samples, N_CHANNELS, 0))
        late = f", and needs over {bench.peer_limit:g} s for {smaller}" if smaller else ""
        rows.append([tool, f"not run: it takes only an array in memory{late}"])
    note = (
        "The recording is a dask array that is made as it is read, and the time includes that.\n"
        "The peak is the resident size of the whole process."
    )
    return section("One long recording", ["Case", "Measured"], rows, note)


def cores(bench: Bench, plan: Plan) -> str:
    if CPU_COUNT < 2:
        return "One core and two: not measured, since there is only one."
    rows = []
    for tool, size in plan.cores:
        one, two = (bench.run(tool, size, cores=count) for count in (1, 2))
        rows.append([size, tool, _time(one), _time(two), figure(one.seconds / two.seconds)])
    columns = ["Recording", "Tool", "One core, seconds", "Two cores, seconds", "Speed-up"]
    return section("One core and two", columns, rows, "BLAS and dask get as many threads as cores.")


def startup(bench: Bench, plan: Plan) -> str:
    def start() -> list[float]:
        cache = str(bench.folder / "numba")
        return _output_of("timing.startup", bench.file(plan.peers[0]), NUMBA_CACHE_DIR=cache)

    *_, compiling = start()
    base, own, answer = np.median([start() for _ in range(3)], axis=0)
    rows = [
        ["Importing xarray and dask.array", figure(base)],
        ["Importing xbreaks after them", figure(own)],
        ["The first call ever, which compiles", figure(compiling)],
        ["The first call in a later process", figure(answer)],
    ]
    return section("Start-up", ["Step", "Seconds"], rows, f"The calls are on {plan.peers[0]}.")
