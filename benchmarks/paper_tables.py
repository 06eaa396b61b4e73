"""The paper's simulation tables, for both methods and its comparator.

python benchmarks/paper_tables.py [--runs 100] [--methods sbs-mvts paper adaptive] [--no-break]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask
import numpy as np
import xarray as xr
from sbs_mvts import sbs_mvts

import xbreaks
from xbreaks import metrics

HEADER = (
    "| Scenario | Method | Right count | Selected | Location (sd) | REE | TPR | FPR "
    "| Coverage | Width |"
)
METHODS = ("sbs-mvts", "paper", "adaptive")
# Safikhani and Shojaie's figures, for their own method and for SBS-MVTS.
PUBLISHED = {
    1: "100%, 100% | 0.332 (0.010), 0.658 (0.015) | 0.34 | 1.00 | 0.036",
    2: "100%, 100% | 0.176 (0.022), 0.797 (0.023) | 0.65 | 0.72 | 0.03",
    3: "100% | 0.498 (0.022) | 0.64 | 0.91 | 0.003",
    4: "99%, 99% | 0.332 (0.012), 0.662 (0.020) | 0.53 | 0.94 | 0.03",
    5: "100%, 100% | 0.325 (0.014), 0.651 (0.021) | 0.60 | 0.93 | 0.04",
}
PUBLISHED_SBS = {
    1: "85%, 87% | 0.351 (0.039), 0.643 (0.056) | 0.41 | 1.00 | 0.039",
    2: "94%, 68% | 0.310 (0.080), 0.641 (0.102) | 0.90 | 0.63 | 0.03",
    3: "64% | 0.469 (0.150) | 0.80 | 0.67 | 0.003",
    4: "98%, 92% | 0.324 (0.021), 0.657 (0.032) | 0.28 | 1.00 | 0.04",
    5: "68%, 80% | 0.369 (0.041), 0.612 (0.095) | 0.80 | 0.70 | 0.01",
}
MEASURES = (metrics.relative_error, metrics.true_positive_rate, metrics.false_positive_rate)


def result_of(data: xr.DataArray, method: str) -> xr.Dataset:
    with dask.config.set(scheduler="synchronous"):
        if method != "sbs-mvts":
            return data.breaks.detect(method=method)
        # As in the paper: its own third stage, with nothing trimmed around the breaks.
        untrimmed = xbreaks.Tuning(radius=0)
        return data.breaks.fit(sbs_mvts(data.values), method="paper", tuning=untrimmed)


def selected(breaks: np.ndarray, found: np.ndarray) -> np.ndarray:
    """For each true break, the nearest of those found that are nearer to it than to another."""
    owner = np.searchsorted((breaks[1:] + breaks[:-1]) / 2, found, side="right")
    return np.array(
        [
            min(found[owner == number], key=lambda one: abs(one - true), default=np.nan)
            for number, true in enumerate(breaks)
        ]
    )


def row(scenario: int, method: str, n_runs: int) -> str:
    locations, figures, widths = [], [], []
    for seed in range(n_runs):
        truth = xbreaks.simulate(f"paper{scenario}", seed=seed)
        result, breaks = result_of(truth["data"], method), truth["break_index"].values
        locations.append(selected(breaks, result["break_index"].values) / truth.sizes["time"])
        if result["n_breaks"] == len(breaks):
            lower, upper = result["break_lower"].values, result["break_upper"].values
            errors = [
                measure(truth["coefficients"], result["coefficients"]) for measure in MEASURES
            ]
            figures.append([*errors, np.mean((lower <= breaks) & (breaks <= upper))])
            widths.append(upper - lower + 1)
    hits = [at[~np.isnan(at)] for at in np.transpose(locations)]
    cells = [
        f"{len(figures) / n_runs:.0%}",
        ", ".join(f"{len(at) / n_runs:.0%}" for at in hits),
        ", ".join(f"{at.mean():.3f} ({at.std():.3f})" if len(at) else "none" for at in hits),
    ]
    if figures:
        ree, tpr, fpr, coverage = np.mean(figures, axis=0)
        cells += [f"{ree:.2f}", f"{tpr:.2f}", f"{fpr:.3f}"]
        if method != "sbs-mvts":  # which gives no intervals
            cells += [f"{coverage:.0%}", f"{np.median(widths):.0f}"]
    name = "SBS-MVTS" if method == "sbs-mvts" else f"`{method}`"
    return f"| | {name} | {' | '.join(cells)} |" + " |" * (8 - len(cells))


def rows(scenario: int, methods: list[str], n_runs: int) -> str:
    published = [
        f"| {scenario} | published | | {PUBLISHED[scenario]} | | |",
        f"| | published SBS-MVTS | | {PUBLISHED_SBS[scenario]} | | |",
    ]
    return "\n".join([*published, *(row(scenario, method, n_runs) for method in methods)])


def false_alarms(scenario: int, method: str, n_runs: int) -> float:
    """The share of runs with a break, when the scenario's first segment lasts throughout."""
    name, counts = f"paper{scenario}", []
    for seed in range(n_runs):
        first = xbreaks.simulate(name, seed=seed)["coefficients"].values[:1]
        steady = xbreaks.simulate(name, coefficients=first, breaks=[], seed=seed)
        counts.append(result_of(steady["data"], method)["n_breaks"].item())
    return np.count_nonzero(counts) / n_runs


def false_alarm_rows(scenario: int, methods: list[str], n_runs: int) -> str:
    return "\n".join(
        f"| {scenario} | {method} | {false_alarms(scenario, method, n_runs):.0%} |"
        for method in methods
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--no-break", action="store_true", help="count false alarms instead")
    args = parser.parse_args()
    if args.no_break:
        print("| Scenario | Method | Runs with a false break |", "|---|---|--:|", sep="\n")
    else:
        print(HEADER, "|---|---|--:|--:|---|" + "--:|" * 5, sep="\n")
    table = false_alarm_rows if args.no_break else rows
    with ProcessPoolExecutor() as pool:
        parts = pool.map(partial(table, methods=args.methods, n_runs=args.runs), PUBLISHED)
        print(*parts, sep="\n")


if __name__ == "__main__":
    main()
