"""What each `structure` gains where it is true: python benchmarks/structure.py."""

import argparse

import numpy as np
import xarray as xr

import xbreaks
from xbreaks import metrics

STRUCTURES = ("by_source", "by_target", "by_pair", "low_rank")


def links(model: xr.Dataset) -> xr.DataArray:
    return model["coefficients"] - model.get("low_rank_coefficients", 0)


def figures(scenario: str, structure: str, seed: int) -> list[float]:
    truth = xbreaks.simulate(scenario, seed=seed)
    breaks, lags = truth["break_index"], truth.sizes["lag"]
    result = truth["data"].breaks.fit(breaks, lags=lags, structure=structure)
    return [
        metrics.relative_error(truth["coefficients"], result["coefficients"]),
        metrics.true_positive_rate(links(truth), links(result)),
        metrics.false_positive_rate(links(truth), links(result)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    seeds = range(parser.parse_args().runs)
    print("| Scenario | `structure` | REE | TPR | FPR |", "|---|---|--:|--:|--:|", sep="\n")
    for scenario in STRUCTURES:
        for name, structure in ((f"`{scenario}`", "sparse"), ("", scenario)):
            ree, tpr, fpr = np.mean([figures(scenario, structure, seed) for seed in seeds], axis=0)
            print(f"| {name} | `{structure}` | {ree:.2f} | {tpr:.2f} | {fpr:.3f} |")


if __name__ == "__main__":
    main()
