"""The links that changed significantly, as a drawing."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xbreaks._analysis.pairing import check_is_data, match_channels, match_recordings
from xbreaks._analysis.reading import (
    EDGES,
    MODEL,
    labels_along,
    one_recording,
    segment_number,
    select,
)
from xbreaks._analysis.significance import Across
from xbreaks._analysis.tables import standardized
from xbreaks._core.outcomes import Kind
from xbreaks._inputs.recordings import Data
from xbreaks._inputs.stored import batch_dims
from xbreaks._plots import figures
from xbreaks._plots.network import Key, Panel, draw_panels, link_limit

_KEY = Key(
    "size of the change in standardised weights",
    lambda size: f"{abs(size):g}, {'stronger' if size > 0 else 'weaker'}",
    shading="own dynamics changed",
)


def plot_changes(
    result: xr.Dataset,
    data: Data,
    between: Any,
    breaks: Any,
    options: dict[str, Any],
    alpha: float,
    positions: Any,
    head: bool | None,
    max_links: Any,
    col_wrap: int | None,
    ax: Any,
) -> np.ndarray:
    """A panel per break. See ``PlotMethods.plot_changes``. `options` go to the tests."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha is a share of false discoveries, such as 0.05, not {alpha!r}.")
    if between is not None and breaks is not None:
        raise ValueError("between= and breaks= both choose what is compared. Pass only one.")
    result = select(result, *EDGES, *MODEL, "break_index", optional=list(map(str, result)))
    check_is_data(result, data)
    result = match_recordings(result, data)
    subjects = Across.of(result, data, options["across"], options["groups"])
    if subjects:
        result = _one_study(result, subjects.dim)
        recording = _median_subject(result, subjects.dim)
    else:
        result = recording = one_recording(result)
    max_links = link_limit(max_links, recording.sizes["target"])

    wanted = None if breaks is None else _chosen_breaks(recording, breaks)
    # In the result's order of channels, whatever that of the data.
    order = labels_along(recording, "target")
    changes = result.breaks.test_changes(data, between, **options)
    changes = match_channels(changes, order).compute()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # said once already
        links = match_channels(result.breaks.test_links(data, **options), order).compute()
    noise, groups = recording["noise_covariance"].values, subjects.groups if subjects else []
    panels = []
    comparisons = _comparisons(recording, between)
    if wanted is not None:
        comparisons = {test: comparisons[test] for test in wanted if test in comparisons}
    for test, (pair, title) in comparisons.items():
        # One scale for both sides, or a change of the noise would pass for one of a link.
        pooled, change = noise[pair].mean(axis=0, keepdims=True), changes.isel(breakpoint=[test])
        size = np.sqrt(_squared_size(change, pooled)[0].clip(1e-12))
        before, after = _squared_size(links.isel(segment=pair), pooled)
        rises = np.nansum(change["estimate"].values[0], axis=0) > 0 if groups else after > before
        weight, q_value = np.where(rises, size, -size), change["q_value"].values[0]
        panel = _panel(
            title, weight, q_value, alpha, max_links, "differed" if groups else "changed"
        )
        if panel.is_blank and between is None and not subjects:
            panel = replace(panel, note=panel.note + _on_kind(recording, test))
        panels.append(panel)
    if not panels:
        none = np.array([], dtype=int)
        panels = [Panel("No break", none, none, none, "no two segments to compare")]
    key = _key_of_groups(*map(figures.literal, groups)) if groups else _KEY
    layout: dict[str, Any] = {"positions": positions, "head": head, "col_wrap": col_wrap}
    draw = partial(draw_panels, recording, key=key, **layout)
    if ax is not None or breaks is not None or len(panels) == 1:
        return draw(panels, ax=ax)
    return _with_lines_for_blanks(panels, draw)


def _on_kind(recording: xr.Dataset, number: int) -> str:
    """What changed most at a break, if that is known and is not the links."""
    kind = int(recording["break_kind"][number]) if "break_kind" in recording.data_vars else -1
    return f"\nmostly a change of {Kind(kind).name.lower()}" if kind > Kind.DYNAMICS else ""


def _chosen_breaks(recording: xr.Dataset, breaks: Any) -> list[int]:
    """Their positions along ``breakpoint``, where negative numbers count from the end."""
    count, numbers = recording.sizes["breakpoint"], np.ravel(breaks).tolist()
    if not numbers:
        raise ValueError("breaks is empty. Name at least one, or leave it out to draw all.")
    for number in numbers:
        if type(number) is not int or not -count <= number < count:
            raise ValueError(
                f"There is no break {number!r}. This result has {count}, and breaks= takes their "
                "numbers from 0, as in the rows of summary()."
            )
    return [number % count for number in numbers]


