"""The paper's simulation tables, for both methods: python benchmarks/paper_tables.py."""

from __future__ import annotations

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask
import numpy as np

import xbreaks
from xbreaks import metrics

HEADER = "| Scenario | Method | Right count | Location (sd) | REE | TPR | FPR | Coverage | Width |"
# Safikhani and Shojaie's figures. Their "right count" is the rate at which each break is selected.
PUBLISHED = {
    1: "100% | 0.332 (0.010), 0.658 (0.015) | 0.34 | 1.00 | 0.036",
    2: "100% | 0.176 (0.022), 0.797 (0.023) | 0.65 | 0.72 | 0.03",
    3: "100% | 0.498 (0.022) | 0.64 | 0.91 | 0.003",
    4: "99% | 0.332 (0.012), 0.662 (0.020) | 0.53 | 0.94 | 0.03",
    5: "100% | 0.325 (0.014), 0.651 (0.021) | 0.60 | 0.93 | 0.04",
}
MEASURES = (metrics.relative_error, metrics.true_positive_rate, metrics.false_positive_rate)


def row(scenario: int, method: str, n_runs: int) -> str:
    locations, figures, widths = [], [], []
    for seed in range(n_runs):
        truth = xbreaks.simulate(f"paper{scenario}", seed=seed)
        with dask.config.set(scheduler="synchronous"):
            result = truth["data"].breaks.detect(method=method)
        breaks = truth["break_index"].values
        if result["n_breaks"] == len(breaks):
            lower, upper = result["break_lower"].values, result["break_upper"].values
            errors = [
                measure(truth["coefficients"], result["coefficients"]) for measure in MEASURES
            ]
            figures.append([*errors, np.mean((lower <= breaks) & (breaks <= upper))])
            locations.append(result["break_index"].values / truth.sizes["time"])
            widths.append(upper - lower + 1)
    where = ", ".join(f"{at.mean():.3f} ({at.std():.3f})" for at in np.transpose(locations))
    ree, tpr, fpr, coverage = np.mean(figures, axis=0)
    return (
        f"| | `{method}` | {len(figures) / n_runs:.0%} | {where} | {ree:.2f} | {tpr:.2f} "
        f"| {fpr:.3f} | {coverage:.0%} | {np.median(widths):.0f} |"
    )


def rows(scenario: int, n_runs: int) -> str:
    ours = (row(scenario, method, n_runs) for method in ("paper", "adaptive"))
    return "\n".join([f"| {scenario} | published | {PUBLISHED[scenario]} | | |", *ours])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    print(HEADER, "|---|---|--:|---|" + "--:|" * 5, sep="\n")
    with ProcessPoolExecutor() as pool:
        print(*pool.map(partial(rows, n_runs=parser.parse_args().runs), PUBLISHED), sep="\n")


if __name__ == "__main__":
    main()
