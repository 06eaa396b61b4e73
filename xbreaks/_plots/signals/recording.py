"""A recording with its breaks."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from xbreaks._analysis.labels import states_without_padding
from xbreaks._analysis.matching import (
    check_has_time,
    check_is_data,
    match_recordings,
    match_times,
    recordings_of,
)
from xbreaks._analysis.new_recordings import recordings_anew
from xbreaks._analysis.reading import EDGES, one_recording, only_recording, option, select
from xbreaks._analysis.runs import are_labels, label_name, runs_of
from xbreaks._inputs.matching import paired
from xbreaks._inputs.recordings import Data, Recordings
from xbreaks._plots import figures, text
from xbreaks._plots.signals import traces
from xbreaks._plots.signals.marks import View, mark, mark_runs
from xbreaks._plots.signals.time_axis import Place, set_time_axis
from xbreaks._plots.signals.window import first_position
from xbreaks._result import check_format

MOST_TRACES = 32
WIDTH = 9.0  # inches
LINE_COLOURS = {"traces": figures.VERMILION, "heatmap": "black"}


def plot_recording(
    result: xr.Dataset, data: Data, kind: str, states: Any, exog: Data | None, ax: Axes | None
) -> Axes:
    """Traces or a heat map, with the breaks. See ``BreakPlotMethods.plot``."""
    check_kind(kind)
    check_format(result)
    if are_labels(states, option(result, "dim")):
        return _plot_labels(result, data, kind, states, ax)
    # Finding the states takes the models too, and a lazy result should be computed only once.
    extra = list(map(str, result)) if states is True else ["n_breaks"]
    result = select(result, *EDGES, "break_index", "break_lower", "break_upper", optional=extra)
    padded, recording, first = _match(result, data)
    result = one_recording(padded)
    numbers = None if states is False else _states(padded, recording, states, exog)
    kind, height = kind_and_height(recording, kind)
    (axes,) = figures.panels(1, (WIDTH, height), None, ax)
    place = draw_recording(axes, recording, kind)
    mark(axes, View(first, recording.n_samples, place), result, numbers, LINE_COLOURS[kind])
    return axes


def check_kind(kind: str) -> None:
    """Raise unless `kind` is a way to draw a recording."""
    if kind not in ("auto", "traces", "heatmap"):
        raise ValueError(f"kind must be 'auto', 'traces' or 'heatmap', not {kind!r}.")


def kind_and_height(recording: Recordings, kind: str) -> tuple[str, float]:
    """How the recording is drawn, and the inches that this takes."""
    if kind == "auto":
        kind = "traces" if recording.n_channels <= MOST_TRACES else "heatmap"
    return kind, 5.0 if kind == "heatmap" else min(2.4 + 0.17 * recording.n_channels, 12.0)


def draw_recording(axes: Axes, recording: Recordings, kind: str) -> Place:
    """Draw the values alone. Returns the function that puts samples on the time axis."""
    place = set_time_axis(axes, recording.data, recording.dim)
    values, quantity = recording.values(), _quantity(recording)
    if recording.pool is not None:
        values = _mean_of_trials(values)
        mean = f"mean of {recording.n_trials} trial{'s' * (recording.n_trials > 1)}"
        quantity = f"{mean}: {quantity}" if quantity else mean
    if kind == "heatmap":
        traces.draw_heatmap(axes, place, values, quantity.partition(" [")[0])
        _name_channels(axes, recording, most=20)
    elif recording.n_channels > 1:
        traces.draw_stacked(axes, place, values, _units(recording))
        _name_channels(axes, recording, most=2 * MOST_TRACES)
        axes.set_ylabel(textwrap.fill(quantity, 15 + 2 * recording.n_channels))
    else:
        traces.draw_line(axes, place, values)
        axes.set_ylabel(textwrap.fill(quantity, 28))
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
    kind, height = kind_and_height(recording, kind)
    (axes,) = figures.panels(1, (WIDTH, height), None, ax)
    view = View(0, recording.n_samples, draw_recording(axes, recording, kind))
    mark_runs(axes, view, runs, label_name(labels), LINE_COLOURS[kind])
    return axes


def _match(result: xr.Dataset, data: Data) -> tuple[xr.Dataset, Recordings, int]:
    """The one recording that both hold, and the position in it at which `data` begins."""
    dim, whole = option(result, "dim"), result.attrs["xbreaks_samples"]
    size = min(whole, getattr(data, "sizes", {}).get(dim, whole))
    check_is_data(result.assign_attrs(xbreaks_samples=size), data)
    padded = only_recording(match_recordings(result, data))
    result = one_recording(padded)
    recording = recordings_of(result, data)
    if size < whole:
        return padded, recording, first_position(result, recording.data, dim)
    match_times(result, recording.data)
    return padded, recording, 0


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
    return "" if others else text.axis_label(name, variable.attrs)


def _units(recording: Recordings) -> list[str] | None:
    """Each channel's unit, or None for several variables that state none."""
    units: Any = [variable.attrs.get("units", "") for variable in recording.series.values()]
    if len(units) > 1 and not any(units):
        return None
    units = np.repeat(units, recording.n_channels // len(units))
    own = recording.channel_coords("target").get("target_units")
    if own is not None:
        units = own.values
    return [text.literal(unit) for unit in units]


def _name_channels(ax: Axes, recording: Recordings, most: int) -> None:
    names = text.channel_names(recording.channel_coords("target"))
    ticks = figures.tick_positions(len(names), most)
    ax.set_yticks(ticks, [names[tick] for tick in ticks], fontsize="small")
    ax.set_ylabel(text.literal(", ".join(recording.channel_dims)))
