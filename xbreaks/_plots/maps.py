"""The results for the pixels of a grid, or for scattered stations, as a map."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from xbreaks._analysis.reading import batch_dims, select
from xbreaks._core.outcomes import Status
from xbreaks._plots import figures, text
from xbreaks._plots.networks.layout import aspect_for
from xbreaks._plots.shadings import NO_SHADING, SHADINGS

NO_BREAK = "white"
# The names, standard names and units by which a coordinate is taken for an axis.
_EAST = {"lon", "long", "longitude", "degrees_east"}
_NORTH = {"lat", "latitude", "degrees_north"}


def plot_map(
    result: xr.Dataset, show: str, x: str | None, y: str | None, ax: Any, style: dict[str, Any]
) -> Axes:
    """One colour for each recording. See ``BreakPlotMethods.plot_map``."""
    if show not in SHADINGS:
        raise ValueError(f"show must be one of {list(SHADINGS)}, not {show!r}.")
    of_breaks = () if show == "n_breaks" else {"break_index", "break_score", show}
    result = select(result, "n_breaks", *of_breaks)
    across, up = _axes_of(result, x, y)
    dims = list(dict.fromkeys([*up.dims, *across.dims]))
    result = result.squeeze([dim for dim in batch_dims(result) if dim not in dims])
    result = result.transpose(*dims, ...).compute()
    counts = result["n_breaks"].where(result["status"] != Status.PENDING, -1).values
    shading = SHADINGS[show](result, counts > 0) if (counts > 0).any() else NO_SHADING

    east, north = _places(across), _places(up)
    width, height = (float(one.max() - one.min()) for one in (east, north))
    squeeze = np.cos(np.radians(float(north.mean()))) if _is(up, _NORTH) else 1.0
    aspect = aspect_for(width * squeeze, height) / squeeze
    shape = np.clip(aspect * height / width if width else 1.0, 0.3, 2.0)
    size = (4.5 / shape**0.5, 4.5 * shape**0.5)
    (axes,) = figures.panels(1, size, None, ax, margin=(2.2, 0.8), fixed_shape=True)
    is_blank = not axes.has_data() and axes.get_aspect() == "auto"

    values = np.full(counts.shape, np.nan)
    values[counts > 0] = shading.values
    grid = [one.set_dims(result["n_breaks"].sizes).values for one in (east, north)]
    # Recordings without a value lie on a layer of their own, so that any colour map will do.
    rest = np.where(counts > 0, np.nan, counts < 0)
    blanks = {"cmap": ListedColormap([NO_BREAK, figures.MISSING]), "vmin": 0, "vmax": 1}
    placing = {name: style[name] for name in style.keys() & {"transform", "s"}}
    own = {"cmap": shading.style["cmap"]} if "norm" in style else shading.style
    shown = _draw(axes, grid, values, own | style)
    _draw(axes, grid, rest, blanks | placing)

    if is_blank:
        axes.set_aspect(aspect if width and height else "auto")
    for axis, coord in ((axes.xaxis, across), (axes.yaxis, up)):
        _label_axis(axis, coord)
    if shading.values.size:
        bar = axes.figure.colorbar(
            shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=shading.label
        )
        shading.set_ticks(bar.ax.yaxis)
    _add_key(axes, counts)
    return axes


def _axes_of(result: xr.Dataset, x: str | None, y: str | None) -> tuple[xr.DataArray, xr.DataArray]:
    """The coordinates along x and y, which must span all dimensions that count recordings."""
    status = result["status"]
    if status.size == 1:
        raise ValueError(
            "A map needs a result for each pixel, and this is for one recording. "
            "Detect with channel_dim=[] to treat every series alone."
        )
    dims = [dim for dim in status.dims if status.sizes[dim] > 1]
    known = list(dict.fromkeys([*status.dims, *(n for n in status.coords if status[n].ndim)]))
    for name in (x, y):
        if name is not None and name not in known:
            raise ValueError(f"There is no coordinate {name!r}. Choose x= and y= from {known}.")

    def first(taken: Hashable, *groups: list[Hashable]) -> Any:
        return next((name for group in groups for name in group if name != taken), None)

    def among(marks: set[str]) -> list[Hashable]:
        return [name for name in known if _is(status[name], marks)]

    spare = dims if len(dims) > 1 else []
    guess_y = y or first(x, among(_NORTH), among({"y"}))
    x = x or first(guess_y, among(_EAST), among({"x"}), spare[::-1])
    y = guess_y or first(x, spare)
    if x is None or y is None or x == y:
        raise ValueError(f"A map needs two coordinates. Name them with x= and y=, from {known}.")
    extra = [dim for dim in dims if dim not in (*status[x].dims, *status[y].dims)]
    if extra:
        raise ValueError(
            f"The result has a dimension {extra[0]!r} beside those of the map. "
            f"Select along it first, as in result.isel({extra[0]}=0)."
        )
    return status[x], status[y]


def _is(coord: xr.DataArray, marks: set[str]) -> bool:
    words = (coord.name, coord.attrs.get("standard_name"), coord.attrs.get("units"))
    return any(str(word).lower() in marks for word in words)


def _places(coord: xr.DataArray) -> xr.Variable:
    """A coordinate's numbers, or the positions of its labels."""
    if coord.dtype.kind not in "iuf":
        return coord.variable.copy(data=pd.factorize(coord.values.ravel())[0].reshape(coord.shape))
    places = coord.variable.to_base_variable().compute().astype(float)
    if _is(coord, _EAST) and coord.dims == (coord.name,):
        # A grid that crosses the date line, or Greenwich, stays in one piece.
        places = places.copy(data=np.unwrap(places.values, period=360))
    return places


def _draw(ax: Axes, grid: list[np.ndarray], values: np.ndarray, style: dict[str, Any]) -> Any:
    if values.ndim == 1 or 1 in values.shape:
        dots = {"s": float(np.clip(20_000 / values.size, 4, 60)), "edgecolors": figures.INK}
        return ax.scatter(grid[0], grid[1], c=values, **{"linewidths": 0.3, **dots, **style})
    return ax.pcolormesh(*grid, values, **{"shading": "nearest", "rasterized": True, **style})


def _label_axis(axis: Axis, coord: xr.DataArray) -> None:
    axis.set_label_text(text.axis_label(coord.name, coord.attrs))
    if coord.dtype.kind in "iuf":
        return
    labels = pd.unique(coord.values.ravel())
    ticks = figures.tick_positions(len(labels), 10)
    axis.set_ticks(ticks, [text.literal(label) for label in labels[ticks]])


def _add_key(ax: Axes, counts: np.ndarray) -> None:
    kinds = [("no break", NO_BREAK, counts == 0), ("no result", figures.MISSING, counts < 0)]
    key = [
        Patch(facecolor=colour, edgecolor=figures.INK, linewidth=0.5, label=label)
        for label, colour, where in kinds
        if where.any()
    ]
    if key:
        ax.legend(handles=key, ncols=2, **figures.KEY_ABOVE)
