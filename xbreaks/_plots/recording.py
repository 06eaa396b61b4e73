"""A recording with what a result adds to it: breaks, segments, states, and their key."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from xbreaks._analysis.pairing import (
    check_has_time,
    check_is_data,
    match_recordings,
    match_times,
    recordings_anew,
    recordings_of,
)
from xbreaks._analysis.reading import EDGES, is_regression, one_recording, only_recording, select
from xbreaks._analysis.sample_labels import are_labels, label_name, runs_of, states_without_padding
from xbreaks._inputs.dates import comparable
from xbreaks._inputs.labels import storable
from xbreaks._inputs.matching import paired
from xbreaks._inputs.options import choice, option
from xbreaks._inputs.recordings import Data, Recordings
from xbreaks._plots import figures, fitted, traces
from xbreaks._plots.traces import Place, set_time_axis
from xbreaks._result import check_format

KINDS = ("auto", "traces", "points", "heatmap")
_MAX_TRACES = 32  # channels that "auto" draws as traces or points
WIDTH = 9.0  # inches
LINE_COLOURS = {"traces": figures.VERMILION, "points": figures.VERMILION, "heatmap": "black"}
_BAND_ALPHA = 0.2  # the opacity of a break's interval
_STRIP = 0.18  # inches: the height of the row of numbers along the top
_INTERVAL = {"break_lower_time": "break_lower", "break_upper_time": "break_upper"}

Runs = tuple[np.ndarray, np.ndarray, np.ndarray]  # the start, stop and state of each


def plot_recording(
    result: xr.Dataset, data: Data, kind: str, states: Any, exog: Data | None, ax: Axes | None
) -> Axes:
    """Traces, points or a heat map, with the breaks. See ``PlotMethods.plot``."""
    choice("kind", kind, KINDS)
    check_format(result)
    if are_labels(states, option(result, "dim")):
        return _plot_labels(result, data, kind, states, ax)
    names = ["n_breaks", *fitted.MODEL, *_INTERVAL] if is_regression(result) else ["n_breaks"]
    # Finding the states takes the models too, and a lazy result should be computed only once.
    extra = list(map(str, result)) if states is True else names
    result = select(result, *EDGES, "break_index", "break_lower", "break_upper", optional=extra)
    padded, recording, first = _match(result, data)
    result = one_recording(padded)
    numbers = None if states is False else _states(padded, recording, states, exog)
    has_fit = kind == "auto" and kind_and_height(result, recording, kind)[0] == "points"
    curves = fitted.curves_of(result, recording, first, exog) if has_fit else []
    axes, view, colour = _draw_alone(result, recording, first, kind, ax, curves)
    _mark_breaks(axes, view, result, numbers, colour, fitted.key_of(curves))
    return axes


def kind_and_height(result: xr.Dataset, recording: Recordings, kind: str) -> tuple[str, float]:
    """How the recording is drawn, and the inches that this takes."""
    if kind == "auto":
        few = "points" if is_regression(result) else "traces"
        kind = few if recording.n_channels <= _MAX_TRACES else "heatmap"
    if kind == "points":
        return kind, min(2.6 + 0.8 * recording.n_channels, 13.0)
    return kind, 5.0 if kind == "heatmap" else min(2.4 + 0.17 * recording.n_channels, 12.0)


def draw_recording(
    axes: Axes, recording: Recordings, kind: str, curves: Sequence[fitted.Curve] = ()
) -> Place:
    """Draw the values with no marks. Returns the function that puts samples on the time axis."""
    place = set_time_axis(axes, recording.data, recording.dim)
    values, quantity = recording.values(), _quantity(recording)
    if recording.pool is not None:
        values = _mean_of_trials(values)
        mean = f"mean of {recording.n_trials} trial{'s' * (recording.n_trials > 1)}"
        quantity = f"{mean}: {quantity}" if quantity else mean
    if kind == "heatmap":
        traces.draw_heatmap(axes, place, values, quantity.partition(" [")[0])
        _name_channels(axes, recording, max_ticks=20)
        return place
    if kind == "points":
        fitted.draw_points(axes, place, values, _units(recording), curves)
    elif recording.n_channels > 1:
        traces.draw_stacked(axes, place, values, _units(recording))
    else:
        traces.draw_line(axes, place, values)
    if recording.n_channels > 1:
        _name_channels(axes, recording, max_ticks=2 * _MAX_TRACES)
    width = 15 + 2 * recording.n_channels if recording.n_channels > 1 else 28
    axes.set_ylabel(textwrap.fill(quantity, width))
    return place


def _plot_labels(
    result: xr.Dataset, data: Data, kind: str, labels: xr.DataArray, ax: Axes | None
) -> Axes:
    """Any recording with the labels of its samples, and none of the result's own breaks."""
    check_has_time(result, data, "Rename its time dimension.")
    recording, dim = recordings_anew(result, data), option(result, "dim")
    several = [name for name, size in recording.batch.items() if size > 1]
    if several:
        raise ValueError(f"Select one recording first, as in data.isel({several[0]}=0).")
    recording = recordings_anew(result, data.squeeze(list(recording.batch)))
    labels = paired(labels, recording.data, [one for one in labels.dims if one != dim], "states")
    if dim in labels.coords and dim in data.coords:
        labels = paired(labels, data, [dim], "states", "Pass the labels of this recording.")
    if labels.sizes[dim] != recording.n_samples:
        raise ValueError(
            f"states labels {labels.sizes[dim]} samples, and data has {recording.n_samples}. "
            "Pass the labels of this recording, with the same selection."
        )
    runs = runs_of(labels, dim)
    axes, view, colour = _draw_alone(result, recording, 0, kind, ax)
    _mark_runs(axes, view, runs, label_name(labels), colour)
    return axes


