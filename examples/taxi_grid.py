"""Breaks in a month of New York taxi demand, with the cells of a map as channels.

The file holds yellow cab pickups per half hour in January 2015, with dimensions (time, lon, lat).
They are trip records of the NYC Taxi and Limousine Commission, gridded at
github.com/Rajahn/CS5834-Project. A blizzard stopped the cabs from the evening of 26 January into
the next day.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xbreaks  # noqa: F401  (adds .breaks)

BUSY = 10  # mean pickups per half hour; a linear model suits rarer counts badly


def unusual_demand(pickups: xr.DataArray) -> xr.DataArray:
    """How far each busy cell is from its usual demand at that time of the week."""
    cells = pickups.stack(cell=["lon", "lat"])
    # The noise of a count grows with its level, and that of its square root does not.
    demand = np.sqrt(cells.isel(cell=cells.mean("time") >= BUSY).astype(float))
    clock = demand["time"].dt
    by_slot = demand.groupby(((clock.weekday * 24 + clock.hour) * 60 + clock.minute).rename("slot"))
    unusual = (by_slot - by_slot.median()).drop_vars("slot")
    return unusual.assign_attrs(long_name="demand less its weekly pattern")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="a netCDF file of pickups (time, lon, lat)")
    parser.add_argument("--output", type=Path, default=Path("output"), help="default: output")
    args = parser.parse_args()
    demand = unusual_demand(xr.load_dataarray(args.path))
    args.output.mkdir(parents=True, exist_ok=True)

    result = demand.breaks.detect()
    print(result.breaks.summary().to_string())
    result.to_netcdf(args.output / "taxi.nc")

    result.breaks.plot(demand, kind="heatmap")
    plt.savefig(args.output / "taxi_breaks.png", dpi=200)
    result.breaks.plot_network(threshold=0.2, positions=("lon", "lat"))
    plt.savefig(args.output / "taxi_networks.png", dpi=200)
    print(f"The result and figures are in {args.output}")


if __name__ == "__main__":
    main()
