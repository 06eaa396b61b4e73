"""Measure one tool on one recording, in a process of its own, and print the figures as JSON.

A run on a corner of the recording comes first, so imports and compiled code are warm. The time is
then the median of up to nine runs in about a second, after a first full run that counts only if it
takes over five. The memory is what that first run adds to the process at its peak, and is known on
Linux alone.
"""

import json
import math
import re
import signal
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from timing.tools import TOOLS

MAX_RUNS, ENOUGH_SECONDS, LONG_SECONDS = 9, 1.0, 5.0


def timed(job: Callable[[], np.ndarray], limit: float) -> tuple[float, np.ndarray]:
    # The alarm's default action ends this process, even in the middle of compiled code.
    signal.setitimer(signal.ITIMER_REAL, limit)
    start = time.perf_counter()
    found = job()
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0)
    return seconds, found


def peak_bytes(reset: bool = False) -> float:
    try:
        if reset:
            Path("/proc/self/clear_refs").write_text("5")
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    except OSError, IndexError:
        return math.nan


def measure(tool: str, file: str, limit: str) -> dict:
    values, detect = np.load(file), TOOLS[tool]
    detect(values[..., :200, :4].copy())
    before = peak_bytes(reset=True)
    first, found = timed(lambda: detect(values), float(limit))
    added = peak_bytes() - before
    times = [first] if first > LONG_SECONDS else []
    while len(times) < MAX_RUNS and sum(times) < ENOUGH_SECONDS:
        times.append(timed(lambda: detect(values), float(limit))[0])
    seconds = statistics.median(times)
    return {"seconds": seconds, "added_bytes": added, "found": [int(index) for index in found]}


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))
