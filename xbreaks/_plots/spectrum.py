"""Each segment's spectra as lines, in a panel per channel or per pair of channels."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from xbreaks._analysis.confidence_band import confidence_band
from xbreaks._analysis.dynamics import spectrum
from xbreaks._analysis.reading import (
    DRAW,
    EDGES,
    MODEL,
    NUMBERING,
    is_bootstrap,
    labels_along,
    one_recording,
    only_recording,
    select,
)
from xbreaks._inputs.options import check_level, choice
from xbreaks._inputs.stored import batch_dims
from xbreaks._plots import figures

_LABELS = {
    "power": "power density",
    "coherence": "squared coherence",
    "pdc": "squared PDC",
    "gpdc": "squared generalised PDC",
    "dtf": "squared DTF",
}
_MAX_PANELS = 36  # that are drawn, unless the channels are named
_KEY_ROW = 0.22  # inches for a row of the key


def plot_spectrum(
    result: xr.Dataset,
    segments: Any,
    measure: str,
    channels: Any,
    frequencies: Any,
    level: float,
    col_wrap: int | None,
    ax: Any,
) -> np.ndarray:
    """A line per segment. See ``PlotMethods.plot_spectrum``."""
    choice("measure", measure, tuple(_LABELS))
    check_level(level)
    result = select(result, *EDGES, *MODEL, optional=NUMBERING)
    has_bands = is_bootstrap(result)
    result = only_recording(result, but=[DRAW] if has_bands else [])
    recording = one_recording(result.isel({DRAW: 0}) if has_bands else result)
    segments = figures.chosen_segments(recording, segments)
    is_power = measure == "power"
    max_channels = _MAX_PANELS if is_power else math.isqrt(_MAX_PANELS)
    shown, note = _chosen_channels(recording, channels, max_channels)
    titles = _titles(figures.channel_names(recording.coords), shown, measure)
    spectra = _spectra(result, segments, frequencies, measure, shown).sortby("frequency")
    lines = _band(spectra, level, is_power) if has_bands else [spectra] * 3
    curves, lower, upper = (one.values.reshape(len(segments), -1, len(titles)) for one in lines)
    names = [title.replace("\n", ": ") for title in figures.segment_titles(recording)]
    has_curve = ~np.isnan(curves).all(axis=(1, 2))
    names = [names[segment] for segment in np.compress(has_curve, segments)]
    curves, lower, upper = curves[has_curve], lower[has_curve], upper[has_curve]
    note = _note(note, level if has_bands else None, len(segments) - len(names))

    columns = min(len(shown), math.ceil((1.5 * len(shown)) ** 0.5)) if is_power else len(shown)
    width = max(float(np.interp(columns, [1, 3, 6], [4.5, 2.4, 1.7])), figures.title_width(titles))
    key_columns = max(1, int(columns * width / (0.85 * figures.title_width(names or [note]) + 0.4)))
    margin = (0.8, 0.5 + _KEY_ROW * (math.ceil(len(names) / key_columns) + bool(note)))
    wrap = columns if col_wrap is None else col_wrap
    axes = figures.panels(len(titles), (width, 0.6 * width + 0.3), wrap, ax, margin)
    frequency, colours = spectra["frequency"], figures.colours(len(names))
    for panel, (axis, title) in enumerate(zip(axes, titles, strict=True)):
        for line, colour, name in zip(curves[..., panel], colours, names, strict=True):
            axis.plot(frequency.values, line, color=colour, linewidth=1.2, label=name)
        if has_bands:
            _shade(axis, frequency.values, lower[..., panel], upper[..., panel])
        _set_scales(axis, curves[..., panel], is_power)
        axis.set_title(title, fontsize="medium")
        axis.set_xlabel(figures.axis_label("frequency", frequency.attrs), fontsize="small")
        axis.set_ylabel(_LABELS[measure], fontsize="small")
    if ax is not None:
        axes[0].legend(handles=list(axes[0].lines), title=note, **figures.KEY)
        return axes
    # Channels may be in different units, and then their powers need a scale each.
    figures.keep_outer_labels(axes, same_y=not is_power)
    key = {"loc": "outside upper center", "ncols": min(key_columns, len(names)) or 1, "title": note}
    axes[0].figure.legend(handles=list(axes[0].lines), **key, **figures.KEY)
    return axes


def _note(on_channels: str, level: float | None, n_lacking: int) -> str:
    """The title of the key: what the bands are, and what is left out."""
    parts = [] if level is None else [f"with {100 * level:g}% bands"]
    if on_channels:
        parts.append(on_channels)
    if n_lacking:
        reason = "unstable" if level is None else "no draws"
        parts.append(f"{n_lacking} segment{'s' * (n_lacking > 1)} left out ({reason})")
    return "; ".join(parts)


def _spectra(
    result: xr.Dataset, segments: list[int], frequencies: Any, measure: str, shown: list[int]
) -> xr.DataArray:
    """The `measure` in these `segments`, which are counted without any padding."""
    is_there = (result["segment_start"] >= 0).any(batch_dims(result)).values
    result = result.isel(segment=is_there)
    # The others are blanked and not dropped, so that a warning has the right numbers.
    is_drawn = xr.Variable("segment", np.isin(np.arange(is_there.sum()), segments))
    result = result.assign(coefficients=result["coefficients"].variable.where(is_drawn))
    return spectrum(result, frequencies, [measure], shown)[measure].isel(segment=segments)


def _band(draws: xr.DataArray, level: float, is_power: bool) -> list[xr.DataArray]:
    """The estimate and the two ends, within the values that the measure can take."""
    if is_power:
        band = confidence_band(xr.apply_ufunc(np.log, draws.where(draws > 0)), level).map(np.exp)
    else:
        band = confidence_band(draws, level).clip(0, 1)
    return [band[name] for name in ("estimate", "lower", "upper")]


def _shade(ax: Axes, frequency: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """A band between the (segment, frequency) ends, in the colour of each segment's line."""
    for low, high, colour in zip(lower, upper, figures.colours(len(lower)), strict=True):
        ax.fill_between(frequency, low, high, color=colour, alpha=0.22, linewidth=0)


