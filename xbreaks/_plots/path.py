"""Figures of how the breaks were chosen: the path of penalties, and each stage's diagnostics."""

from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from xbreaks._analysis.pairing import check_is_data, match_recordings, recordings_of
from xbreaks._analysis.reading import one_recording, select
from xbreaks._inputs.matching import checked_times
from xbreaks._inputs.options import choice, option
from xbreaks._inputs.recordings import Data
from xbreaks._plots import figures
from xbreaks._plots.recording import KINDS, LINE_COLOURS, WIDTH, draw_recording, kind_and_height
from xbreaks._plots.traces import Place, set_time_axis
from xbreaks._result import check_format

_HEIGHT = 2.6  # inches, of the panel of penalties
_MIN_SHOWN = 0.05  # the penalty at the bottom of that panel, unless no break is above it
_MAX_COUNTS = 12  # numbers of breaks that are written on its right
_CURVES = ("cv_lambda1", "cv_error", "ic_n_breaks", "ic", "bic_rho", "bic")
_CHOICES = ("lambda1", "n_breaks", "rho", "candidate_index", "break_index", "segment_stop")


@dataclass
class _Line:
    """A break through the steps that have it."""

    position: int  # at the step that is nearest to the default
    ranges: list[list[float]]  # of the penalties that give it, as lowest and highest

    @property
    def is_at_default(self) -> bool:
        return any(low <= 1 < high for low, high in self.ranges)

    def extend(self, position: int, low: float, high: float) -> None:
        """Add the next step down."""
        if high > 1:
            self.position = position
        if self.ranges and self.ranges[-1][0] == high:
            self.ranges[-1][0] = low
        else:
            self.ranges.append([low, high])


def plot_path(path: xr.Dataset, data: Data, kind: str, ax: Any) -> np.ndarray:
    """Two panels. See ``PlotMethods.plot_path``."""
    choice("kind", kind, KINDS)
    check_format(path)
    if "penalty_lower" not in path or "step" not in path.dims:
        raise ValueError("This is not a path. Use the whole of what penalty_path() returns.")
    check_is_data(path, data)
    path = match_recordings(path, data)
    title = ""
    shared = option(path, "share")
    if shared in path["status"].dims and path["status"].ndim == 1:
        # All have the same path, so the first that was used stands for the study.
        path = path.compute()
        first = {shared: int(np.argmax(path["lags"].values >= 0))}
        if shared in data.dims:
            title = f"{shared} {data.get_index(shared)[first[shared]]}, with the study's breaks"
        path, data = path.isel(first), data.isel(first, missing_dims="ignore")
    path = one_recording(path)
    path = path.isel(step=path["n_breaks"].values >= 0).transpose("step", ...)
    recording = recordings_of(path, data)
    checked_times(path["break_index"].variable, path, recording.data, recording.dim)

    kind, height = kind_and_height(path, recording, kind)
    if ax is None:
        heights = [0.8 * height, _HEIGHT]
        figure = plt.figure(figsize=(WIDTH, sum(heights)), layout="constrained")
        axes = figure.subplots(2, height_ratios=heights)
    else:
        axes = figures.panels(2, (0, 0), None, ax)
    above, below = axes
    place = draw_recording(above, recording, kind)
    set_time_axis(below, recording.data, recording.dim)
    below.set_xlim(above.get_xlim())
    below.sharex(above)
    above.set_xlabel("")
    above.set_title(figures.literal(title), fontsize="medium")
    above.tick_params(labelbottom=False)
    above.xaxis.get_offset_text().set_visible(False)

    lower, upper = path["penalty_lower"].values, path["penalty_upper"].values
    steps = [row[row >= 0] for row in path["break_index"].values]
    default = steps[min(int((lower > 1).sum()), len(steps) - 1)]
    line: dict[str, Any] = {"color": LINE_COLOURS[kind], "linewidth": 1.2, "zorder": 3}
    above.vlines(place(default), 0, 1, transform=above.get_xaxis_transform(), label="break", **line)
    _draw_penalties(below, place, _lines(steps, lower, upper, recording.n_samples))
    _write_counts(below, path["n_breaks"].values, lower, upper)
    return axes


def plot_diagnostics(result: xr.Dataset, ax: Any) -> np.ndarray:
    """Four panels. See ``PlotMethods.plot_diagnostics``."""
    result = select(result, optional=(*_CURVES, *_CHOICES))
    if not any(name in result for name in _CURVES):
        raise ValueError("This result has no diagnostics. Run detect() with diagnostics=True.")
    recording = one_recording(result)
    axes = figures.panels(4, (4.2, 3.0), 2, ax)
    cv, candidates, ic, bic = axes

    cv.set(title="Stage 1: cross-validation", xlabel=r"$\lambda_1$", ylabel="prediction error")
    _draw_curve(cv, recording, "cv_lambda1", "cv_error", "lambda1")
    candidates.set(title="Stage 1: candidates", xlabel="sample")
    _draw_candidates(candidates, recording)
    ic.set(title="Stage 2: screening", xlabel="number of breaks", ylabel="information criterion")
    _draw_curve(ic, recording, "ic_n_breaks", "ic", "n_breaks")
    bic.set(title="Stage 3: estimation", xlabel=r"$\rho$", ylabel="BIC")
    _draw_curve(bic, recording, "bic_rho", "bic", "rho")
    return axes


