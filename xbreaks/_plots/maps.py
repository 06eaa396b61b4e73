"""The results for the pixels of a grid, or for scattered stations, as a map with a colour bar."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from xbreaks._analysis.reading import select
from xbreaks._analysis.times import as_text, in_own_zone, in_readable_unit
from xbreaks._core.outcomes import Kind, Status
from xbreaks._inputs.labels import without_zone
from xbreaks._inputs.options import choice, option
from xbreaks._inputs.stored import batch_dims
from xbreaks._plots import figures
from xbreaks._plots.placement import aspect_for

_NO_BREAK = "white"
# The names, standard names and units by which a coordinate is taken for an axis.
_EAST = {"lon", "long", "longitude", "degrees_east"}
_NORTH = {"lat", "latitude", "degrees_north"}
_VIRIDIS = {"cmap": "viridis"}
_MAX_TICKS = 6  # on a colour bar of dates


def plot_map(
    result: xr.Dataset, show: str, x: str | None, y: str | None, ax: Any, style: dict[str, Any]
) -> Axes:
    """One colour for each recording. See ``PlotMethods.plot_map``."""
    choice("show", show, tuple(_SHADINGS))
    of_breaks = () if show == "n_breaks" else {"break_index", "break_score", show}
    result = select(result, "n_breaks", *of_breaks)
    across, up = _axes_of(result, x, y)
    dims = list(dict.fromkeys([*up.dims, *across.dims]))
    result = result.squeeze([dim for dim in batch_dims(result) if dim not in dims])
    result = result.transpose(*dims, ...).compute()
    counts = result["n_breaks"].where(result["status"] != Status.PENDING, -1).values
    shading = _SHADINGS[show](result, counts > 0) if (counts > 0).any() else _NO_SHADING

    east, north = _places(across), _places(up)
    width, height = (float(one.max() - one.min()) for one in (east, north))
    squeeze = np.cos(np.radians(float(north.mean()))) if _is_marked(up, _NORTH) else 1.0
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
    blanks = {"cmap": ListedColormap([_NO_BREAK, figures.MISSING]), "vmin": 0, "vmax": 1}
    placing = {name: style[name] for name in style.keys() & {"transform", "s"}}
    own = {"cmap": shading.style["cmap"]} if "norm" in style else shading.style
    shown = _draw(axes, grid, values, own | style)
    _draw(axes, grid, rest, blanks | placing)

    if is_blank:
        axes.set_aspect(aspect if width and height else "auto")
    for axis, coord in ((axes.xaxis, across), (axes.yaxis, up)):
        _label_axis(axis, coord)
    if shading.values.size:
        beside = axes.inset_axes((1.03, 0, 0.04, 1))
        bar = axes.figure.colorbar(shown, cax=beside, label=shading.label)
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
        return [name for name in known if _is_marked(status[name], marks)]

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


def _is_marked(coord: xr.DataArray, marks: set[str]) -> bool:
    words = (coord.name, coord.attrs.get("standard_name"), coord.attrs.get("units"))
    return any(str(word).lower() in marks for word in words)


def _places(coord: xr.DataArray) -> xr.Variable:
    """A coordinate's numbers, or the positions of its labels."""
    if coord.dtype.kind not in "iuf":
        return coord.variable.copy(data=pd.factorize(coord.values.ravel())[0].reshape(coord.shape))
    places = coord.variable.to_base_variable().compute().astype(float)
    if _is_marked(coord, _EAST) and coord.dims == (coord.name,):
        # A grid that crosses the date line, or Greenwich, stays in one piece.
        places = places.copy(data=np.unwrap(places.values, period=360))
    return places


