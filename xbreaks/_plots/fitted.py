"""Samples as points on an axis of values, with the curves that a regression has fitted to them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from xbreaks._analysis.pairing import match_drivers, recordings_of, with_own_drivers
from xbreaks._analysis.reading import labels_along, require_variables
from xbreaks._core.outcomes import Kind
from xbreaks._core.regression.terms import Terms
from xbreaks._inputs.matching import positions
from xbreaks._inputs.options import option
from xbreaks._inputs.recordings import Data, Recordings
from xbreaks._inputs.regression import recorded_terms
from xbreaks._inputs.time import TimeAxis
from xbreaks._plots import figures
from xbreaks._plots.traces import Place, decimated

MODEL = ("term_coefficients", "trend_origin", "exog_coefficients")
_CURE = "Pass the fitted data with its labels, or kind='points' to go without the fitted curves."
_STYLES: dict[str, dict[str, Any]] = {
    "fit": {"color": figures.BLUE, "linewidth": 1.1},
    "trend": {"color": "black", "linewidth": 0.6},
}
_POINTS_PER_WAVE = 12  # of a smooth curve, in the shortest period
_CURVE_POINTS = 1000, 2**20  # the least and the most in one segment, before decimation
_LANE_GAP = 0.1  # inches, which keeps the ticks of two lanes apart
_BULK = 0.025, 0.975  # the quantiles of the samples that a scale always holds
_FENCE = 0.5  # of the bulk's span: a sample further from the bulk is off the scale


class Curve(NamedTuple):
    """A line through one segment."""

    name: str  # in `_STYLES`
    positions: np.ndarray  # (point,), in samples from the first that is drawn, with fractions
    values: np.ndarray  # (point, channel)


def curves_of(
    result: xr.Dataset, recording: Recordings, first: int, exog: Data | None
) -> list[Curve]:
    """The fit of each segment in `recording`, which begins at the result's position `first`.

    The output of `residuals`, which is known by its long name, has none.
    """
    if str(recording.variables[0].attrs.get("long_name")).partition(" of ")[0] == "residual":
        return []
    require_variables(result, "term_coefficients", "trend_origin")
    dim = recording.dim
    result = result.isel(target=_own_channels(result, recording))
    by_position = np.array_equal(result["segment_start_time"], result["segment_start"])
    if dim not in recording.data.coords and not by_position:
        raise ValueError(f"data has no coordinate {dim!r}. {_CURE}")
    recording = with_own_drivers(result, recording, exog)
    result = match_drivers(result, recording)
    time = TimeAxis.of(recording.data, dim, even=False)
    terms = recorded_terms(result, time, option(result, "exog") or ())
    drivers = np.asarray(recording.values()[:, recording.n_channels :], dtype=float)
    curves: list[Curve] = []
    for number in range(result.sizes["segment"]):
        segment = result.isel(segment=number)
        start, stop = (int(segment[name]) - first for name in ("segment_start", "segment_stop"))
        rows = np.arange(max(start, 0), min(stop, recording.n_samples))
        if rows.size:
            curves += _segment_curves(segment, terms, rows, drivers[rows])
    return curves


def key_of(curves: Sequence[Curve]) -> list[Any]:
    """The entries for the key."""
    names = dict.fromkeys(curve.name for curve in curves)
    return [Line2D([], [], label=name, **_STYLES[name]) for name in names]


def draw_points(
    ax: Axes, place: Place, values: Any, units: list[str] | None, curves: Sequence[Curve]
) -> None:
    """One channel on `ax` itself, or each of several in a lane that has its own axis of values."""
    values = np.asarray(values, dtype=float)
    n_samples, n_channels = values.shape
    x = place(np.arange(n_samples))
    places = [np.interp(curve.positions, np.arange(n_samples), x) for curve in curves]
    lanes = [ax] if n_channels == 1 else _lanes(ax, units or [""] * n_channels)
    for channel, lane in enumerate(lanes):
        lines = [
            Line2D(along, curve.values[:, channel], label=curve.name, **_STYLES[curve.name])
            for along, curve in zip(places, curves, strict=True)
        ]
        is_known = np.isfinite(values[:, channel])
        if is_known.any():
            _draw_channel(lane, x[is_known], values[is_known, channel], lines)
    margin = 0.005 * (x[-1] - x[0])
    ax.set_xlim(x[0] - margin, x[-1] + margin)


def _own_channels(result: xr.Dataset, recording: Recordings) -> np.ndarray:
    """The position in the result of each channel, also of one that was selected as a scalar."""
    data, known = recording.data, labels_along(result, "target")
    dims = option(result, "channel_dim")
    if recording.n_channels < len(known) and not set(dims) <= set(data.coords):
        raise ValueError(f"data has only some of the channels, and no labels for them. {_CURE}")
    scalars = [dim for dim in dims if dim in data.coords and not data[dim].ndim]
    labels = recordings_of(result, data.expand_dims(scalars)).channel_labels()
    return positions(known, labels.to_index(), "channel", cure=_CURE)


def _segment_curves(
    segment: xr.Dataset, terms: Terms, rows: np.ndarray, drivers: np.ndarray
) -> Iterator[Curve]:
    """The fit and, under a season, its trend line. The `drivers` are (row, regressor).

    Drivers are known only at the samples. Without them the curve runs on a fine grid of times.
    """
    times, origin = terms.times[rows], float(segment["trend_origin"])
    weights = segment["term_coefficients"].transpose("term", "target").values
    weights = weights[terms.kinds != Kind.DRIVERS]
    if drivers.size:
        effects = segment["exog_coefficients"].transpose("regressor", "target").values
        fit = terms.columns(times, origin) @ weights + drivers @ effects
        is_known = np.isfinite(drivers).all(axis=1)
        yield Curve("fit", *decimated(rows[is_known].take, fit[is_known]))
        return
    n_waves = np.ptp(times) / min((wave.period for wave in terms.waves), default=np.inf)
    n_points = int(np.clip(_POINTS_PER_WAVE * n_waves, *_CURVE_POINTS))
    grid = np.linspace(times[0], times[-1], n_points)
    along, design = np.interp(grid, times, rows), terms.columns(grid, origin)
    yield Curve("fit", *decimated(along.take, design @ weights))
    if terms.waves:
        line = slice(1 + terms.trend)
        yield Curve("trend", *decimated(along.take, design[:, line] @ weights[line]))


def _lanes(ax: Axes, units: list[str]) -> Iterator[Axes]:
    """Clear axes within `ax`, from the top down, with their values and units on the right."""
    count = len(units)
    height = figures.inches(ax)[1] / count
    n_ticks, gap = int(np.clip(4 * height, 2, 5)), min(_LANE_GAP / height, 0.3)
    ax.set_ylim(count - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.hlines(np.arange(1, count) - 0.5, 0, 1, "0.75", lw=0.5, transform=ax.get_yaxis_transform())
    for number, unit in enumerate(units):
        bounds = (0, 1 - (number + 1 - gap / 2) / count, 1, (1 - gap) / count)
        lane = ax.inset_axes(bounds, sharex=ax, frameon=False, zorder=2)
        lane.xaxis.set_visible(False)
        lane.yaxis.set_major_locator(MaxNLocator(n_ticks, steps=[1, 2, 3, 4, 5, 10]))
        suffix = "" if unit == "1" else unit.replace("{", "{{").replace("}", "}}")  # CF's "no unit"
        lane.yaxis.set_major_formatter("{x:.9g} " + suffix)
        lane.yaxis.tick_right()
        lane.tick_params(labelsize="x-small")
        yield lane


def _draw_channel(ax: Axes, x: np.ndarray, y: np.ndarray, lines: list[Line2D]) -> None:
    """Points and `lines`, on a scale that outliers cannot stretch. Those are marked at its edge."""
    fits = [line.get_xydata() for line in lines if line.get_label() == "fit"]
    fit = np.interp(x, *np.vstack(fits).T) if fits else y[:0]
    bulk = np.append(np.quantile(y, _BULK), fit[np.isfinite(fit)])
    reach = _FENCE * np.ptp(bulk) or np.inf
    is_low, is_high = y < bulk.min() - reach, y > bulk.max() + reach
    is_shown = ~is_low & ~is_high
    shown = np.append(y[is_shown], bulk)
    margin = 0.06 * (np.ptp(shown) or abs(shown[0]) or 1)
    low, high = shown.min() - margin, shown.max() + margin

    size = np.clip(80 * np.sqrt(min(figures.inches(ax)[1], 2) / len(y)), 1, 6)
    dots: dict[str, Any] = {"color": "0.4", "markeredgewidth": 0, "rasterized": len(y) > 10**4}
    ax.plot(x[is_shown], y[is_shown], ".", markersize=size, label="samples", **dots)
    for is_off, edge, marker in ((is_low, low, 7), (is_high, high, 6)):  # carets that point out
        edges = np.full(is_off.sum(), edge)
        ax.plot(x[is_off], edges, ls="", marker=marker, markersize=6, label="off scale", **dots)
    for line in lines:
        ax.add_line(line)
    ax.set_ylim(low, high)