def _chosen_channels(
    recording: xr.Dataset, channels: Any, max_channels: int
) -> tuple[list[int], str]:
    """Their positions, and a note if some had to be left out."""
    if channels is None:
        used = np.flatnonzero(recording["channel_used"].values).tolist()
        note = f"first {max_channels} of {len(used)} channels" if len(used) > max_channels else ""
        return used[:max_channels], note
    known = labels_along(recording, "target").tolist()
    wanted = np.ravel(np.asarray(channels, dtype=object)).tolist()
    if not wanted:
        raise ValueError("channels is empty. Name at least one, or leave it out.")
    unknown = [channel for channel in wanted if channel not in known]
    if unknown:
        raise ValueError(
            f"There is no channel {unknown[0]!r}. Use the labels of 'target', such as {known[0]!r}."
        )
    return [known.index(channel) for channel in wanted], ""


def _titles(names: list[str], shown: list[int], measure: str) -> list[str]:
    """Pairs have a row for each target and a column for each source, as the coefficients do."""
    if measure == "power":
        return [names[one] for one in shown]
    word = "and" if measure == "coherence" else "→"
    return [f"{names[source]} {word} {names[target]}" for target in shown for source in shown]


def _set_scales(ax: Axes, lines: np.ndarray, is_power: bool) -> None:
    ax.margins(x=0)
    if not is_power:
        ax.set_ylim(-0.03, 1.03)
    elif (lines > 0).any():
        ax.set_yscale("log")
        # A whole decade always holds a labelled tick.
        low, high = ax.get_ylim()
        spare = max(1.0, 10.5 * low / high) ** 0.5
        ax.set_ylim(low / spare, high * spare)
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(labelsize="small")
    ax.spines[["top", "right"]].set_visible(False)