def _draw_alone(
    result: xr.Dataset,
    recording: Recordings,
    first: int,
    kind: str,
    ax: Any,
    curves: Sequence[fitted.Curve] = (),
) -> tuple[Axes, _View, str]:
    """Draw the values in a single panel. Returns that, its view, and the colour for marks."""
    kind, height = kind_and_height(result, recording, kind)
    (axes,) = figures.panels(1, (WIDTH, height), None, ax)
    place = draw_recording(axes, recording, kind, curves)
    return axes, _View(first, recording.n_samples, place), LINE_COLOURS[kind]


def _match(result: xr.Dataset, data: Data) -> tuple[xr.Dataset, Recordings, int]:
    """The one recording that both hold, and the position in it at which `data` begins."""
    dim, whole = option(result, "dim"), result.attrs["xbreaks_samples"]
    size = min(whole, getattr(data, "sizes", {}).get(dim, whole))
    check_is_data(result.assign_attrs(xbreaks_samples=size), data)
    padded = only_recording(match_recordings(result, data))
    result = one_recording(padded)
    recording = recordings_of(result, data)
    if size < whole:
        return padded, recording, _first_position(result, recording.data, dim)
    match_times(result, recording.data)
    return padded, recording, 0


def _first_position(recording: xr.Dataset, data: Data, dim: str) -> int:
    """The position in the whole recording of the first sample of `data`, a slice of it.

    That is exact if the slice holds an end of a segment or of a regression's interval. Otherwise
    the sampling is taken to be even between the nearest two.
    """
    size, whole = data.sizes[dim], recording.attrs["xbreaks_samples"]
    if size < 2:
        raise ValueError(f"data has {size} sample(s). Select a longer slice of {dim!r}.")
    if dim not in data.coords:
        raise ValueError(
            f"data has {size} samples, but the result came from {whole}, and with no coordinate "
            f"{dim!r} it could be any of them. Label the slice with its positions, as in "
            f"data.isel({dim}=slice(a, b)).assign_coords({dim}=range(a, b))."
        )
    positions, labels = _known_times(recording)
    known = xr.Variable(dim, labels, recording["segment_start_time"].attrs, fastpath=True)
    times, labels = comparable(storable(data[dim].variable), known)
    try:
        first = _locate(times, positions, labels)
    except TypeError:  # a date and a number, or dates of two calendars
        first = None
    if first is None or not 0 <= first <= whole - size:
        raise ValueError(
            f"data has {size} samples from {times[0]} to {times[-1]}, which are no slice of the "
            f"recording: its segments hold {positions[-1] - positions[0] + 1} from {labels[0]} to "
            f"{labels[-1]}. To zoom in, pass consecutive samples, as in "
            f"data.sel({dim}=slice(start, end))."
        )
    return first


