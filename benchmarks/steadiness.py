"""Whether trifles move the default's breaks: python benchmarks/steadiness.py FOLDER

FOLDER holds the recordings that labelled.py describes. Each is run again without its first sample,
without its first 2%, and with a little noise. Breaks agree if they are within 1% of the length.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr
from labelled import FAMILIES, load

from xbreaks import metrics

NOISE = 0.01  # of the deviation of each channel's steps
SCORES = [0, 1.5, 3, 10, np.inf]


def detect(values: np.ndarray) -> xr.Dataset:
    with dask.config.set(scheduler="synchronous"):
        return xr.DataArray(values, dims=("time", "channel")).breaks.detect()


def reruns(values: np.ndarray) -> tuple[dict[str, float], pd.DataFrame]:
    """The F1 between the first run and each other, and whether each of its breaks stayed."""
    result, cut, margin = detect(values), len(values) // 50, max(len(values) // 100, 3)
    noise = np.random.default_rng(0).standard_normal(values.shape)
    changed = {
        "First sample cut": (1, values[1:]),
        "First 2% cut": (cut, values[cut:]),
        "Noise added": (0, values + NOISE * np.diff(values, axis=0).std(axis=0) * noise),
    }
    inner = result.isel(breakpoint=result["break_index"].values > 2 * cut)
    breaks = inner["break_index"].values
    agreement, stayed = {}, {"score": inner["break_score"].values}
    for name, (offset, other) in changed.items():
        again = detect(other)["break_index"].values + offset
        again = again[again > 2 * cut]
        agreement[name] = metrics.f1_score(breaks, again, margin) if len(breaks) else np.nan
        stayed[name] = (np.abs(breaks[:, None] - again) <= margin).any(axis=1)
    return agreement, pd.DataFrame(stayed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    folder = parser.parse_args().folder
    recordings = [one.values.astype(float) for name in FAMILIES for one in load(folder, name)]
    with ProcessPoolExecutor() as pool:
        agreement, stayed = zip(*pool.map(reruns, recordings), strict=True)
    print("F1 between the runs", pd.DataFrame(agreement).mean().round(2).to_string(), sep="\n")
    breaks = pd.concat(stayed, ignore_index=True)
    by_score = breaks.groupby(pd.cut(breaks.pop("score"), SCORES), observed=True)
    print("\nShare of the breaks that stayed")
    print(by_score.mean().round(2).assign(breaks=by_score.size()).to_string())


if __name__ == "__main__":
    main()