def _lines(
    steps: list[np.ndarray], lower: np.ndarray, upper: np.ndarray, n_samples: int
) -> list[_Line]:
    """Follow each break from the highest penalty down.

    A break moves a little when its neighbours change. It goes on the nearest line, unless another
    break is nearer to that, or the move is large beside both its segments and the whole figure.
    """
    lines: list[_Line] = []
    latest: dict[int, _Line] = {}  # by where its break was last
    for breaks, low, high in zip(steps[1:], lower[1:], upper[1:], strict=True):
        lengths = np.diff([0, *breaks, n_samples])
        reach = np.maximum(np.minimum(lengths[:-1], lengths[1:]) / 10, n_samples / 200)
        for position, max_move in zip(breaks.tolist(), reach.tolist(), strict=True):
            if position not in latest:
                old = min(latest, key=lambda other: abs(other - position), default=-n_samples)
                if abs(old - position) <= min(max_move, np.abs(breaks - old).min()):
                    latest[position] = latest.pop(old)
                else:
                    latest[position] = _Line(position, [])
                    lines.append(latest[position])
            latest[position].extend(position, low, high)
    return lines


def _draw_penalties(ax: Axes, place: Place, lines: list[_Line]) -> None:
    """Each break as a vertical line over the penalties that give it, on a log scale."""
    for at_default, colour, label in (
        (False, "0.55", "at other penalties"),
        (True, figures.VERMILION, "break at the default"),
    ):
        chosen = [line for line in lines if line.is_at_default == at_default]
        if chosen:
            x = place(np.array([line.position for line in chosen]))
            low, high = np.vstack([line.ranges for line in chosen]).T
            repeated = x.repeat([len(line.ranges) for line in chosen])
            ax.vlines(repeated, low, high, color=colour, linewidth=1.2, label=label, zorder=2)
            ax.plot(x, [line.ranges[0][1] for line in chosen], "o", color=colour, markersize=3)
    ax.axhline(1, color=figures.INK, linewidth=0.8, linestyle="--", label="default penalty")
    highest = lines[0].ranges[0][1] if lines else 1.0
    bottom, top = min(_MIN_SHOWN, highest / 2), 1.8 * max(highest, 1.0)
    ax.set(yscale="log", ylim=(bottom, top), ylabel="penalty")
    _set_log_ticks(ax.yaxis, is_narrow=top < 1000 * bottom)
    ax.legend(ncols=3, **figures.KEY_ABOVE)


def _write_counts(ax: Axes, counts: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """On the right, the number of breaks in the widest ranges of penalties."""
    bottom, top = np.log(ax.get_ylim())
    low, high = (np.clip(np.log(one), bottom, top) for one in (lower, upper))
    ticks: dict[float, int] = {}
    for step in np.argsort(low - high, kind="stable")[: np.count_nonzero(high > low)]:
        middle = (low[step] + high[step]) / 2
        if all(abs(middle - other) > (top - bottom) / _MAX_COUNTS for other in ticks):
            ticks[middle] = counts[step]
    right = ax.secondary_yaxis("right")
    right.set_yticks(np.exp(list(ticks)), list(map(str, ticks.values())), fontsize="small")
    right.minorticks_off()
    right.set_ylabel("breaks")


def _draw_curve(ax: Axes, recording: xr.Dataset, grid: str, value: str, choice: str) -> None:
    """The variable `value` against `grid`, with a line at the variable `choice`."""
    if value not in recording or not np.isfinite(recording[value]).any():
        ax.text(0.5, 0.5, "not searched", transform=ax.transAxes, ha="center", color=figures.INK)
        ax.set(xticks=[], yticks=[])
        return
    known = np.isfinite(recording[value].values)
    x, y = recording[grid].values[known], recording[value].values[known]
    order = np.argsort(x)
    ax.plot(x[order], y[order], ".-", color=figures.INK, linewidth=1)
    chosen = float(recording[choice])
    ax.axvline(chosen, color=figures.VERMILION, linewidth=1.2, label=f"chosen: {chosen:.3g}")
    if choice == "n_breaks":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    elif 0 < 10 * x.min() < x.max():
        ax.set_xscale("log")
        _set_log_ticks(ax.xaxis, is_narrow=x.max() < 100 * x.min())
    ax.legend(fontsize="small", framealpha=1, edgecolor="none")


def _draw_candidates(ax: Axes, recording: xr.Dataset) -> None:
    """A row of marks for the candidates, and one for the breaks that were kept."""
    rows = [
        ("candidate_index", "candidates", figures.INK),
        ("break_index", "breaks", figures.VERMILION),
    ]
    names = []
    for row, (variable, name, colour) in enumerate(rows):
        index = recording[variable].values if variable in recording else np.array([])
        ax.vlines(index, row - 0.35, row + 0.35, color=colour, linewidth=1, label=name)
        names.append(f"{name}\n({len(index)})")
    ax.set_yticks([0, 1], names)
    ax.set_ylim(1.6, -0.6)
    ax.tick_params(axis="y", length=0)
    if "segment_stop" in recording:
        ax.set_xlim(0, int(recording["segment_stop"].max()))


def _set_log_ticks(axis: Axis, is_narrow: bool) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
