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

from xbreaks._analysis.reading import is_regression, select
from xbreaks._analysis.times import as_text, in_own_zone, in_readable_unit
from xbreaks._core.outcomes import Kind, Status
from xbreaks._inputs.dates import as_index, date_units
from xbreaks._inputs.labels import without_zone
from xbreaks._inputs.matching import paired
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
_SIGNED = ("break_magnitude", "slope")  # have a value for each channel, and a scale around zero
_VAR_KINDS = (Kind.DYNAMICS, Kind.LEVEL, Kind.NOISE, Kind.CORRELATION)
_REGRESSION_KINDS = (Kind.LEVEL, Kind.TREND, Kind.SEASON, Kind.DRIVERS)
_MIN_STIPPLE_GAP = 4.5  # points from one dot to the next


def plot_map(
    result: xr.Dataset,
    show: str,
    period: slice | None,
    stipple: xr.DataArray | None,
    x: str | None,
    y: str | None,
    ax: Any,
    style: dict[str, Any],
) -> Axes:
    """One colour for each recording. See ``PlotMethods.plot_map``."""
    choice("show", show, tuple(_SHADINGS))
    names = [show] if show == "n_breaks" else ["n_breaks", "break_index", "break_score", show]
    if period is not None:
        names = ["n_breaks", "break_index", "break_time", *names]
    result = _of_one_channel(result, *names) if show in _SIGNED else select(result, *names)
    across, up = _axes_of(result, x, y)
    dims = list(dict.fromkeys([*up.dims, *across.dims]))
    result = result.squeeze([dim for dim in batch_dims(result) if dim not in dims])
    result = result.transpose(*dims, ...).compute()
    if period is not None:
        result = _within(result, period)
    counts = result["n_breaks"].where(result["status"] != Status.PENDING, -1).values
    is_shaded = counts >= (0 if show == "slope" and period is None else 1)
    shading = _SHADINGS[show](result, is_shaded) if is_shaded.any() else _NO_SHADING
    is_stippled = None if stipple is None else _matched_mask(stipple, result["n_breaks"])

    east, north = _places(across), _places(up)
    width, height = (float(one.max() - one.min()) for one in (east, north))
    squeeze = np.cos(np.radians(float(north.mean()))) if _is_marked(up, _NORTH) else 1.0
    aspect = aspect_for(width * squeeze, height) / squeeze
    shape = np.clip(aspect * height / width if width else 1.0, 0.3, 2.0)
    size = (4.5 / shape**0.5, 4.5 * shape**0.5)
    (axes,) = figures.panels(1, size, None, ax, margin=(2.2, 0.8), fixed_shape=True)
    is_blank = not axes.has_data() and axes.get_aspect() == "auto"

    values = np.full(counts.shape, np.nan)
    values[is_shaded] = shading.values
    grid = [one.set_dims(result["n_breaks"].sizes).values for one in (east, north)]
    # Recordings without a value lie on a layer of their own, so that any colour map will do.
    rest = np.where(np.isnan(values), is_shaded | (counts < 0), np.nan)
    blanks = {"cmap": ListedColormap([_NO_BREAK, figures.MISSING]), "vmin": 0, "vmax": 1}
    placing = {name: style[name] for name in style.keys() & {"transform", "s"}}
    own = {"cmap": shading.style["cmap"]} if "norm" in style else shading.style
    if show in _SIGNED and (limit := style.get("vmax") or style.get("vmin")):
        own = own | {"vmin": -abs(limit), "vmax": abs(limit)}
    shown = _draw(axes, grid, values, own | style)
    _draw(axes, grid, rest, blanks | placing)

    if is_blank:
        axes.set_aspect(aspect if width and height else "auto")
    for axis, coord in ((axes.xaxis, across), (axes.yaxis, up)):
        _label_axis(axis, coord)
    if shading.values.size:
        beside = axes.inset_axes((1.03, 0, 0.04, 1))
        is_beyond = (values < shown.norm.vmin).any(), (values > shown.norm.vmax).any()
        extend = ("neither", "min", "max", "both")[is_beyond[0] + 2 * is_beyond[1]]
        bar = axes.figure.colorbar(shown, cax=beside, label=shading.label, extend=extend)
        shading.set_ticks(bar.ax.yaxis)
    if is_stippled is not None:
        _stipple(axes, grid, is_stippled, shown, placing)
    _add_key(axes, rest)
    return axes


