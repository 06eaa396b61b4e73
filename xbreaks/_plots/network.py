"""Each segment's Granger network as nodes and arrows, in panels that suit any kind of link."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection, PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse

from xbreaks._analysis.reading import EDGES, MODEL, NUMBERING, one_recording, select
from xbreaks._analysis.tables import sparse_part, strongest_edges, weight_name
from xbreaks._plots import figures
from xbreaks._plots.placement import Layout, bare_name, lay_out, outline

_MAX_WIDTH = 2.2  # points, of a link; the more links there are, the thinner they get
_LEGEND_WIDTH = 3.2  # inches
_SHADED = "0.85"  # the grey of a node that stands out
_MAX_NAMES = 40  # that are written beside the nodes
_MAX_LETTERS = 150  # more than these, between nodes on a map, would hide the links
_FONT_SIZES = (4.0, 7.0)  # points: the least that can be read, and the usual


@dataclass(frozen=True)
class Panel:
    """Links between channels by position, weakest first. A weight's sign gives its colour."""

    title: str
    source: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    note: str  # goes under the drawing
    shaded: np.ndarray | None = None  # (channel,): nodes that stand out

    @property
    def is_blank(self) -> bool:
        return not len(self.weight) and (self.shaded is None or not self.shaded.any())


class Key(NamedTuple):
    """The wording of the legend."""

    title: str
    weight: Callable[[float], str] = "{:+g}".format
    shading: str = ""


class _Name(NamedTuple):
    """A channel's name, where it starts, and which way it runs from there (0: centred)."""

    text: str
    anchor: complex
    side: complex
    size: float


def plot_network(
    result: xr.Dataset,
    segments: Any,
    threshold: float,
    standardize: bool,
    positions: Any,
    head: bool | None,
    max_links: Any,
    col_wrap: int | None,
    ax: Any,
) -> np.ndarray:
    """A panel per segment. See ``PlotMethods.plot_network``."""
    recording = one_recording(select(sparse_part(result), *EDGES, *MODEL, optional=NUMBERING))
    max_links = link_limit(max_links, recording.sizes["target"])
    titles = figures.segment_titles(recording)
    panels = []
    for segment in figures.chosen_segments(recording, segments):
        links = strongest_edges(recording, segment, threshold, standardize, False)
        note = f"strongest {max_links} of {len(links):,} links" if len(links) > max_links else ""
        columns = ("source", "target", weight_name(standardize))
        source, target, weight = (links[name].to_numpy()[-max_links:] for name in columns)
        note = note if len(links) else "no link"
        panels.append(Panel(titles[segment], source, target, weight, note))
    key = Key(figures.weight_label(standardize))
    return draw_panels(recording, panels, key, positions, head, col_wrap, ax)


def link_limit(max_links: Any, n_channels: int) -> int:
    """How many links a panel may have."""
    if max_links is None:
        return n_channels**2
    if isinstance(max_links, str) and max_links == "auto":
        return min(max(40, 2 * n_channels), 200)
    if not isinstance(max_links, Integral) or max_links < 1:
        raise ValueError(f"max_links must be a positive number, 'auto' or None, not {max_links!r}.")
    return int(max_links)


