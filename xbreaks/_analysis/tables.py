"""A result as tables: its breaks, and the edges of each segment's Granger network."""

from collections.abc import Collection, Hashable, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._analysis.apply import fields, per_recording
from xbreaks._analysis.reading import (
    MODEL,
    NUMBERING,
    labels_along,
    one_recording,
    segment_number,
    select,
)
from xbreaks._analysis.sample_labels import kept_numbers
from xbreaks._analysis.times import in_own_zone
from xbreaks._environment import require
from xbreaks._inputs.stored import batch_dims

if TYPE_CHECKING:
    import networkx as nx


_COLUMNS = ("break_index", "break_time", "break_lower", "break_upper", "break_score")
# Older results lack these. They follow the other columns, which so keep their places.
_LATER_COLUMNS = ("break_kind", "break_lower_time", "break_upper_time")

_Edges = dict[str, np.ndarray]  # columns of equal length; channels are given by position


def summary(result: xr.Dataset) -> pd.DataFrame:
    """A row per break. See ``ResultMethods.summary``."""
    result = select(result, "break_index", "break_contribution", optional=_COLUMNS + _LATER_COLUMNS)
    dims = [*batch_dims(result), "breakpoint"]
    if not result.sizes["breakpoint"]:
        result = result.compute()  # dask cannot take the maximum of an empty array
    # Reduced before it is computed, since a study's padded contributions can be large.
    shares = result["break_contribution"].fillna(-np.inf)
    table = result[[name for name in _COLUMNS if name in result]].assign(
        top_channel=shares.argmax("target"), top_contribution=shares.max("target")
    )
    table = table.assign({name: result[name] for name in _LATER_COLUMNS if name in result})
    table = table.compute().transpose(*dims)

    rows = np.nonzero(table["break_index"].values >= 0)
    levels = [labels_along(table, dim)[row] for dim, row in zip(dims, rows, strict=True)]
    frame = pd.DataFrame(
        {name: column.values[rows] for name, column in table.items()},
        index=pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0],
    )
    for name in frame.columns[frame.columns.str.endswith("_time")]:
        frame[name] = in_own_zone(pd.Index(frame[name]), result[name].attrs)
    if "break_kind" in frame:
        frame["break_kind"] = frame["break_kind"].map(_meanings(result["break_kind"]))
    frame["top_channel"] = labels_along(result, "target")[frame["top_channel"]]
    known = np.isfinite(frame["top_contribution"])
    for name in ("top_channel", "top_contribution"):
        frame[name] = frame[name].where(known)
    for name, column in _batch_columns(result, rows[:-1], frame.columns).items():
        frame[name] = column
    return frame


def network(
    result: xr.Dataset, threshold: float, standardize: bool, self_loops: bool, renumber: bool
) -> pd.DataFrame:
    """A row per edge and lag. See ``ResultMethods.network``."""
    numbering = () if renumber else ("segment_start", *NUMBERING)
    result = select(sparse_part(result), "coefficients", "noise_covariance", *numbering)
    _check_threshold(threshold)
    find = partial(_find_edges, threshold=threshold, standardize=standardize, self_loops=self_loops)
    # Recording by recording, so that a study's padded coefficients are never all in memory.
    found = per_recording(find, fields(result, "coefficients", "noise_covariance"), {}, object)
    parts = found.transpose(*batch_dims(result)).values
    counts = [len(edges["lag"]) for edges in parts.flat]
    rows = [np.repeat(positions.ravel(), counts) for positions in np.indices(parts.shape)]
    columns = {
        dim: labels_along(result, dim)[row]
        for dim, row in zip(batch_dims(result), rows, strict=True)
    }
    for name in parts.flat[0]:
        column = np.concatenate([edges[name] for edges in parts.flat])
        is_channel = name in ("source", "target")
        columns[name] = labels_along(result, "target")[column] if is_channel else column
    if not renumber:
        numbers = kept_numbers(result).transpose(*batch_dims(result), "segment").values
        columns["segment"] = numbers[(*rows, columns["segment"])]
    return pd.DataFrame(columns | _batch_columns(result, rows, columns))


