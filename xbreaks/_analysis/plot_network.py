"""Each segment's Granger network as a drawing."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from xbreaks._analysis import figures
from xbreaks._analysis.layout import Layout, lay_out
from xbreaks._analysis.network import strongest_edges, weight_name
from xbreaks._analysis.reading import EDGES, MODEL, one_recording, select

WIDEST = 2.2  # points; the more edges there are, the thinner they get
MOST_NAMES = 40
LONGEST_NAME_INSIDE = 3


def plot_network(
    result: xr.Dataset,
    segments: Any,
    threshold: float,
    standardize: bool,
    positions: Any,
    col_wrap: int | None,
    ax: Any,
) -> np.ndarray:
    """A panel per segment. See ``ResultMethods.plot_network``."""
    recording = one_recording(select(result, *EDGES, *MODEL))
    segments = figures.chosen_segments(recording, segments)
    layout = lay_out(recording, positions)
    networks = [strongest_edges(recording, one, threshold, standardize, False) for one in segments]
    weights = [edges[weight_name(standardize)].to_numpy() for edges in networks]
    limit = figures.robust_limit(np.concatenate(weights))
    widest = float(np.interp(max(map(len, weights)), [30, 300, 3000], [WIDEST, 1.2, 0.4]))
    names = figures.channel_names(recording["target"].values)
    titles = figures.segment_titles(recording)

    side = float(np.interp(len(names), [1, 20, 200], [1.8, 3.0, 3.8]))
    size = (max(side, figures.title_width(titles)), side + 0.4)
    axes = figures.panels(len(segments), size, col_wrap, ax, margin=(0.0, 0.6))
    for axis, segment, edges, weight in zip(axes, segments, networks, weights, strict=True):
        _draw_edges(axis, layout, edges, np.clip(weight / limit, -1, 1), widest)
        _draw_nodes(axis, layout, recording["channel_used"].values)
        _name_nodes(axis, layout, names)
        axis.set_title(titles[segment], fontsize="medium")
        axis.set_aspect("equal")
        if ax is None:
            axis.set_axis_off()
    if ax is None and any(map(len, weights)):
        _add_legend(axes[0], limit, widest, figures.weight_label(standardize))
    return axes


def _edge_style(strength: np.ndarray, widest: float) -> tuple[np.ndarray, np.ndarray]:
    """The colours and widths of edges whose `strength` runs from -1 to 1."""
    colours = to_rgba_array([figures.BLUE, figures.VERMILION])[(strength > 0).astype(int)]
    colours[:, 3] = 0.35 + 0.55 * np.abs(strength)
    return colours, widest * (0.15 + 0.85 * np.abs(strength))


def _draw_edges(
    ax: Axes, layout: Layout, edges: pd.DataFrame, strength: np.ndarray, widest: float
) -> None:
    """As two collections: a patch per arrow would take minutes for a dense network."""
    head_length = layout.extent * (0.018 + 0.022 * np.abs(strength)) * widest / WIDEST
    shafts, heads = layout.arrows(
        edges["source"].to_numpy(), edges["target"].to_numpy(), head_length
    )
    colours, widths = _edge_style(strength, widest)
    ax.add_collection(
        LineCollection(list(shafts), colors=colours, linewidths=widths, label="edges")
    )
    ax.add_collection(
        PolyCollection(list(heads), facecolors=colours, linewidths=0, zorder=2, label="arrowheads")
    )


def _draw_nodes(ax: Axes, layout: Layout, used: np.ndarray) -> None:
    circles = [Circle((point.real, point.imag), layout.radius) for point in layout.points]
    outlines = np.where(used, figures.INK, figures.MISSING).tolist()
    ax.add_collection(
        PatchCollection(
            circles, facecolor="white", edgecolor=outlines, linewidth=0.6, zorder=3, label="nodes"
        )
    )
    _make_room(ax, layout, 0.03 if len(circles) > 1 else 0.5)


def _make_room(ax: Axes, layout: Layout, share: float) -> None:
    reach = (layout.radius + share * layout.extent) * (1 + 1j)
    corners = np.concatenate([layout.points - reach, layout.points + reach])
    ax.update_datalim(np.column_stack([corners.real, corners.imag]))
    ax.margins(0)
    ax.autoscale_view()


def _name_nodes(ax: Axes, layout: Layout, names: list[str]) -> None:
    """Inside the nodes if they fit, and otherwise on the side that faces away from the rest."""
    crowded = len(names) > MOST_NAMES
    if crowded and not layout.on_circle:
        return
    longest = max(map(len, names))
    inside = longest <= LONGEST_NAME_INSIDE and layout.radius >= 0.04 * layout.extent
    for node in figures.tick_positions(len(names), MOST_NAMES // 2 if crowded else MOST_NAMES):
        point, name = layout.points[node], names[node]
        shift = 0j if inside else point if layout.on_circle else 1j
        anchor = point + (layout.radius + 0.015 * layout.extent) * shift
        ax.text(
            anchor.real,
            anchor.imag,
            name,
            ha=("right", "center", "left")[int(np.digitize(shift.real, [-0.1, 0.1]))],
            va=("top", "center_baseline", "bottom")[int(np.digitize(shift.imag, [-0.6, 0.6]))],
            fontsize="x-small",
            zorder=4,
        )
    if not inside:
        _make_room(ax, layout, min(0.04 + 0.025 * longest, 0.5))


def _add_legend(ax: Axes, limit: float, widest: float, title: str) -> None:
    weights = np.array([float(f"{share * limit:.2g}") for share in (-1, -0.3, 0.3, 1)])
    colours, widths = _edge_style(weights / limit, widest)
    handles = [
        Line2D([], [], color=colour, linewidth=width, label=f"{weight:+g}")
        for colour, width, weight in zip(colours, widths, weights, strict=True)
    ]
    ax.figure.legend(
        handles=handles,
        title=title,
        loc="outside lower center",
        ncols=len(handles),
        frameon=False,
        handlelength=1.2,
        handletextpad=0.4,
        columnspacing=0.9,
        fontsize="small",
        title_fontsize="small",
    )
