"""How each of the three stages made its choice."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from xbreaks._analysis.reading import one_recording, select
from xbreaks._plots import figures

_CURVES = ("cv_lambda1", "cv_error", "ic_n_breaks", "ic", "bic_rho", "bic")
_CHOICES = ("lambda1", "n_breaks", "rho", "candidate_index", "break_index", "segment_stop")


def plot_diagnostics(result: xr.Dataset, ax: Any) -> np.ndarray:
    """Four panels. See ``BreakPlotMethods.plot_diagnostics``."""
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


def _draw_curve(ax: Axes, recording: xr.Dataset, grid: str, value: str, choice: str) -> None:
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
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if x.max() < 100 * x.min() else (1,)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(fontsize="small", framealpha=1, edgecolor="none")


def _draw_candidates(ax: Axes, recording: xr.Dataset) -> None:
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
