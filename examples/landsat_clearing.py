"""Map a clearing in Landsat images, with a trend and a season in each pixel.

The folder holds landsat_cube.nc: NDVI of 12 x 9 pixels in Ohio, with dimensions (time, y, x) and
NaN for clouds. It is from Zhao and others (2019), who made it from USGS images:
github.com/cran/Rbeast. They name no event, so the clearing of 2012 is model-labelled.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import xbreaks

# A break is dated by the first clear scene after it, which may come in the next year.
START, STOP = np.datetime64("2012-06"), np.datetime64("2014-01")


def change_in_period(result: xr.Dataset) -> xr.DataArray:
    """The sum of each pixel's jumps from START to STOP, or NaN if it has no break then."""
    is_inside = (result["break_time"] >= START) & (result["break_time"] < STOP)
    jumps = result["break_magnitude"].squeeze("target", drop=True).where(is_inside)
    return jumps.sum("breakpoint", min_count=1).assign_attrs(long_name="change of NDVI")


def draw(ndvi: xr.DataArray, result: xr.Dataset, change: xr.DataArray) -> Figure:
    figure, axes = plt.subplot_mosaic(
        [["time", "strongest", "period"], ["pixel"] * 3],
        figsize=(11, 6.5),
        height_ratios=[3, 2],
        layout="constrained",
    )
    result.breaks.plot_map("break_time", ax=axes["time"])
    result.breaks.plot_map("break_magnitude", ax=axes["strongest"])
    # plot_map shows a pixel's strongest break, which may be of another year.
    change.plot(ax=axes["period"], center=0)
    axes["period"].set_title("Breaks of 2012 and 2013", size="medium")

    worst = change.fillna(0).argmin(...)
    result.isel(worst).breaks.plot(ndvi.isel(worst), ax=axes["pixel"])
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds landsat_cube.nc")
    parser.add_argument("--output", type=Path, default=Path("output"), help="default: output")
    args = parser.parse_args()
    ndvi = xr.load_dataarray(args.folder / "landsat_cube.nc")
    args.output.mkdir(parents=True, exist_ok=True)

    model = xbreaks.Regression(trend=True, season="1Y")
    result = ndvi.breaks.detect(model=model, channel_dim=[])
    result.to_netcdf(args.output / "landsat.nc")

    change = change_in_period(result)
    print(f"NDVI fell in {int((change < 0).sum())} of {change.size} pixels in 2012 or 2013")
    draw(ndvi, result, change).savefig(args.output / "landsat_clearing.png", dpi=200)
    print(f"The result and figure are in {args.output}")


if __name__ == "__main__":
    main()