def _draw(ax: Axes, grid: list[np.ndarray], values: np.ndarray, style: dict[str, Any]) -> Any:
    if values.ndim == 1 or 1 in values.shape:
        dots = {"s": float(np.clip(20_000 / values.size, 4, 60)), "edgecolors": figures.INK}
        return ax.scatter(grid[0], grid[1], c=values, **{"linewidths": 0.3, **dots, **style})
    return ax.pcolormesh(*grid, values, **{"shading": "nearest", "rasterized": True, **style})


def _label_axis(axis: Axis, coord: xr.DataArray) -> None:
    axis.set_label_text(figures.axis_label(coord.name, coord.attrs))
    if coord.dtype.kind in "iuf":
        return
    labels = pd.unique(coord.values.ravel())
    ticks = figures.tick_positions(len(labels), 10)
    axis.set_ticks(ticks, [figures.literal(label) for label in labels[ticks]])


def _add_key(ax: Axes, counts: np.ndarray) -> None:
    kinds = [("no break", _NO_BREAK, counts == 0), ("no result", figures.MISSING, counts < 0)]
    key = [
        Patch(facecolor=colour, edgecolor=figures.INK, linewidth=0.5, label=label)
        for label, colour, where in kinds
        if where.any()
    ]
    if key:
        ax.legend(handles=key, ncols=2, **figures.KEY_ABOVE)


class _Shading(NamedTuple):
    """A number for each recording that has a break, and how to show them."""

    values: np.ndarray  # (recording with a break,)
    label: str
    style: dict[str, Any]
    set_ticks: Callable[[Axis], Any] = lambda axis: None


_NO_SHADING = _Shading(np.array([]), "", _VIRIDIS)


def _counts(result: xr.Dataset, has_break: np.ndarray) -> _Shading:
    counts = result["n_breaks"].values[has_break]
    max_count = int(counts.max())
    shades = ListedColormap(plt.get_cmap("YlOrRd")(np.linspace(0.25, 1, max_count)))
    style = {"cmap": shades, "vmin": 0.5, "vmax": max_count + 0.5}
    whole = MaxNLocator(integer=True, min_n_ticks=1)
    return _Shading(counts, "number of breaks", style, lambda axis: axis.set_major_locator(whole))


def _scores(result: xr.Dataset, has_break: np.ndarray) -> _Shading:
    scores = _of_strongest(result, "break_score", has_break)
    if np.isnan(scores).any():
        raise ValueError(
            "These breaks were given to fit(), so they have no scores. "
            "Use a result of detect() or screen()."
        )
    return _Shading(scores, "score of the strongest break", {"cmap": "magma_r", "vmin": 0})


def _kinds(result: xr.Dataset, has_break: np.ndarray) -> _Shading:
    kinds = _of_strongest(result, "break_kind", has_break)
    hues = ListedColormap(figures.PALETTE[: len(Kind)])
    style = {"cmap": hues, "vmin": -0.5, "vmax": len(Kind) - 0.5}
    names = [kind.name.lower() for kind in Kind]
    return _Shading(
        np.where(kinds >= 0, kinds, np.nan),
        "kind of the strongest break",
        style,
        lambda axis: axis.set_ticks(range(len(Kind)), names),
    )


def _times(result: xr.Dataset, has_break: np.ndarray) -> _Shading:
    """The time of each strongest break, with ticks that suit the kind of its labels."""
    attrs = result["break_time"].attrs
    times = xr.Variable("time", _of_strongest(result, "break_time", has_break)).to_index()
    name = f"{option(result, 'dim')} of the strongest break"
    if isinstance(times, pd.DatetimeIndex):
        zone = in_own_zone(times, attrs).tz
        days = mdates.date2num(without_zone(times))
        label = figures.axis_label(name, {"units": zone and str(zone)})
        return _Shading(days, label, _VIRIDIS, partial(_tick_dates, days, times, attrs))
    if isinstance(times, xr.CFTimeIndex):
        days = _in_days(times)
        ticks = partial(_tick_calendar, days, times, attrs)
        return _Shading(days, figures.literal(name), _VIRIDIS, ticks)
    is_duration = isinstance(times, pd.TimedeltaIndex)
    values, unit = in_readable_unit(times) if is_duration else (times.values, attrs.get("units"))
    return _Shading(values, figures.axis_label(name, {"units": unit}), _VIRIDIS)


