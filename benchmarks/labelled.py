"""The default beside ruptures, skchange and ClaSP on public recordings with labelled breaks.

    python benchmarks/labelled.py FOLDER [--tools xbreaks none ruptures skchange clasp]

Prints Markdown. The recordings and their labels are their makers', and none is in this project.
FOLDER holds pump/*.csv as published, and labelled/FAMILY.npz for each other family, with the arrays
NAME:values (time, channel) and NAME:breaks (the first sample of each new segment).

exercises   Motion capture by Carnegie Mellon University, labelled by Fox, Hughes, Sudderth and
            Jordan: github.com/michaelchughes/mocap6dataset
bees        Dances of a honey bee, as distributed with KL-CPD: github.com/OctoberChang/klcpd_code
activities  An accelerometer of the HASC corpus, from the same place
quakes      Seismograms with their P and S arrivals, from PhaseNet: github.com/AI4EPS/PhaseNet
plant       The simulated Tennessee Eastman plant, by Braatz's group:
            github.com/camaramm/tennessee-eastman-profBraatz
shapes      Series spliced from UCR classes, by Ermshaus, Schäfer and Leser:
            github.com/ermshaua/time-series-segmentation-benchmark
pump        The odd-numbered runs of Katser and Kozitsin's Skoltech Anomaly Benchmark, whose breaks
            are the start and the end of the fault that they induced: github.com/waico/SKAB
fmri        Scans through eight task blocks, by Gonzalez-Castillo and others (2015):
            github.com/nimh-sfim/manifold_learning_fmri
seizures    Cortical electrodes, spliced from before and during a seizure, by Kramer, Kolaczyk and
            Kirsch (2008):
            github.com/Gaohao1996/Phase-Transfer-Entropy-Decomposition-in-Epilepsy-IEEEG-Data
alpha       EEG spliced from open and closed eyes: PhysioNet's EEG Motor Movement/Imagery data set
muscles     Forearm muscles, at rest and in a gesture: github.com/aljazfrancic/myo-readings-dataset
hydraulics  A test rig with changes of a valve and a leak, by Helwig and others (2015):
            github.com/Machine-Learning-FGA/Hydraulic-systems
office      Sensors in a room that is empty and occupied in turn, by Candanedo and Feldheim (2016):
            github.com/LuisM78/Occupancy-detection-data
steady_eeg  Pieces of the Bonn EEG set, with no break: github.com/RYH2077/EEG-Epilepsy-Datasets

xbreaks gets the raw values and no arguments. The peers get standardised channels, and each
`with_` function says how its peer is set up. ClaSP is the package claspy. It needs Python 3.12,
so install it in an environment of its own, and set CLASP_PYTHON to the interpreter of that.
It takes several minutes, so each family's figures also go to stderr as they come.
"""

import argparse
import io
import math
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import pdist

from xbreaks import metrics

FAMILIES = ("exercises", "bees", "activities", "quakes", "plant", "shapes", "pump")
FURTHER = ("fmri", "seizures", "alpha", "muscles", "hydraulics", "office")
STEADY = "steady_eeg"
MARGINS = {"quakes": 10, "pump": 30}  # F1's, in samples; elsewhere 1% of the length
CLASP_LIMIT = 3e8  # samples squared times channels, which its time grows with

NOTES = f"""\
Figures are means over a family's recordings. Covering is each true segment's best overlap with a
found one (intersection over union), weighted by its length. F1 matches breaks one to one within 1%
of the length, or {MARGINS["quakes"]} samples for quakes and {MARGINS["pump"]} for the pump.

ruptures and skchange run at three penalties, and each family shows the one with the best covering.
That uses the labels, and so favours them. Steady EEG shows all three, from low to high. ClaSP skips
a recording whose samples squared times channels exceed {CLASP_LIMIT:,.0f}."""


class Recording(NamedTuple):
    values: np.ndarray  # (time, channel)
    breaks: np.ndarray


def load(folder: Path, family: str) -> list[Recording]:
    if family == "pump":
        return [pump_run(path) for path in sorted(folder.glob("pump/*.csv"))]
    with np.load(folder / "labelled" / f"{family}.npz") as arrays:
        names = sorted(key.removesuffix(":values") for key in arrays if key.endswith(":values"))
        return [Recording(arrays[f"{name}:values"], arrays[f"{name}:breaks"]) for name in names]


def pump_run(path: Path) -> Recording:
    table = pd.read_csv(path, sep=";", index_col=0)
    faulty = table.pop("anomaly").to_numpy()
    sensors = table.drop(columns="changepoint").to_numpy()
    return Recording(sensors, np.flatnonzero(faulty[1:] != faulty[:-1]) + 1)


def standardised(values: np.ndarray) -> np.ndarray:
    live = values[:, np.ptp(values, axis=0) > 0].astype(float)
    return (live - live.mean(axis=0)) / live.std(axis=0)


def with_xbreaks(values: np.ndarray) -> list[np.ndarray]:
    return [xr.DataArray(values, dims=("time", "channel")).breaks.detect()["break_index"].values]


def with_ruptures(values: np.ndarray) -> list[np.ndarray]:
    """Its exact search with a Gaussian kernel, at multiples of log(n)."""
    import ruptures

    signal = standardised(values)
    # Its own rule for the kernel's width, on fewer samples: all pairs would take gigabytes.
    gamma = 1 / np.median(pdist(signal[:: math.ceil(len(signal) / 2000)], "sqeuclidean"))
    search = ruptures.KernelCPD("rbf", params={"gamma": gamma}).fit(signal)
    return [np.array(search.predict(pen=k * math.log(len(signal)))[:-1]) for k in (1, 3, 10)]


