"""Each segment's coefficients as an image."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from xbreaks._analysis.reading import EDGES, MODEL, NUMBERING, one_recording, select
from xbreaks._analysis.tables import standardized
from xbreaks._plots import figures

_TICK_ROOM = 0.115  # inches for a line of the smallest text
_LAG_ROOM = 0.5  # inches for "lag 10"
_PAGE_WIDTH = 11.0  # inches
_MAX_WRITTEN = 3  # channels: so few leave room to write the weights in their cells


def plot_coefficients(
    result: xr.Dataset,
    segments: Any,
    lag: int | None,
    standardize: bool,
    col_wrap: int | None,
    ax: Any,
) -> np.ndarray:
    """A panel per segment. See ``PlotMethods.plot_coefficients``."""
    recording = one_recording(select(result, *EDGES, *MODEL, optional=NUMBERING))
    segments = figures.chosen_segments(recording, segments)
    lags = _chosen_lags(recording, lag)
    weights = _weights(recording, standardize)[segments][:, np.subtract(lags, 1)]
    limit = _colour_limit(weights)
    names = figures.channel_names(recording.coords)
    titles = figures.segment_titles(recording)

    size = _panel_size(len(names), len(lags), titles)
    axes = figures.panels(len(segments), (size[0], size[1] + 0.6), col_wrap, ax, margin=(1.5, 0.6))
    for axis, segment, matrices in zip(axes, segments, weights, strict=True):
        image = _draw_cells(axis, np.hstack(list(matrices)), limit)
        width, height = figures.inches(axis) if ax is not None else size
        _label_targets(axis, names, height)
        _label_sources(axis, names, len(lags), width)
        if recording.sizes["lag"] > 1:
            _label_lags(axis, lags, len(names), width)
        axis.set_title(titles[segment], fontsize="medium")
    if ax is None:
        figures.keep_outer_labels(axes)
    axes[0].figure.colorbar(
        image,
        ax=list(axes),
        label=figures.weight_label(standardize),
        extend="both" if (np.abs(weights) > limit).any() else "neither",
        shrink=1 / axes[0].get_gridspec().nrows if ax is None else 1,
        pad=0.02,
    )
    return axes


def _colour_limit(weights: np.ndarray) -> float:
    """Set by the links, if there are any, since a channel's own past usually dwarfs them."""
    links = weights[..., ~np.eye(weights.shape[-1], dtype=bool)]
    return figures.robust_limit(links if np.nan_to_num(links).any() else weights)


def _panel_size(n_channels: int, n_lags: int, titles: list[str]) -> tuple[float, float]:
    """In inches: about square for each lag, and as wide as the title."""
    side = float(np.interp(n_channels, [1, 6, 20, 200], [1.1, 2.0, 2.6, 3.2]))
    width = max(min(side * n_lags, _PAGE_WIDTH), figures.title_width(titles))
    return width, side


def _draw_cells(ax: Axes, cells: np.ndarray, limit: float) -> AxesImage:
    """`cells` (target, lag and source) in colours from -`limit` to `limit`."""
    image = ax.imshow(
        cells, cmap=figures.DIVERGING, vmin=-limit, vmax=limit, interpolation="none", aspect="auto"
    )
    if len(cells) <= _MAX_WRITTEN and cells.shape[1] <= 4 * _MAX_WRITTEN:
        style: dict[str, Any] = {"ha": "center", "va": "center", "size": "x-small"}
        for (row, column), weight in np.ndenumerate(cells):
            if abs(weight) > 0:
                colour = "white" if abs(weight) > 0.6 * limit else "black"
                ax.text(column, row, f"{weight:.2g}", color=colour, **style)
    return image


def _chosen_lags(recording: xr.Dataset, lag: int | None) -> list[int]:
    lags = list(range(1, recording.sizes["lag"] + 1))
    if lag is None:
        return lags
    if not isinstance(lag, Integral) or lag not in lags:
        raise ValueError(f"There is no lag {lag!r}: the model's lags run from 1 to {lags[-1]}.")
    return [lag]


def _weights(recording: xr.Dataset, standardize: bool) -> np.ndarray:
    """(segment, lag, target, source), with NaN for the channels that were left out."""
    weights, used = recording["coefficients"].values, recording["channel_used"].values
    if standardize:
        weights = standardized(weights, recording["noise_covariance"].values)
    return np.where(np.outer(used, used), weights, np.nan)


def _label_targets(ax: Axes, names: list[str], height: float) -> None:
    rows = figures.tick_positions(len(names), max(1, int(height / _TICK_ROOM)))
    ax.set_yticks(rows, [names[row] for row in rows], fontsize="x-small")
    ax.tick_params(length=2)
    ax.set_ylabel("target")


def _label_sources(ax: Axes, names: list[str], n_lags: int, width: float) -> None:
    """Under each lag, as far as there is room."""
    room = width / n_lags
    columns = figures.tick_positions(len(names), max(1, int(room / _TICK_ROOM)))
    # The last name of one lag must also keep clear of the first of the next.
    columns = columns[(len(names) - columns) * room / len(names) >= _TICK_ROOM]
    if len(columns) < min(len(names), 3):
        ax.set(xticks=[], xlabel="source, within each lag in the order of the targets")
        return
    gap = np.diff([*columns, len(names)]).min() * room / len(names)
    ax.set_xticks(
        np.add.outer(len(names) * np.arange(n_lags), columns).ravel(),
        [names[column] for column in columns] * n_lags,
        fontsize="x-small",
        rotation=90 if 0.075 * max(map(len, names)) > gap else 0,
    )
    ax.set_xlabel("source")


def _label_lags(ax: Axes, lags: list[int], n_channels: int, width: float) -> None:
    edges = n_channels * np.arange(len(lags) + 1) - 0.5
    for edge in edges[1:-1]:
        ax.axvline(edge, color=figures.INK, linewidth=0.8 if len(lags) <= 10 else 0.4)
    shown = figures.tick_positions(len(lags), max(1, int(width / _LAG_ROOM)))
    top = ax.secondary_xaxis("top")
    labels = [f"lag {lags[one]}" for one in shown]
    top.set_xticks(edges[shown] + n_channels / 2, labels, fontsize="small")
    top.tick_params(length=0 if len(shown) == len(lags) else 2)