def _of_one_channel(result: xr.Dataset, *names: str) -> xr.Dataset:
    """These variables, of which the last is shown, for the channel that contributes most.

    One channel serves the whole map, since channels differ in their units and their signs.
    """
    show = names[-1]
    if show not in result.data_vars:
        cure = "model=Regression(trend=True)" if show == "slope" else "data.breaks.fit(result)"
        raise ValueError(f"This result has no {show!r}. To get one, use {cure}.")
    if "target" not in result.dims:  # one has been selected
        along = [name for name in (show, "break_contribution") if name in result.data_vars]
        result = result.assign({name: result[name].expand_dims("target") for name in along})
    result = select(result, *names, optional=["break_contribution", "break_time"]).compute()
    # Breaks that were given have no contributions. There the first channel with a value wins.
    weight = 1e-9 * (abs(result[show]) > 0).any(set(result[show].dims) - {"target"})
    if "break_contribution" in result:
        shares = result["break_contribution"]
        weight = weight + shares.sum(set(shares.dims) - {"target"})
    return result.isel(target=int(weight.values.argmax()))


def _within(result: xr.Dataset, period: slice) -> xr.Dataset:
    """With only the breaks whose times ``sel`` would find in the `period`."""
    if not isinstance(period, slice):
        raise TypeError(f"period must be a slice, such as slice('2012', '2013'), not {period!r}.")
    is_kept, times = result["break_index"].values >= 0, result["break_time"]
    if is_kept.any():
        labels, places = np.unique(times.values[is_kept], return_inverse=True)
        index = in_own_zone(as_index(labels), times.attrs)
        number = xr.DataArray(np.arange(len(labels)), {"time": index}).sel(time=period)
        is_kept[is_kept] = np.isin(places, number)
    return result.assign(
        break_index=result["break_index"].where(is_kept, -1),
        n_breaks=np.minimum(result["n_breaks"], is_kept.sum(axis=-1)),
    )


def _matched_mask(mask: Any, cells: xr.DataArray) -> np.ndarray:
    """The boolean `mask` at the labels of the `cells`, and in their shape."""
    if not isinstance(mask, xr.DataArray) or mask.dtype != bool:
        raise TypeError("stipple must be a boolean DataArray, such as tests['q_value'] < 0.05.")
    cure = "Give it every cell of the map, as with mask.reindex_like(result, fill_value=False)."
    mask = paired(mask, cells, mask.dims, "stipple", cure)
    extra = [dim for dim in mask.dims if dim not in cells.dims]
    for dim in extra:
        if mask.sizes[dim] != 1:
            raise ValueError(
                f"stipple has a dimension {dim!r} beside those of the map. "
                f"Select along it first, or reduce it with .any({dim!r})."
            )
    return mask.variable.squeeze(extra).set_dims(cells.sizes).values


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
    if _is_scattered(values):
        dots = {"s": _marker_area(values), "edgecolors": figures.INK}
        return ax.scatter(grid[0], grid[1], c=values, **{"linewidths": 0.3, **dots, **style})
    return ax.pcolormesh(*grid, values, **{"shading": "nearest", "rasterized": True, **style})


def _is_scattered(cells: np.ndarray) -> bool:
    return cells.ndim == 1 or 1 in cells.shape


def _marker_area(cells: np.ndarray) -> float:
    return float(np.clip(20_000 / cells.size, 4, 60))