def to_networkx(
    result: xr.Dataset, segment: int, threshold: float, standardize: bool, self_loops: bool
) -> nx.DiGraph:
    """One segment's network as a graph. See ``ResultMethods.to_networkx``."""
    networkx = require("networkx", "graph")
    recording = one_recording(select(sparse_part(result), "segment_start", *MODEL))
    segment = segment_number(recording, segment)
    channels = labels_along(recording, "target")
    if not channels.is_unique:
        raise ValueError(
            f"Channel {channels[channels.duplicated()][0]!r} is repeated, and a graph would merge "
            "its nodes. Give each channel a label of its own."
        )
    names = channels.tolist()
    graph = networkx.DiGraph(segment=segment)
    graph.add_nodes_from(names)
    edges = strongest_edges(recording, segment, threshold, standardize, self_loops)
    for edge in edges.to_dict("records"):
        graph.add_edge(names[edge.pop("source")], names[edge.pop("target")], **edge)
    return graph


def sparse_part(result: xr.Dataset) -> xr.Dataset:
    """The result with only its links in ``coefficients``: any low-rank part is taken out."""
    name = "low_rank_coefficients"
    if name not in result or "coefficients" not in result:
        return result
    whole = result["coefficients"].variable
    links = whole - result[name].variable
    # The parts were rescaled apart, so where there is no link they may differ by rounding.
    links = links.where(~(abs(links) <= 1e-12 * abs(whole)), 0.0)
    return result.assign(coefficients=whole.copy(data=links.data)).drop_vars(name)


def strongest_edges(
    recording: xr.Dataset, segment: int, threshold: float, standardize: bool, self_loops: bool
) -> pd.DataFrame:
    """A row per linked pair of channel positions, for its strongest lag; weakest first."""
    _check_threshold(threshold)
    edges = _find_edges(
        recording["coefficients"].values[[segment]],
        recording["noise_covariance"].values[[segment]],
        threshold=threshold,
        standardize=standardize,
        self_loops=self_loops,
    )
    by_size = pd.DataFrame(edges).sort_values(weight_name(standardize), key=abs, kind="stable")
    return by_size.drop_duplicates(["source", "target"], keep="last").drop(columns="segment")


def standardized(coefficients: np.ndarray, noise_covariance: np.ndarray) -> np.ndarray:
    """Coefficients (segment, lag, target, source) of channels scaled to noise of deviation one.

    The noise is the unit because, unlike a channel's variance, it exists in an unstable
    segment too. A channel without noise has no scale, so its coefficients stay as they are.
    """
    deviation = np.sqrt(np.einsum("sii->si", noise_covariance).clip(0))
    source, target = deviation[:, None, None, :], deviation[:, None, :, None]
    has_scale = (source > 0) & (target > 0)
    return coefficients * np.divide(source, target, out=np.ones(has_scale.shape), where=has_scale)


def weight_name(standardize: bool) -> str:
    """The column that thresholds and plots go by."""
    return "standardized_weight" if standardize else "weight"


def _batch_columns(
    result: xr.Dataset, rows: Sequence[np.ndarray], taken: Collection[Hashable]
) -> dict[Hashable, pd.Index]:
    """The batch's other coordinates, at the positions `rows` along each of its dimensions.

    One that is called like a column in `taken` gets an underscore.
    """
    status, columns = result["status"], {}
    for name, coord in status.coords.items():
        if coord.dims and name not in status.dims:
            values = coord.variable.to_base_variable().set_dims(status.sizes).values[tuple(rows)]
            labels = pd.Index(values.tolist() if values.dtype.kind in "OUT" else values)
            columns[f"{name}_" if name in taken else name] = in_own_zone(labels, coord.attrs)
    return columns


def _check_threshold(threshold: float) -> None:
    if not isinstance(threshold, Real):
        raise TypeError(f"threshold must be a number, not {threshold!r}.")
    if not threshold >= 0:
        raise ValueError(f"threshold applies to magnitudes, so it is 0 or more, not {threshold}.")


def _find_edges(
    coefficients: np.ndarray,
    noise_covariance: np.ndarray,
    *,
    threshold: float,
    standardize: bool,
    self_loops: bool,
) -> _Edges:
    """The edges of one recording, in order of segment, source, target and lag."""
    scaled = standardized(coefficients, noise_covariance)
    kept = np.abs(scaled if standardize else coefficients) > threshold
    if not self_loops:
        kept &= ~np.eye(kept.shape[-1], dtype=bool)
    segment, source, target, lag = np.nonzero(kept.transpose(0, 3, 2, 1))
    return {
        "segment": segment,
        "source": source,
        "target": target,
        "lag": lag + 1,
        "weight": coefficients[segment, lag, target, source],
        "standardized_weight": scaled[segment, lag, target, source],
    }


def _meanings(flag: xr.DataArray) -> dict[int, str]:
    values = np.ravel(flag.attrs["flag_values"]).tolist()
    return dict(zip(values, flag.attrs["flag_meanings"].split(), strict=True))
