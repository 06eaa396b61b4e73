"""The default method's false alarms, power and intervals: python benchmarks/accuracy.py."""

import argparse
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask
import numpy as np
import xarray as xr
from scenarios import CALM, CHANGING, LARGE

import xbreaks  # noqa: F401  (registers the accessor)


def runs_of(name: str, n_runs: int) -> list[tuple[Sequence[int], xr.Dataset]]:
    make = (CALM | LARGE | CHANGING)[name]
    runs = []
    with dask.config.set(scheduler="synchronous"):
        for seed in range(n_runs):
            case = make(np.random.default_rng(seed))
            result = xr.DataArray(case.values, dims=("time", "channel")).breaks.detect()
            runs.append((case.breaks, result))
    return runs


def counts_of(name: str, n_runs: int) -> np.ndarray:
    return np.array([int(result["n_breaks"]) for _, result in runs_of(name, n_runs)])


def false_alarms(counts: dict[str, np.ndarray]) -> str:
    """A row for each kind of recording that had a false break, and then the names of the rest."""
    lines = ["| Recording with no break | Runs with a false break | Most breaks |", "|---|--:|--:|"]
    for name, own in sorted(counts.items(), key=lambda item: -np.mean(item[1] > 0)):
        if own.any():
            lines.append(f"| {name} | {np.count_nonzero(own)} of {len(own)} | {own.max()} |")
    others = [name for name, own in counts.items() if not own.any()]
    lines.append(f"\nNone in the other {len(others)} of {len(counts)} kinds: {'; '.join(others)}.")
    return "\n".join(lines)


def changing_row(name: str, n_runs: int) -> str:
    runs = runs_of(name, n_runs)
    right = [result for breaks, result in runs if result["n_breaks"] == len(breaks)]
    truth = np.array(runs[0][0])
    index, lower, upper, score = (
        np.array([result[f"break_{part}"] for result in right]).reshape(-1, len(truth))
        for part in ("index", "lower", "upper", "score")
    )
    coverage = np.mean((lower <= truth) & (truth <= upper))
    return (
        f"| {name} | {len(right) / n_runs:.0%} | {np.median(score):.1f} "
        f"| {np.abs(index - truth).mean():.1f} | {coverage:.0%} "
        f"| {np.median(upper - lower + 1):.0f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="a tenth of this on large recordings")
    n_runs = parser.parse_args().runs
    with ProcessPoolExecutor() as pool:
        counts = {}
        for names, count in ((CALM, n_runs), (LARGE, max(1, n_runs // 10))):
            counts.update(
                zip(names, pool.map(partial(counts_of, n_runs=count), names), strict=True)
            )
        print(false_alarms(counts), flush=True)
        print("\n| Change | Right count | Score | Error | Coverage | Width |\n|---|" + "--:|" * 5)
        print(*pool.map(partial(changing_row, n_runs=n_runs), CHANGING), sep="\n")


if __name__ == "__main__":
    main()
