"""Start the measuring processes, one at a time, and remember what they found."""

import json
import math
import os
import signal
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from timing.recordings import COLLINEAR, Size, noise_covariance, simulate
from timing.tools import PEERS
from xbreaks import metrics

OWN_LIMIT = 60.0  # seconds for a run of xbreaks, which also gets sizes that no peer is given
MARGIN = 5  # samples between a true break and one that counts as finding it
_THREAD_COUNTS = ("DASK_NUM_WORKERS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Run:
    seconds: float = math.nan
    added_bytes: float = math.nan
    n_found: float = math.nan
    f1: float = math.nan
    distance: float = math.nan  # Hausdorff, in samples
    hits: float = math.nan  # breaks found within the margin of a true one
    failure: str = ""


@dataclass
class Bench:
    folder: Path
    peer_limit: float
    _runs: dict[tuple[str, Size, int | None], Run] = field(default_factory=dict)
    _truths: dict[Size, np.ndarray] = field(default_factory=dict)
    _too_slow: list[tuple[str, Size]] = field(default_factory=list)

    def run(self, tool: str, size: Size, cores: int | None = None) -> Run:
        """The figures of `tool` on a recording of `size`, by default with all cores."""
        key = (tool, size, cores)
        if key not in self._runs:
            hopeless = self.too_slow(tool, size)
            self._runs[key] = Run(failure="skipped") if hopeless else self._measure(*key)
        return self._runs[key]

    def too_slow(self, tool: str, size: Size) -> Size | None:
        """A recording, no longer and no wider than `size`, on which `tool` ran out of time."""
        smaller = (other for slow, other in self._too_slow if slow == tool and size.covers(other))
        return next(smaller, None)

    def file(self, size: Size) -> Path:
        """The recording as a .npy file, which every tool reads."""
        path = self.folder / ("-".join(map(str, size)) + ".npy")
        if size not in self._truths:
            simulation = simulate(size)
            np.save(path, simulation["data"].values)
            self._truths[size] = simulation["break_index"].values
        return path

    def _whitened(self, size: Size) -> Path:
        """The recording with independent noise of variance 1, which the peers' penalties assume."""
        path = self.file(size).with_suffix(".white.npy")
        root = np.linalg.cholesky(noise_covariance(size))
        np.save(path, np.load(self.file(size)) @ np.linalg.inv(root).T)
        return path

    def _measure(self, tool: str, size: Size, cores: int | None) -> Run:
        is_peer = tool.split()[0] in PEERS
        limit = self.peer_limit if is_peer else OWN_LIMIT
        file = self._whitened(size) if is_peer and size.scenario == COLLINEAR else self.file(size)
        done = python("-m", "timing.worker", tool, file, limit, cores=cores)
        if done.returncode == -signal.SIGALRM:
            self._too_slow.append((tool, size))
            return Run(failure=f"over {limit:g} s")
        if done.returncode:
            print(f"{tool} failed on {size}:\n{done.stderr[-1000:]}", file=sys.stderr)
            return Run(failure="failed")
        figures = json.loads(done.stdout.splitlines()[-1])
        truth, found = self._truths[size], figures.pop("found")
        return Run(
            n_found=len(found),
            f1=metrics.f1_score(truth, found, margin=MARGIN),
            distance=metrics.hausdorff(truth, found),
            hits=sum(np.abs(truth - index).min() <= MARGIN for index in found),
            **figures,
        )


def python(
    *arguments: object, cores: int | None = None, **variables: str
) -> subprocess.CompletedProcess[str]:
    """Run a new interpreter, held to so many `cores` and with more environment `variables`."""

    def pin() -> None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])

    threads = dict.fromkeys(_THREAD_COUNTS, str(cores)) if cores else {}
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=Path(__file__).parent.parent,
        env=os.environ | threads | variables,
        preexec_fn=pin if cores and hasattr(os, "sched_setaffinity") else None,
        capture_output=True,
        text=True,
        check=False,
    )
