"""Redraw the manual's pictures, from simulated data: python docs/figures/make.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from PIL import Image

import xbreaks

FOLDER = Path(__file__).parent


def recording() -> xr.DataArray:
    """Eight channels at 100 Hz, wired as a chain, then as a hub, then in pairs."""
    coefficients = np.tile(0.6 * np.eye(8), (3, 1, 1))
    coefficients[0, range(1, 8), range(7)] = 0.3
    coefficients[1, 1:, 0] = [0.4, -0.4, 0.4, -0.4, 0.4, -0.4, 0.4]
    coefficients[2, range(4), range(4, 8)] = -0.45
    coefficients[2, range(4, 8), range(4)] = 0.45
    data = xbreaks.simulate(coefficients=coefficients, breaks=[300, 620], n_samples=900)["data"]
    time = ("time", np.arange(900) / 100, {"units": "s"})
    return data.assign_coords(time=time, channel=list("ABCDEFGH"))


def overview(result: xr.Dataset, data: xr.DataArray) -> None:
    _, axes = plt.subplot_mosaic("ttt;abc", figsize=(9, 6.2), layout="constrained")
    result.breaks.plot(data, ax=axes.pop("t"))
    for ax in result.breaks.plot_network(ax=list(axes.values())):
        ax.set_axis_off()


def save(name: str) -> None:
    """With a palette of 256 colours, to keep the file small."""
    path = FOLDER / f"{name}.png"
    plt.savefig(path, dpi=110)
    plt.close()
    Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path)


def main() -> None:
    data = recording()
    result = data.breaks.detect(diagnostics=True)
    overview(result, data)
    save("overview")
    result.breaks.plot(data)
    save("recording")
    result.breaks.plot_coefficients()
    save("coefficients")
    result.breaks.plot_network()
    save("network")
    result.breaks.plot_diagnostics()
    save("diagnostics")


if __name__ == "__main__":
    main()