def _with_lines_for_blanks(panels: list[Panel], draw: Callable[..., np.ndarray]) -> np.ndarray:
    """Draw the panels that show a change. Each of the others is a line of text above them."""
    is_blank = np.array([panel.is_blank for panel in panels])
    axes = np.empty(len(panels), dtype=object)
    if is_blank.all():
        figure = plt.figure(figsize=(0.1, 0.1), layout="none")
    else:
        axes[~is_blank] = draw(list(compress(panels, ~is_blank)), ax=None)
        figure = axes[~is_blank][0].figure
    lines = [f"{one.title}: {one.note}".replace("\n", ", ") for one in compress(panels, is_blank)]
    if lines:
        axes[is_blank] = figures.lines_above(figure, lines, 0.85 * figures.title_width(lines))
    return axes


def _one_study(result: xr.Dataset, dim: str) -> xr.Dataset:
    """The result in memory, if `dim` is its only batch dimension."""
    others = [name for name in batch_dims(result) if name != dim]
    several = [name for name in others if result.sizes[name] > 1]
    if several:
        raise ValueError(
            f"This result holds a study for each {several[0]!r}. "
            f"Select one first, as in result.isel({several[0]}=0)."
        )
    return result.squeeze(others).compute()


def _median_subject(study: xr.Dataset, dim: str) -> xr.Dataset:
    """The subject whose breaks are nearest to the median ones, with the median noise of all."""
    n_models = (study["segment_start"] >= 0).sum("segment").values
    if not n_models.any():
        raise ValueError(f"No recording along {dim!r} has a result. See their status.")
    study = study.isel({dim: n_models == n_models.max()})
    distance = abs(study["segment_start"] - study["segment_start"].median(dim)).sum("segment")
    noise = study["noise_covariance"].fillna(0).median(dim)
    nearest = study.isel({dim: int(np.argmin(distance.values))}, drop=True)
    return one_recording(nearest.assign(noise_covariance=noise))


def _key_of_groups(first: str, second: str) -> Key:
    return Key(
        "difference of the changes in standardised weights",
        lambda size: f"{abs(size):g}, rose more in {second if size > 0 else first}",
        shading="own dynamics differed",
    )


def _comparisons(recording: xr.Dataset, between: Any) -> dict[int, tuple[list[int], str]]:
    """By the position of the test: those of the two segments, and a title."""
    names = [f"segment {number}" for number in figures.shown_numbers(recording) or []]
    if between is not None:
        first, second = pair = [segment_number(recording, one) for one in between]
        names = names or figures.segment_titles(recording)
        return {0: (pair, f"Change from {names[first]}\nto {names[second]}")}
    starts, stops = (recording[name].values.tolist() for name in ("segment_start", "segment_stop"))
    times, _, unit = figures.edge_times(recording)
    found = {}
    for test, index in enumerate(recording["break_index"].values):
        if index in starts and index in stops:  # a selection may have dropped either side
            first, second = pair = [stops.index(index), starts.index(index)]
            title = f"Change at {times[second]} {unit}".rstrip()
            found[test] = pair, f"{title}\n{names[first]} to {names[second]}" if names else title
    return found


def _squared_size(tests: xr.Dataset, noise: np.ndarray) -> np.ndarray:
    """The sum over lags of the squared standardised estimates, less their variances.

    That takes out the bias which the errors add to a square. Returns (test, target, source).
    """
    estimate, error = (
        standardized(tests[name].values, noise) for name in ("estimate", "standard_error")
    )
    return np.nansum(estimate**2 - error**2, axis=1)


def _panel(
    title: str, weight: np.ndarray, q_value: np.ndarray, alpha: float, max_links: int, verb: str
) -> Panel:
    """The largest changes whose `q_value` is under `alpha`. Both arrays are (target, source)."""
    changed = q_value < alpha
    target, source = np.nonzero(changed & ~np.eye(len(changed), dtype=bool))
    count = len(target)
    kept = np.argsort(np.abs(weight[target, source]), kind="stable")[-max_links:]
    target, source = target[kept], source[kept]
    if np.isnan(q_value).all():
        note = "could not be tested"
    elif count > max_links:
        note = f"largest {max_links} of {count:,} changes at q < {alpha:g}"
    else:
        note = f"{count or 'no'} link{'s' * (count > 1)} {verb} at q < {alpha:g}"
    return Panel(title, source, target, weight[target, source], note, changed.diagonal())