def with_skchange(values: np.ndarray) -> list[np.ndarray]:
    """Its moving windows of several widths, at multiples of its default penalty.

    The cost is that of means and variances, since its default sees means alone.
    """
    from skchange.detectors import MovingWindow
    from skchange.interval_scorers import CostChangeScore, GaussianCost

    # It warns again and again of scores that it then sets to zero.
    warnings.filterwarnings("ignore", ".*produced negative change scores")
    searches = (MovingWindow(CostChangeScore(GaussianCost()), penalty_scale=k) for k in (1, 3, 10))
    return [search.fit_predict(standardised(values)) for search in searches]


def with_clasp(values: np.ndarray) -> list[np.ndarray]:
    """Its defaults, which are meant to need no tuning, on one thread."""
    program = (
        "import io, sys, numpy; from claspy.segmentation import BinaryClaSPSegmentation as ClaSP;"
        "print(*ClaSP(n_jobs=1).fit_predict(numpy.load(io.BytesIO(sys.stdin.buffer.read()))))"
    )
    saved = io.BytesIO()
    np.save(saved, standardised(values))
    command = [os.environ["CLASP_PYTHON"], "-c", program]
    return [np.array(subprocess.check_output(command, input=saved.getvalue()).split(), dtype=int)]


class Tool(NamedTuple):
    title: str
    package: str | None
    detect: Callable[[np.ndarray], list[np.ndarray]]  # the breaks at each of its penalties
    limit: float = math.inf

    def takes(self, recording: Recording) -> bool:
        return len(recording.values) * recording.values.size <= self.limit


TOOLS = {
    "xbreaks": Tool("xbreaks", "xbreaks", with_xbreaks),
    "none": Tool("No break at all", None, lambda values: [np.array([], int)]),
    "ruptures": Tool("ruptures", "ruptures", with_ruptures),
    "skchange": Tool("skchange", "skchange", with_skchange),
    "clasp": Tool("ClaSP", None, with_clasp, CLASP_LIMIT),
}


def score(tool: Tool, family: str, recordings: list[Recording]) -> tuple[float, float]:
    """Mean covering and F1, at the penalty with the best covering."""
    scores = []
    for values, truth in filter(tool.takes, recordings):
        margin = MARGINS.get(family, len(values) // 100)
        scores.append(
            [
                (
                    metrics.covering(truth, found, len(values)),
                    metrics.f1_score(truth, found, margin),
                )
                for found in tool.detect(values)
            ]
        )
    best = max(map(tuple, np.mean(scores, axis=0))) if scores else (math.nan, math.nan)
    print(f"{tool.title}, {family}: covering {best[0]:.2f}, F1 {best[1]:.2f}", file=sys.stderr)
    return best


def cell(figures: Sequence[float], done: int, total: int) -> str:
    shown = ", ".join(f"{figure:.2f}" for figure in figures) if done else "skipped"
    return shown if done == total else f"{shown} ({done} of {total})"


def rows(tool: Tool, data: dict[str, list[Recording]]) -> tuple[list[str], list[str]]:
    """A tool's row of the table of covering, and of the table of F1."""
    counts = {name: (sum(map(tool.takes, family)), len(family)) for name, family in data.items()}
    families = [name for name in data if name != STEADY]
    scores = np.array([score(tool, name, data[name]) for name in families])
    coverings, f1s = (
        [
            tool.title,
            *(cell([mean], *counts[name]) for name, mean in zip(families, means, strict=True)),
            cell([np.nanmean(means)], np.isfinite(means).sum(), len(means)),
        ]
        for means in scores.T
    )
    quiet = [
        [len(found) == 0 for found in tool.detect(values)]
        for values, _ in filter(tool.takes, data[STEADY])
    ]
    return [*coverings, cell(np.mean(quiet, axis=0) if quiet else [], *counts[STEADY])], f1s


def table(columns: list[str], body: Sequence[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [columns, ["---"] * len(columns), *body])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--tools", nargs="+", choices=TOOLS, default=list(TOOLS))
    parser.add_argument(
        "--further", action="store_true", help=f"score {', '.join(FURTHER)} instead"
    )
    arguments = parser.parse_args()
    families = FURTHER if arguments.further else FAMILIES
    tools = [TOOLS[name] for name in arguments.tools]
    packages = [tool.package for tool in tools if tool.package]
    if absent := [name for name in packages if not find_spec(name)]:
        parser.error(f"install {' and '.join(absent)}, or choose other --tools")
    if "clasp" in arguments.tools and "CLASP_PYTHON" not in os.environ:
        parser.error("set CLASP_PYTHON to a Python that has claspy, or choose other --tools")
    try:
        data = {name: load(arguments.folder, name) for name in (*families, STEADY)}
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing: --help says what FOLDER holds")
    if empty := [name for name, family in data.items() if not family]:
        parser.error(f"no recording of {', '.join(empty)}: --help says what FOLDER holds")

    coverings, f1s = zip(*(rows(tool, data) for tool in tools), strict=True)
    columns = [*(f"{name} ({len(data[name])})" for name in families), "Mean"]
    steady = f"Steady EEG ({len(data[STEADY])}), share with no break"
    print(table(["Covering", *columns, steady], coverings), end="\n\n")
    print(table(["F1", *columns], f1s), NOTES, sep="\n\n")
    if packages:
        print("\n" + ", ".join(f"{name} {version(name)}" for name in packages))


if __name__ == "__main__":
    main()
