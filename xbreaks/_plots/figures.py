"""What the plots share: colours, scales, grids of panels, and the wording of labels.

Whatever a user wrote passes through `literal` on its way to a figure.
"""

import math
import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine

from xbreaks._analysis.reading import NUMBERING, segment_number, segment_numbers
from xbreaks._analysis.times import as_text

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
VERMILION = "#D55E00"
BLUE = "#0072B2"
PALETTE = (BLUE, VERMILION, "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442")
# Further hues, for things that have no order. A state's number is also written on its colour.
_MORE_HUES = ("#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#8C564B", "#7F7F7F")
INK = "0.2"
MISSING = "0.85"
_LINE_HEIGHT = 0.2  # inches
DIVERGING = plt.get_cmap("RdBu_r").with_extremes(bad=MISSING)
KEY: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "title_fontsize": "small",
    "handlelength": 1.2,
    "handletextpad": 0.4,
    "columnspacing": 1.0,
}
KEY_ABOVE: dict[str, Any] = KEY | {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "borderaxespad": 0,
}
_HEMISPHERES = {"degrees_north": "NS", "degrees_east": "EW"}
_PREFIXES = {"f": -15, "p": -12, "n": -9, "µ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
_SI_UNIT = re.compile(r"([fpnuµμmkMG]?)((?:V|A|T|W|N|J|S|Pa|Hz|m)(?:/.+)?)")


def panels(
    count: int,
    size: tuple[float, float],
    col_wrap: int | None,
    ax: Any,
    margin: tuple[float, float] = (0.0, 0.0),
    fixed_shape: bool = False,
) -> np.ndarray:
    """The axes that were handed in, or a new grid of panels of `size` inches plus a `margin`."""
    if ax is not None:
        axes = np.ravel(np.asarray(ax, dtype=object))
        if not all(isinstance(one, Axes) for one in axes):
            raise TypeError(f"ax must be matplotlib axes, not {type(ax).__name__}.")
        if len(axes) != count:
            raise ValueError(f"This plot has {count} panel(s), but ax holds {len(axes)}.")
        return axes
    if col_wrap is None:
        col_wrap = _columns(count, size)
    elif not isinstance(col_wrap, Integral) or col_wrap < 1:
        raise ValueError(f"col_wrap must be a positive number of panels, not {col_wrap!r}.")
    columns, rows = min(col_wrap, count), math.ceil(count / col_wrap)
    whole = (columns * size[0] + margin[0], rows * size[1] + margin[1])
    # Uncompressed, the labels of axes that cannot fill their place are pushed off the figure.
    layout = ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.06, compress=fixed_shape)
    figure = plt.figure(figsize=whole, layout=layout)
    if fixed_shape:  # the layout starts from here, and can only shrink such axes reliably
        figure.subplotpars.update(left=0, right=1, wspace=0)
    grid = figure.add_gridspec(rows, columns)
    return np.array([figure.add_subplot(grid[number]) for number in range(count)])


def lines_above(figure: Any, lines: list[str], width: float) -> list[Axes]:
    """Make room for `lines` of text, `width` inches long, each the title of bare axes."""
    old_width, old_height = figure.get_size_inches()
    height = old_height + _LINE_HEIGHT * (len(lines) + 0.5)
    figure.set_size_inches(max(old_width, width), height)
    if figure.axes:
        figure.get_layout_engine().set(rect=(0, 0, 1, old_height / height))
    axes = []
    for number, line in enumerate(lines, start=1):
        ax = figure.add_axes((0, 1 - number * _LINE_HEIGHT / height, 1, 1e-3))
        ax.set_axis_off()
        ax.set_title(line, fontsize="small", color=INK, pad=0)
        axes.append(ax)
    return axes


def chosen_segments(recording: xr.Dataset, segments: Any) -> list[int]:
    """The positions of the segments to draw."""
    if segments is None:
        return list(range(recording.sizes["segment"]))
    if not np.size(segments):
        raise ValueError("segments is empty. Name at least one, or leave it out to draw all.")
    return [segment_number(recording, segment) for segment in np.ravel(segments).tolist()]


def tick_positions(count: int, max_ticks: int) -> np.ndarray:
    """Every position if there are at most `max_ticks`, and otherwise a round stride of them."""
    strides = (factor * 10**power for power in range(9) for factor in (1, 2, 5))
    return np.arange(0, count, next(one for one in strides if count <= one * max_ticks))


def robust_limit(values: np.ndarray, share: float = 0.99) -> float:
    """The end of a scale that holds a `share` of the non-zero `values`, and not their outliers."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, share, method="higher")) if sizes.size else 1.0


def state_colour(state: int) -> str:
    """The same in every figure. States have no order, so neighbours in number differ in hue."""
    hues = (*PALETTE, *_MORE_HUES)
    return hues[state % len(hues)]


def colours(count: int) -> list[Any]:
    """Colours that tell `count` segments apart: the palette's, or else from dark to light."""
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return list(plt.get_cmap("viridis")(np.linspace(0, 0.95, count)))


def inches(ax: Axes) -> np.ndarray:
    """The width and height of the axes."""
    return np.array(ax.bbox.size) / ax.figure.dpi