_SHADINGS = {
    "n_breaks": _counts,
    "break_time": _times,
    "break_score": _scores,
    "break_kind": _kinds,
}


def _of_strongest(result: xr.Dataset, name: str, has_break: np.ndarray) -> np.ndarray:
    """The variable `name` at each recording's break with the highest score."""
    is_break = result["break_index"].values[has_break] >= 0
    scores = result["break_score"].values[has_break]
    if (np.isnan(scores) & is_break)[is_break.sum(axis=1) > 1].any():
        raise ValueError(
            "These breaks were given to fit(), so they have no scores by which to find the "
            "strongest. Use a result of detect() or screen(), or give one break for each pixel."
        )
    strongest = np.where(np.isnan(scores), -np.inf, scores).argmax(axis=1)
    return result[name].values[has_break][np.arange(len(scores)), strongest]


def _tick_dates(days: np.ndarray, times: pd.Index, attrs: dict, axis: Axis) -> None:
    """Round dates, or the one date that all the breaks have."""
    if not np.ptp(days):
        _tick_some(days, times, attrs, axis)
        return
    zone, (low, high) = in_own_zone(times, attrs).tz, axis.get_view_interval()
    locator = mdates.AutoDateLocator(zone, minticks=3, maxticks=_MAX_TICKS + 2)
    locator.intervald[mdates.YEARLY] = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000]
    ticks = np.asarray(locator.tick_values(*mdates.num2date([low, high], zone)))
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    dates = pd.DatetimeIndex(mdates.num2date(ticks, "UTC")).tz_convert(None)
    axis.set_ticks(ticks, _shortened(as_text(dates, attrs)[0]))


def _tick_calendar(days: np.ndarray, times: xr.CFTimeIndex, attrs: dict, axis: Axis) -> None:
    """The same in a calendar that matplotlib does not know: round years, months or days."""
    first, last = times.min(), times.max()
    new_year = first.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    if last.year - first.year >= 3:
        locator = MaxNLocator(_MAX_TICKS, steps=[1, 2, 5, 10], integer=True)
        years = [int(year) for year in locator.tick_values(first.year, last.year)]
        rounds = [[new_year.replace(year=year) for year in years if first.year <= year and year]]
    else:
        ranges = partial(xr.date_range, new_year, last, calendar=times.calendar, use_cftime=True)
        rounds = [list(ranges(freq=frequency)) for frequency in ("6MS", "3MS", "MS", "D")]
    for dates in rounds:
        dates = [date for date in dates if first <= date <= last]
        if len(dates) >= 2:
            shown = xr.CFTimeIndex(dates)[figures.tick_positions(len(dates), _MAX_TICKS + 1)]
            axis.set_ticks(_in_days(shown), _shortened(as_text(shown, attrs)[0]))
            return
    _tick_some(days, times, attrs, axis)


def _tick_some(days: np.ndarray, times: pd.Index, attrs: dict, axis: Axis) -> None:
    """Label a few well-spread `days` with their own `times`."""
    spread = np.linspace(days.min(), days.max(), 5)
    chosen = np.unique(np.abs(days - spread[:, None]).argmin(axis=1))
    axis.set_ticks(days[chosen], as_text(times[chosen], attrs)[0])


def _in_days(dates: xr.CFTimeIndex) -> np.ndarray:
    return dates.asi8 / 86_400e6


def _shortened(dates: list[str]) -> list[str]:
    """Without the day if all are the first of a month, and without the month if all are January."""
    for _ in ("day", "month"):
        if all(date.endswith("-01") for date in dates):
            dates = [date.removesuffix("-01") for date in dates]
    return dates
