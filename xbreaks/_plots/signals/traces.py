"""A recording's values as lines, or as a heat map."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from xbreaks._plots import figures
from xbreaks._plots.signals.reduction import bin_starts, extreme_z_scores, extremes
from xbreaks._plots.signals.time_axis import Place
from xbreaks._plots.text import amount

TRACE_BINS = 3000  # a bin per dot, on a page-wide figure at 300 dots per inch
MOST_SIGNED = 4  # with more samples in a cell, the sign of their extreme is mere noise
LANE_FILL = 0.8  # the share of its lane that the bulk of a trace spans
ALIKE = 4  # traces in one unit share a scale unless one would be this many times flatter


def draw_line(ax: Axes, place: Place, values: Any) -> None:
    """One channel in its own units."""
    ax.plot(*_outline(place, values), color=figures.INK, linewidth=0.7)
    ax.set_xlim(*place(np.array([0, len(values) - 1])))


def draw_stacked(ax: Axes, place: Place, values: Any, units: list[str] | None) -> None:
    """A lane per channel, with bars for scale. Without `units` they are not known to be alike."""
    x, lines = _outline(place, values)
    centres, spans = np.transpose([_bulk(line) for line in lines.T])
    moving = spans[spans > 0]
    alike = units is not None and len(set(units)) == 1
    shared = alike and moving.size > 0 and moving.max() <= ALIKE * moving.min()
    if shared:
        spans[:] = moving.max()
    gains = LANE_FILL / np.where(spans > 0, spans, np.inf)
    ax.set(xlim=place(np.array([0, len(values) - 1])), ylim=(len(gains), -1))
    for lane, line in enumerate(((lines - centres) * gains).T):
        # A spike reaches at most the next lane.
        ax.plot(x, lane - line.clip(-0.95, 0.95), color=figures.INK, linewidth=0.5)
    ax.tick_params(axis="y", length=0)
    lanes = [len(gains) - 1] if shared else figures.tick_positions(len(gains), 64)
    for lane in lanes:
        if gains[lane]:
            _draw_scale_bar(ax, lane, float(gains[lane]), units[lane] if units else "")


def draw_heatmap(ax: Axes, place: Place, values: Any, quantity: str) -> None:
    """A row of z-scores per channel."""
    n_samples, n_channels = values.shape
    # A cell smaller than a dot might not be drawn, and its spike with it.
    columns = bin_starts(n_samples, 0.8 * ax.bbox.width)
    rows = bin_starts(n_channels, 0.9 * ax.bbox.height)
    scores = extreme_z_scores(values, columns)
    style: dict[str, Any]
    if n_samples <= MOST_SIGNED * len(columns) and len(rows) == n_channels:
        low, high = scores[:, 0], scores[:, 1]
        cells, label, extend = np.where(-low > high, low, high), "z-score", "both"
        style = {"cmap": figures.DIVERGING, "vmin": -4, "vmax": 4}
    else:
        cells = np.fmax.reduceat(np.fmax.reduce(np.abs(scores), axis=1), rows, axis=1)
        label, extend = "largest |z-score|", "max"
        shades = plt.get_cmap("Blues").with_extremes(bad=figures.MISSING)
        style = {"cmap": shades, "vmin": 0, "vmax": 1.5 * figures.robust_limit(cells)}
    before_last, last = place(np.array([n_samples - 2, n_samples - 1]))
    x_edges = np.append(place(columns), 2 * last - before_last) - (last - before_last) / 2
    y_edges = np.append(rows, n_channels) - 0.5
    mesh = ax.pcolormesh(x_edges, y_edges, cells.T, rasterized=True, **style)
    ax.set(xlim=x_edges[[0, -1]], ylim=y_edges[[-1, 0]])
    label = textwrap.fill(f"{label} of {quantity}" if quantity else label, 60)
    ax.figure.colorbar(mesh, ax=ax, label=label, extend=extend, pad=0.02, aspect=30)


def _outline(place: Place, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Short lines that cover the same dots as the whole ones, spikes included."""
    count = len(values)
    if count <= 2 * TRACE_BINS:
        whole = np.asarray(values, dtype=float)
        return place(np.arange(count)), np.where(np.isfinite(whole), whole, np.nan)
    starts = bin_starts(count, TRACE_BINS)
    middles = (starts + np.append(starts[1:], count)) // 2
    return place(middles).repeat(2), extremes(values, starts).reshape(-1, values.shape[1])


def _bulk(line: np.ndarray) -> tuple[float, float]:
    """The middle and the span of a line without its spikes."""
    finite = line[~np.isnan(line)]
    if not finite.size:
        return 0.0, 0.0
    low, high = np.quantile(finite, [0.005, 0.995])
    return (low + high) / 2, (high - low) or np.ptp(finite)


def _draw_scale_bar(ax: Axes, lane: int, gain: float, unit: str) -> None:
    """In the right margin: the largest round amplitude that fits the lane."""
    power = 10 ** np.floor(np.log10(LANE_FILL / gain))
    size = power * max(
        factor for factor in (1, 2, 5) if factor == 1 or factor * power * gain <= LANE_FILL
    )
    margin: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "clip_on": False}
    ends = lane + size * gain * np.array([-0.5, 0.5])
    ax.vlines(1.01, *ends, color=figures.INK, linewidth=1.5, label="scale", **margin)
    ax.text(1.018, lane, amount(size, unit), va="center", fontsize="x-small", **margin)