def keep_outer_labels(axes: np.ndarray, same_y: bool = True) -> None:
    """Unlike matplotlib's `label_outer`, this also keeps those above a gap in the last row."""
    n_columns = axes[0].get_gridspec().ncols
    for number, ax in enumerate(axes):
        if number % n_columns:
            ax.set_ylabel("")
            ax.tick_params(axis="y", which="both", labelleft=not same_y)
        if number + n_columns < len(axes):
            ax.set_xlabel("")
            ax.tick_params(axis="x", which="both", labelbottom=False)


def literal(text: object) -> str:
    """`text` as matplotlib must get it, since it reads a formula between two dollar signs."""
    return str(text).replace("$", r"\$") if mpl.rcParams["text.parse_math"] else str(text)


def axis_label(name: object, attrs: Mapping[Any, Any]) -> str:
    """``long_name [units]``, as xarray writes it."""
    label = attrs.get("long_name", attrs.get("standard_name", "" if name is None else name))
    return literal(f"{label} [{attrs['units']}]".lstrip() if attrs.get("units") else label)


def amount(size: float, unit: str) -> str:
    """Such as "500 µV" for 0.0005 V. A unit that takes no SI prefix stays as it is."""
    found = _SI_UNIT.fullmatch(unit)
    if found and not 0.1 <= size <= 1000:
        own_power = _PREFIXES.get(found[1], _PREFIXES["µ"])  # micro has three spellings
        for prefix, power in _PREFIXES.items():
            scaled = float(f"{size * 10.0 ** (own_power - power):g}")
            if 1 <= scaled < 1000:
                return f"{scaled:g} {prefix}{found[2]}"
    return f"{size:g} {unit}".rstrip()


def weight_label(standardize: bool) -> str:
    """What a scale of weights is called."""
    return "standardised weight" if standardize else "coefficient"


def shown_numbers(recording: xr.Dataset) -> list[int] | None:
    """Each segment's number in the whole result, if that is known."""
    if any(name not in recording for name in NUMBERING):
        return None
    numbers = segment_numbers(*(recording[name].values for name in ("segment_start", *NUMBERING)))
    return None if numbers is None else numbers.tolist()


def edge_times(recording: xr.Dataset) -> tuple[list[str], list[str], str]:
    """The time of each segment's first sample and of its last, and their unit."""
    start, end = recording["segment_start_time"], recording["segment_end_time"]
    times = xr.Variable("time", np.concatenate([start.values, end.values])).to_index()
    texts, unit = as_text(times, start.attrs)
    return texts[: start.size], texts[start.size :], literal(unit)


def segment_titles(recording: xr.Dataset) -> list[str]:
    """Each segment's number, if that is known, over the times that it spans."""
    starts, ends, unit = edge_times(recording)
    spans = [f"{start} to {end} {unit}".rstrip() for start, end in zip(starts, ends, strict=True)]
    numbers = shown_numbers(recording)
    if numbers is None:
        return spans
    return [f"Segment {number}\n{span}" for number, span in zip(numbers, spans, strict=True)]


def title_width(titles: list[str]) -> float:
    """About how many inches the widest of `titles` takes."""
    return 0.085 * max(len(line) for title in titles for line in title.splitlines())


def channel_names(coords: Mapping[Any, Any]) -> list[str]:
    """The labels in ``coords["target"]`` as text, with the coordinates of grid cells rounded."""
    labels = coords["target"]
    if labels.dtype.kind == "f":
        return _rounded(labels.values, labels.attrs)
    rows = [str(label).split(", ") for label in labels.values]
    if len({len(row) for row in rows}) == 1:
        axes = [
            coord
            for name, coord in coords.items()
            if str(name).startswith("target_") and coord.dtype.kind == "f"
        ]
        columns = [_shortened(list(column), axes) for column in zip(*rows, strict=True)]
        rows = [list(row) for row in zip(*columns, strict=True)]
    return [literal(", ".join(row)) for row in rows]


def _columns(count: int, size: tuple[float, float]) -> int:
    """One row while it fits a page, and then a grid about as wide as it is high."""
    if count * size[0] <= 12:
        return count
    return math.ceil(math.sqrt(count * size[1] / size[0]))


def _shortened(texts: list[str], axes: list[Any]) -> list[str]:
    """`texts` rounded, if they spell out one of the channels' coordinates."""
    try:
        numbers = np.array(texts, dtype=float)
    except ValueError:
        return texts
    for coord in axes:
        if np.array_equal(numbers.astype(coord.dtype), coord.values):
            return _rounded(numbers, coord.attrs)
    return texts


def _rounded(numbers: np.ndarray, attrs: Mapping[Any, Any]) -> list[str]:
    """With the decimals that it takes to tell neighbours apart, or one more if that is all."""
    distinct = np.unique(numbers[np.isfinite(numbers)].astype(float))
    decimals = 2
    if len(distinct) > 1:
        gap = np.diff(distinct).min()
        decimals = max(0, math.ceil(-math.log10(gap / 2)))
        decimals += np.allclose(distinct.round(decimals + 1), distinct, rtol=0, atol=gap / 1000)
    sides = _HEMISPHERES.get(str(attrs.get("units")))
    shown = np.round(np.abs(numbers) if sides else numbers, decimals) + 0.0  # no "-0"
    texts = [np.format_float_positional(number, decimals, trim="-") for number in shown]
    if not sides:
        return texts
    return [f"{text}°{sides[int(number < 0)]}" for text, number in zip(texts, numbers, strict=True)]