def _stipple(ax: Axes, grid: list[np.ndarray], mask: np.ndarray, shown: Any, placing: dict) -> None:
    """A dot in each cell of `mask`, black or white against its colour on the layer `shown`.

    Where a grid's cells are too small for a dot each, only those of an even lattice get one.
    """
    lattice: tuple[slice, ...] = ()
    if _is_scattered(mask):
        area = placing.get("s", _marker_area(mask)) / 6
    else:
        pixels = np.multiply(ax.get_position().size, ax.figure.bbox.size)[::-1]
        cell = pixels / mask.shape * 72 / ax.figure.dpi  # its height and width, in points
        steps = np.ceil(_MIN_STIPPLE_GAP / cell).astype(int)
        lattice = tuple(slice(step // 2, None, step) for step in steps)
        area = np.clip((cell * steps).min() / 3.5, 1.5, 4) ** 2
    east, north, values = (
        one.reshape(mask.shape)[lattice][mask[lattice]] for one in (*grid, shown.get_array())
    )
    lightness = shown.to_rgba(values)[:, :3] @ [0.3, 0.59, 0.11]
    colours = np.where((lightness < 0.45) & ~np.ma.getmaskarray(values), "white", "black")
    ax.scatter(east, north, c=colours.tolist(), linewidths=0, **placing | {"s": area})


def _label_axis(axis: Axis, coord: xr.DataArray) -> None:
    axis.set_label_text(figures.axis_label(coord.name, coord.attrs))
    if coord.dtype.kind in "iuf":
        return
    labels = pd.unique(coord.values.ravel())
    ticks = figures.tick_positions(len(labels), 10)
    axis.set_ticks(ticks, [figures.literal(label) for label in labels[ticks]])


def _add_key(ax: Axes, blanks: np.ndarray) -> None:
    kinds = [("no break", _NO_BREAK, blanks == 0), ("no result", figures.MISSING, blanks == 1)]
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
    known = _REGRESSION_KINDS if is_regression(result) else _VAR_KINDS
    hues = ListedColormap([figures.PALETTE[kind] for kind in known])
    return _Shading(
        np.where(kinds >= 0, np.searchsorted(known, kinds), np.nan),
        "kind of the strongest break",
        {"cmap": hues, "vmin": -0.5, "vmax": len(known) - 0.5},
        lambda axis: axis.set_ticks(range(len(known)), [kind.name.lower() for kind in known]),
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


def _signed(name: str, label: str, result: xr.Dataset, is_shaded: np.ndarray) -> _Shading:
    """One channel's values, on a diverging scale that is centred on zero."""
    values = _of_strongest(result, name, is_shaded)
    limit, times = figures.robust_limit(values), result.variables.get("break_time")
    if name == "slope" and times is not None and (times.dtype.kind in "MO" or date_units(times)):
        label += ", per year"
    if result.attrs.get("xbreaks_channels") != 1 and "target" in result.coords:
        label += f", channel {result['target'].item()}"
    style = {"cmap": figures.DIVERGING.with_extremes(bad="none"), "vmin": -limit, "vmax": limit}
    return _Shading(values, figures.literal(label), style)


_SHADINGS: dict[str, Callable[[xr.Dataset, np.ndarray], _Shading]] = {
    "n_breaks": _counts,
    "break_time": _times,
    "break_score": _scores,
    "break_kind": _kinds,
    "break_magnitude": partial(_signed, "break_magnitude", "magnitude of the strongest break"),
    "slope": partial(_signed, "slope", "slope after the strongest break"),
}


def _of_strongest(result: xr.Dataset, name: str, has_break: np.ndarray) -> np.ndarray:
    """The variable `name` at each recording's break with the highest score.

    A variable of segments is taken after that break, or in the only segment if there is none.
    """
    is_break = result["break_index"].values[has_break] >= 0
    scores = result["break_score"].values[has_break]
    if (np.isnan(scores) & is_break)[is_break.sum(axis=1) > 1].any():
        raise ValueError(
            "These breaks were given to fit(), so they have no scores by which to find the "
            "strongest. Use a result of detect() or screen(), or give one break for each pixel."
        )
    # Column 0 stands for no break, so these are the numbers of the segments that follow.
    ranks = np.where(is_break, np.nan_to_num(scores), -np.inf)
    after = np.column_stack([np.full(len(ranks), -np.inf), ranks]).argmax(axis=1)
    strongest = after if "segment" in result[name].dims else after - 1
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