def draw_panels(
    recording: xr.Dataset,
    panels: list[Panel],
    key: Key,
    positions: Any,
    head: bool | None,
    col_wrap: int | None,
    ax: Any,
) -> np.ndarray:
    """Draw `panels` with the nodes in one place and the weights on one scale."""
    given = [] if ax is None else list(figures.panels(len(panels), (0, 0), None, ax))
    # What is on the axes already, such as a map, must keep its shape.
    stretch = not any(one.has_data() or one.get_aspect() != "auto" for one in given)
    layout = lay_out(recording, positions, head, stretch)
    limit = figures.robust_limit(np.concatenate([panel.weight for panel in panels]), share=0.95)
    n_links = max(len(panel.weight) for panel in panels)
    max_width = float(np.interp(n_links, [30, 300, 3000], [_MAX_WIDTH, 1.2, 0.4]))

    side = float(np.interp(len(layout.points), [2, 20, 200], [2.0, 2.6, 4.0]))
    side *= (1.25 if layout.kind == "head" else 1) * (1.3 if len(panels) == 1 else 1)
    scale = side / layout.extent
    if given:
        scale = 0.85 * min(figures.inches(one).min() for one in given) / layout.extent
    names = _place_names(layout, figures.channel_names(recording.coords), scale)
    corners = _corners(layout, names, scale)
    span = scale * (corners[1] - corners[0])
    wording = [line for panel in panels for line in (panel.title, panel.note) if line]
    legend_width = _LEGEND_WIDTH + 0.06 * len(key.shading)
    width = max(span.real + 0.4, figures.title_width(wording) + 0.1, legend_width / len(panels))
    frame = 0.5 if layout.axis_labels else 0.0
    size = (width + frame, span.imag + 0.7 + frame)
    axes = figures.panels(len(panels), size, col_wrap, ax, margin=(0.0, 0.6), fixed_shape=True)
    for axis, panel in zip(axes, panels, strict=True):
        _draw_links(axis, layout, panel, limit, max_width)
        _draw_nodes(axis, layout, recording["channel_used"].values, panel.shaded)
        for name in names:
            _write(axis, layout, name)
        axis.update_datalim(layout.xy(corners))
        axis.margins(0)
        axis.set_aspect(layout.aspect)
        axis.set_title(panel.title, fontsize="medium")
        _frame(axis, layout, panel.note, is_own=ax is None)
    if ax is None:
        is_shaded = any(panel.shaded is not None and panel.shaded.any() for panel in panels)
        _add_legend(axes[0], key, limit if n_links else None, max_width, is_shaded)
    return axes


def _link_style(strength: np.ndarray, max_width: float) -> tuple[np.ndarray, np.ndarray]:
    """The colours and widths of links whose `strength` runs from -1 to 1."""
    colours = to_rgba_array([figures.BLUE, figures.VERMILION])[(strength > 0).astype(int)]
    colours[:, 3] = 0.35 + 0.55 * np.abs(strength)
    return colours, max_width * (0.15 + 0.85 * np.abs(strength))


def _draw_links(ax: Axes, layout: Layout, panel: Panel, limit: float, max_width: float) -> None:
    """As two collections: a patch per arrow would take minutes for a dense network."""
    strength = np.clip(panel.weight / limit, -1, 1)
    head_length = layout.extent * (0.018 + 0.022 * np.abs(strength)) * max_width / _MAX_WIDTH
    head_length = head_length.clip(max=max(1.6 * layout.radius, 0.018 * layout.extent))
    shafts, heads = layout.arrows(panel.source, panel.target, head_length)
    colours, widths = _link_style(strength, max_width)
    ax.add_collection(
        LineCollection(list(shafts), colors=colours, linewidths=widths, label="edges")
    )
    ax.add_collection(
        PolyCollection(list(heads), facecolors=colours, linewidths=0, zorder=2, label="arrowheads")
    )


def _draw_nodes(ax: Axes, layout: Layout, used: np.ndarray, shaded: np.ndarray | None) -> None:
    width, height = 2 * layout.radius, 2 * layout.radius / layout.aspect
    nodes = PatchCollection(
        [Ellipse(centre, width, height) for centre in layout.xy(layout.points)],
        facecolor="white" if shaded is None else np.where(shaded, _SHADED, "white").tolist(),
        edgecolor=np.where(used, figures.INK, figures.MISSING).tolist(),
        linewidth=0.6,
        zorder=3,
        label="nodes",
    )
    ax.add_collection(nodes)
    if layout.kind == "head":
        lines = [layout.xy(line) for line in outline()]
        ax.add_collection(LineCollection(lines, color="0.55", linewidth=1, zorder=1, label="head"))


