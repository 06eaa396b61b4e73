"""Each segment's Granger network as a drawing."""

from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.network import sparse_part, strongest_edges, weight_name
from xbreaks._analysis.reading import EDGES, MODEL, NUMBERING, one_recording, select
from xbreaks._plots import figures, text
from xbreaks._plots.networks.graph import Key, Panel, draw_panels, most_links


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
    """A panel per segment. See ``ModelPlotMethods.plot_network``."""
    recording = one_recording(select(sparse_part(result), *EDGES, *MODEL, optional=NUMBERING))
    most, titles = most_links(max_links, recording.sizes["target"]), text.segment_titles(recording)
    panels = []
    for segment in figures.chosen_segments(recording, segments):
        links = strongest_edges(recording, segment, threshold, standardize, False)
        note = f"strongest {most} of {len(links):,} links" if len(links) > most else ""
        columns = ("source", "target", weight_name(standardize))
        source, target, weight = (links[name].to_numpy()[-most:] for name in columns)
        panels.append(
            Panel(titles[segment], source, target, weight, note if len(links) else "no link")
        )
    key = Key(text.weight_label(standardize))
    return draw_panels(recording, panels, key, positions, head, col_wrap, ax)