def _known_times(recording: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the ends of the segments and intervals, in order, and their times."""
    ends = {
        name: recording[index] for name, index in _INTERVAL.items() if name in recording.data_vars
    }
    ends["segment_start_time"] = recording["segment_start"]
    ends["segment_end_time"] = recording["segment_stop"] - 1
    labels = np.concatenate([recording[name] for name in ends])
    positions, order = np.unique(np.concatenate(list(ends.values())), return_index=True)
    return positions, labels[order]


def _locate(times: np.ndarray, positions: np.ndarray, labels: np.ndarray) -> int | None:
    """The position of ``times[0]``, or None if `times` contradict the `labels` at `positions`."""
    inside = (labels >= times[0]) & (labels <= times[-1])
    after = int(np.sum(labels < times[0]))
    if inside.any():
        first = positions[after] - np.searchsorted(times, labels[after])
    elif 0 < after < len(labels) and times[0] < times[-1]:
        low, high = positions[after - 1 : after + 1]
        share = (times[0] - labels[after - 1]) / (labels[after] - labels[after - 1])
        first = np.clip(low + round(share * (high - low)), low + 1, high - len(times))
    else:
        return None
    covered = (positions >= first) & (positions < first + len(times))
    if (covered != inside).any() or (times[positions[inside] - first] != labels[inside]).any():
        return None
    return int(first)


def _states(
    result: xr.Dataset, recording: Recordings, states: Any, exog: Data | None
) -> np.ndarray:
    """The state of each segment that is no padding."""
    if states is True:
        if recording.n_samples < result.attrs["xbreaks_samples"]:
            raise ValueError(
                "states=True needs the whole recording. With a slice of it, pass "
                "states=result.breaks.states(whole)."
            )
        states = result.breaks.states(recording.data, exog=exog)
    return states_without_padding(result, states)


def _mean_of_trials(values: Any) -> Any:
    """Of (trial, time, channel). A trial's offset is taken out, or its gaps would show as steps."""
    trials = xr.Variable(("trial", "time", "channel"), values).astype(float)
    trials = trials.where(np.isfinite(trials))
    offsets = trials.mean("time").compute()
    return ((trials - offsets).mean("trial") + offsets.mean("trial")).data


def _quantity(recording: Recordings) -> str:
    """What the values are, if all channels measure the same thing."""
    (name, variable), *others = recording.series.items()
    return "" if others else figures.axis_label(name, variable.attrs)


def _units(recording: Recordings) -> list[str] | None:
    """Each channel's unit, or None for several variables that state none."""
    units: Any = [variable.attrs.get("units", "") for variable in recording.series.values()]
    if len(units) > 1 and not any(units):
        return None
    units = np.repeat(units, recording.n_channels // len(units))
    own = recording.channel_coords("target").get("target_units")
    if own is not None:
        units = own.values
    return [figures.literal(unit) for unit in units]


def _name_channels(ax: Axes, recording: Recordings, max_ticks: int) -> None:
    names = figures.channel_names(recording.channel_coords("target"))
    ticks = figures.tick_positions(len(names), max_ticks)
    ax.set_yticks(ticks, [names[tick] for tick in ticks], fontsize="small")
    ax.set_ylabel(figures.literal(", ".join(recording.channel_dims)))


@dataclass(frozen=True)
class _View:
    """The samples of a recording that the axes show."""

    first: int
    size: int
    place: Place

    def spans(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which ranges of positions (both ends included) are in view, and their (left, right)."""
        (seen,) = np.nonzero((end >= self.first) & (start < self.first + self.size))
        ends = np.column_stack([start, end])[seen] - self.first
        return seen, self.place(ends.clip(0, self.size - 1).ravel()).reshape(-1, 2)


def _mark_breaks(
    ax: Axes,
    view: _View,
    recording: xr.Dataset,
    states: np.ndarray | None,
    colour: str,
    key: list[Any],
) -> None:
    """Draw the breaks that are in view, number the segments or states, and complete the `key`."""
    key = key + _draw_breaks(ax, view, recording, colour)
    start, stop = recording["segment_start"].values, recording["segment_stop"].values
    numbers = figures.shown_numbers(recording)
    if states is not None:
        key += _draw_states(ax, view, (start, stop, states), "state")
    elif recording.sizes["breakpoint"] and numbers is not None:
        _write_numbers(ax, view, (start, stop, np.array(numbers)), "segment")
    _add_key(ax, key, rows=1 if recording.sizes["breakpoint"] or states is not None else 0)


def _mark_runs(ax: Axes, view: _View, runs: Runs, name: str, colour: str) -> None:
    """Draw runs of one label, which is a `name` such as "state", and the switches between them."""
    start, _, labels = runs
    switches = view.place(start[1:][labels[1:] != labels[:-1]])
    line: dict[str, Any] = {"color": colour, "linewidth": 0.8, "label": "switch"}
    ax.vlines(switches, 0, 1, transform=ax.get_xaxis_transform(), zorder=3, **line)
    key = _draw_states(ax, view, runs, name) or [Patch(visible=False, label="no label")]
    _add_key(ax, key, rows=1)


def _add_key(ax: Axes, key: list[Any], rows: int) -> None:
    """Above the axes, and above so many `rows` of strips."""
    ax.legend(
        handles=key,
        bbox_transform=ax.transAxes
        + ScaledTranslation(0, rows * _STRIP, ax.figure.dpi_scale_trans),
        ncols=min(len(key), max(2, int(figures.inches(ax)[0] / 1.1))),
        **figures.KEY_ABOVE,
    )


def _draw_breaks(ax: Axes, view: _View, recording: xr.Dataset, colour: str) -> list[Any]:
    """Returns the entries for the key."""
    index = recording["break_index"].values
    lines = view.spans(index, index)[1][:, 0]
    bands = view.spans(recording["break_lower"].values, recording["break_upper"].values)[1]
    whole_height = ax.get_xaxis_transform()
    band: dict[str, Any] = {"facecolor": colour, "alpha": _BAND_ALPHA, "label": "95% interval"}
    line: dict[str, Any] = {"color": colour, "linewidth": 1.2, "label": "break"}
    ax.broken_barh(_left_and_width(bands), (0, 1), transform=whole_height, **band)
    ax.vlines(lines, 0, 1, transform=whole_height, zorder=3, **line)
    if len(lines):
        key: list[Any] = [Line2D([], [], linestyle="", marker="|", markersize=9, mew=1.2, **line)]
    else:
        key = [Patch(visible=False, label="no break in view" if len(index) else "no break")]
    return [*key, Patch(**band)] if len(bands) else key


def _write_numbers(ax: Axes, view: _View, runs: Runs, name: str) -> None:
    """Along the top, wherever there is room. The longest runs come first."""
    start, stop, numbers = runs
    seen, spans = view.spans(start, stop - 1)
    room = np.ptp(ax.get_xlim()) * 0.22 / figures.inches(ax)[0]
    ticks: dict[float, str] = {}
    for place in np.argsort(spans[:, 0] - spans[:, 1], kind="stable").tolist():
        middle, number = spans[place].mean(), numbers[seen[place]]
        if number >= 0 and all(abs(middle - other) >= room for other in ticks):
            ticks[middle] = str(number)
    ticks = dict(sorted(ticks.items()))
    top = ax.secondary_xaxis("top")
    top.set_xticks(list(ticks), list(ticks.values()), fontsize="small")
    top.tick_params(length=0, pad=1.5)
    top.set_xlabel(name, fontsize="small", loc="left")


def _draw_states(ax: Axes, view: _View, runs: Runs, name: str) -> list[Any]:
    """As a strip of colours behind the states' numbers. Returns the entries for the key."""
    # Each reaches to the first sample of the next, so that the strip has no gaps.
    start, stop, states = runs
    seen, spans = view.spans(start, stop)
    to_top = ScaledTranslation(0, 1, ax.transAxes)  # type: ignore[arg-type]
    inches_above = ax.figure.dpi_scale_trans + to_top
    above = blended_transform_factory(ax.transData, inches_above)
    key = []
    for state in np.unique(states[seen][states[seen] >= 0]).tolist():
        colour = figures.state_colour(state)
        style: dict[str, Any] = {"facecolor": colour, "alpha": 0.55, "label": f"{name} {state}"}
        bars = _left_and_width(spans[states[seen] == state])
        ax.broken_barh(bars, (0, _STRIP), transform=above, clip_on=False, zorder=-1, **style)
        key.append(Patch(**style))
    _write_numbers(ax, view, runs, name)
    return key


def _left_and_width(spans: np.ndarray) -> list[tuple[float, float]]:
    return [(left, right - left) for left, right in spans]