def _place_names(layout: Layout, names: list[str], scale: float) -> list[_Name]:
    """Inside the nodes if they fit, and otherwise on the side that faces away from the rest."""
    if layout.kind == "head":
        names = [bare_name(name) for name in names]
    longest, crowded = max(map(len, names)), len(names) > _MAX_NAMES
    smallest, usual = _FONT_SIZES
    # A letter is about 0.7 of the font's size wide.
    fitting = 72 * scale * 2 * layout.radius / (0.7 * max(longest, 2.5))
    if fitting >= (smallest if layout.kind == "head" and longest <= 4 else 0.8 * usual):
        size = min(fitting, usual)
        return [_Name(*pair, 0, size) for pair in zip(names, layout.points, strict=True)]
    if layout.kind == "circle":
        nodes = figures.tick_positions(len(names), _MAX_NAMES // 2 if crowded else _MAX_NAMES)
        sides = layout.points[nodes]
    elif crowded or (layout.kind == "plane" and len(names) * longest > _MAX_LETTERS):
        return []
    else:
        side = 1j if np.ptp(layout.points.real) else 1 + 0j
        nodes, sides = np.arange(len(names)), np.full(len(names), side)
    anchors = layout.points[nodes] + (layout.radius + 0.015 * layout.extent) * sides
    places = zip(nodes, anchors, sides, strict=True)
    return [_Name(names[node], anchor, side, usual) for node, anchor, side in places]


def _write(ax: Axes, layout: Layout, name: _Name) -> None:
    x, y = layout.xy(np.array(name.anchor))
    ax.text(
        x,
        y,
        name.text,
        ha=("right", "center", "left")[int(np.digitize(name.side.real, [-0.1, 0.1]))],
        va=("top", "center_baseline", "bottom")[int(np.digitize(name.side.imag, [-0.6, 0.6]))],
        fontsize=name.size,
        zorder=4,
    )


def _corners(layout: Layout, names: list[_Name], scale: float) -> np.ndarray:
    """The lower left and upper right point of a panel, at `scale` inches per unit."""
    letters = max((len(name.text) for name in names if name.side), default=0)
    across = 0.1 + 0.06 * letters * (1 if any(name.side.real for name in names) else 0.5)
    room = layout.radius * (1 + 1j) + complex(across, 0.2 if letters else 0.1) / scale
    points = np.concatenate([layout.points - room, layout.points + room])
    if layout.kind == "head":
        points = np.concatenate([points, *(1.02 * line for line in outline())])
    x, y = points.real, points.imag
    # Arrows between nodes on one line need room to bend.
    bend = np.maximum(0, 0.25 * layout.extent - np.array([np.ptp(x), np.ptp(y)]) / 2) @ [1, 1j]
    return np.array([complex(x.min(), y.min()) - bend, complex(x.max(), y.max()) + bend])


def _frame(ax: Axes, layout: Layout, note: str, is_own: bool) -> None:
    """Axes where the positions are coordinates, and the note below them."""
    is_bare = layout.kind != "plane" or (is_own and not layout.axis_labels)
    if is_own and layout.axis_labels:
        ax.set_xlabel(layout.axis_labels[0], fontsize="small")
        ax.set_ylabel(layout.axis_labels[1], fontsize="small")
        ax.tick_params(labelsize="x-small")
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(nbins=4)
    elif is_bare:
        ax.set_axis_off()
    if note:
        is_below = is_bare or bool(ax.get_xlabel())  # otherwise ticks are in the way
        ax.annotate(
            note,
            (0.5, 0),
            xycoords=("axes fraction", ax.xaxis.label if ax.get_xlabel() else "axes fraction"),
            xytext=(0, -3 if is_below else 2),
            textcoords="offset points",
            ha="center",
            va="top" if is_below else "bottom",
            fontsize="small",
            color=figures.INK,
        )


def _add_legend(ax: Axes, key: Key, limit: float | None, max_width: float, is_shaded: bool) -> None:
    """Under the figure: sample links up to the weight `limit`, if any, and a shaded node."""
    handles = []
    if limit is not None:
        weights = np.array([float(f"{share * limit:.2g}") for share in (-1, -0.3, 0.3, 1)])
        colours, widths = _link_style(weights / limit, max_width)
        for weight, colour, width in zip(weights, colours, widths, strict=True):
            handles.append(Line2D([], [], color=colour, linewidth=width, label=key.weight(weight)))
    if is_shaded:
        node: dict[str, Any] = {"mfc": _SHADED, "mec": figures.INK, "mew": 0.6, "markersize": 9}
        handles.append(Line2D([], [], linestyle="", marker="o", label=key.shading, **node))
    if handles:
        letters = sum(len(str(handle.get_label())) + 6 for handle in handles)
        fits = 0.06 * letters < ax.figure.bbox.width / ax.figure.dpi
        ax.figure.legend(
            handles=handles,
            title=None if limit is None else key.title,
            loc="outside lower center",
            ncols=len(handles) if fits else (len(handles) + 1) // 2,
            **figures.KEY,
        )
