"""F1 on the Skoltech Anomaly Benchmark: python benchmarks/pump.py FILE.csv [FILE.csv ...].

The recordings of a water pump are by Katser and Kozitsin, at github.com/waico/SKAB. The truth is
the start and the end of the fault that they induced, and a break within 30 samples is a hit.
"""

from __future__ import annotations

import sys

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks import metrics

MARGIN = 30


def main() -> None:
    hits = n_true = n_found = 0
    for path in sys.argv[1:] or sys.exit(__doc__):
        table = pd.read_csv(path, sep=";", index_col=0)
        truth = np.flatnonzero(np.diff(table.pop("anomaly"))) + 1
        sensors = xr.DataArray(
            table.drop(columns="changepoint").to_numpy(), dims=("time", "sensor")
        )
        found = sensors.breaks.detect()["break_index"].values
        hits += round(metrics.f1_score(truth, found, margin=MARGIN) * (len(truth) + len(found)) / 2)
        n_true, n_found = n_true + len(truth), n_found + len(found)
    print(f"{hits} of {n_true} hit with {n_found} breaks: F1 {2 * hits / (n_true + n_found):.2f}")


if __name__ == "__main__":
    main()
