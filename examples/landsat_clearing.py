"""Map a clearing in Landsat images, with a trend and a season in each pixel.

The folder holds landsat_cube.nc: NDVI of 12 x 9 pixels in Ohio, with dimensions (time, y, x) and
NaN for clouds. It is from Zhao and others (2019), who made it from USGS images:
github.com/cran/Rbeast. They name no event, so the clearing of 2012 is model-labelled.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure

import xbreaks

# A break is dated by the first clear scene after it, which may come in the next year.
PERIOD = slice("2012-06", "2013")


def draw(ndvi: xr.DataArray, result: xr.Dataset) -> Figure:
    figure, axes = plt.subplot_mosaic(
        [["time", "strongest", "period"], ["pixel"] * 3],
        figsize=(11, 6.5),
        height_ratios=[3, 2],
        layout="constrained",
    )
    result.breaks.plot_map("break_time", ax=axes["time"])
    result.breaks.plot_map("break_magnitude", ax=axes["strongest"])
    result.breaks.plot_map("break_magnitude", period=PERIOD, ax=axes["period"])
    axes["period"].set_title("2012 and 2013", size="medium", loc="left")

    worst = result["break_magnitude"].min(["breakpoint", "target"]).argmin(...)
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

    in_period = result.breaks.summary().query("'2012-06' <= break_time < '2014'")
    print(f"{len(in_period)} breaks in {result['n_breaks'].size} pixels are of 2012 or 2013")
    draw(ndvi, result).savefig(args.output / "landsat_clearing.png", dpi=200)
    print(f"The result and figure are in {args.output}")


if __name__ == "__main__":
    main()
