"""What a result adds to a drawing of its recording: breaks, segments, states, and their key."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from xbreaks._plots import figures
from xbreaks._plots.signals.time_axis import Place
from xbreaks._plots.text import shown_numbers

Runs = tuple[np.ndarray, np.ndarray, np.ndarray]  # the start, stop and state of each

BAND_ALPHA = 0.2
STRIP = 0.18  # inches: the height of the row of numbers along the top


@dataclass(frozen=True)
class View:
    """The samples of a recording that the axes show."""

    first: int
    size: int
    place: Place

    def spans(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which ranges of positions (both ends included) are in view, and their (left, right)."""
        (seen,) = np.nonzero((end >= self.first) & (start < self.first + self.size))
        ends = np.column_stack([start, end])[seen] - self.first
        return seen, self.place(ends.clip(0, self.size - 1).ravel()).reshape(-1, 2)


def mark(
    ax: Axes, view: View, recording: xr.Dataset, states: np.ndarray | None, colour: str
) -> None:
    """Draw the breaks that are in view, number the segments or states, and add a key."""
    key = _draw_breaks(ax, view, recording, colour)
    start, stop = recording["segment_start"].values, recording["segment_stop"].values
    numbers = shown_numbers(recording)
    if states is not None:
        key += _draw_states(ax, view, (start, stop, states), "state")
    elif recording.sizes["breakpoint"] and numbers is not None:
        _write_numbers(ax, view, (start, stop, np.array(numbers)), "segment")
    _add_key(ax, key, rows=1 if recording.sizes["breakpoint"] or states is not None else 0)


def mark_runs(ax: Axes, view: View, runs: Runs, name: str, colour: str) -> None:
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
        bbox_transform=ax.transAxes + ScaledTranslation(0, rows * STRIP, ax.figure.dpi_scale_trans),
        ncols=min(len(key), max(2, int(figures.inches(ax)[0] / 1.1))),
        **figures.KEY_ABOVE,
    )


def _draw_breaks(ax: Axes, view: View, recording: xr.Dataset, colour: str) -> list[Any]:
    """Returns the entries for the key."""
    index = recording["break_index"].values
    lines = view.spans(index, index)[1][:, 0]
    bands = view.spans(recording["break_lower"].values, recording["break_upper"].values)[1]
    whole_height = ax.get_xaxis_transform()
    band: dict[str, Any] = {"facecolor": colour, "alpha": BAND_ALPHA, "label": "95% interval"}
    line: dict[str, Any] = {"color": colour, "linewidth": 1.2, "label": "break"}
    ax.broken_barh(_left_and_width(bands), (0, 1), transform=whole_height, **band)
    ax.vlines(lines, 0, 1, transform=whole_height, zorder=3, **line)
    if len(lines):
        key: list[Any] = [Line2D([], [], linestyle="", marker="|", markersize=9, mew=1.2, **line)]
    else:
        key = [Patch(visible=False, label="no break in view" if len(index) else "no break")]
    return [*key, Patch(**band)] if len(bands) else key


def _write_numbers(ax: Axes, view: View, runs: Runs, name: str) -> None:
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


def _draw_states(ax: Axes, view: View, runs: Runs, name: str) -> list[Any]:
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
        ax.broken_barh(bars, (0, STRIP), transform=above, clip_on=False, zorder=-1, **style)
        key.append(Patch(**style))
    _write_numbers(ax, view, runs, name)
    return key


def _left_and_width(spans: np.ndarray) -> list[tuple[float, float]]:
    return [(left, right - left) for left, right in spans]
