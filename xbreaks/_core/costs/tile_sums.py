"""What the search does with each tile: signals, weights, running sums and merges."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from ..candidates.bottom_up import merge_blocks
from ..recording.jumps import are_jumps
from ..recording.recording import Recording
from ..recording.series import Series
from ..recording.tiles import Tiles
from ..search_model.model import Model, drawn_to
from ..search_model.signals import Basis, Signals
from ..search_model.weights import is_leap
from .equations import Equations, running_sums

_WARM_UP = 32  # samples that the longest lag reaches back, unless that is 5% of the recording


@dataclass(frozen=True)
class WeightedTile:
    """A tile's signals and weights, and the sums over the samples that it is in charge of."""

    signals: Signals
    weights: np.ndarray  # (target, row)
    first: int  # the sample of the first row
    edges: np.ndarray  # (block + 1,) samples
    sums: np.ndarray  # (block + 1, sum)
    jumps: np.ndarray  # (jump, 2) target and sample

    def sums_up_to(self, samples: list[int], equations: Equations) -> np.ndarray:
        """The (sample, sum) from the tile's first edge."""
        values, _, n_trials = self.signals
        found = self.sums[blocks := self.edges.searchsorted(samples, "right") - 1]
        for sums, start, stop in zip(found, self.edges[blocks].tolist(), samples, strict=True):
            if start < stop:
                rows = (np.array([start, stop]) - self.first) * n_trials
                sums += running_sums(values, n_trials, equations, self.weights, rows)[1]
        return found


class Summary(NamedTuple):
    """What a pass keeps of a tile."""

    total: np.ndarray  # (sum,)
    edge: np.ndarray  # (merge,) samples, from the last merge to the first
    height: np.ndarray  # (merge,) as in a dendrogram: the largest gain given up so far
    gain: np.ndarray  # (merge,)
    sums: np.ndarray  # (merge, sum) up to the first few of `edge`
    jumps: np.ndarray


def signal_tiles(recording: Recording) -> tuple[Basis, Tiles[tuple[Signals, Series]]]:
    """The basis of a typical tile, and every tile's signals in it."""
    spans, n_samples = recording.spans, recording.n_samples

    def merit(tile: int) -> tuple[int, int]:
        """A full tile, and then one near the middle."""
        start, stop = spans[tile]
        return round(math.log2(stop - start)), -abs(start + stop - n_samples)

    [basis] = recording.tiles.map(Basis.of, {max(spans, key=merit): n_samples}, "candidates")
    return basis, recording.tiles.then(partial(_signals, basis=basis), spans, "candidates")


def excerpt_signals(recording: Recording, tiles: Tiles[tuple[Signals, Series]]) -> Signals:
    """The signals of the recording's excerpt, laid end to end."""
    cuts = tiles.map(_cut, recording.by_tile(recording.excerpt), "candidates")
    values, known, _ = zip(*(part for cut in cuts for part in cut), strict=True)
    if len(values) == 1:
        return cuts[0][0]
    return Signals(np.hstack(values), np.hstack(known), recording.n_trials)


def _signals(series: Series, _: Any, basis: Basis) -> tuple[Signals, Series]:
    signals = basis.signals(series)
    if series.first == 0:
        signals.known[:, : min(_WARM_UP, basis.n_samples // 20) * series.n_trials] = False
    return signals, series


def _cut(tile: tuple[Signals, Series], pieces: list[tuple[int, int, int]]) -> list[Signals]:
    signals, series = tile
    if pieces[0][2] - pieces[0][1] == series.n_samples:
        return [signals]
    cuts = []
    for _, start, stop in pieces:
        rows = slice(*series.rows_of(start, stop))
        known = signals.known[:, rows].copy()
        known[:, : _WARM_UP * series.n_trials] = False
        cuts.append(Signals(signals.values[:, rows].copy(), known, series.n_trials))
    return cuts


def weighted(
    tile: tuple[Signals, Series], span: tuple[int, int], model: Model, block: int, n_tiles: int
) -> WeightedTile:
    """Weigh the rows, and sum them in blocks over the `span` of samples."""
    (signals, series), (start, stop) = tile, span
    errors, robust = model.weigh(signals)
    weights = model.steadied(errors, robust, series.n_trials)
    edges = np.append(np.arange(start, max(stop - block, start) + 1, block), stop)
    edges = drawn_to(edges, series.first + model.leaps(signals, robust) // series.n_trials)
    rows = (edges - series.first) * series.n_trials
    sums = running_sums(signals.values, series.n_trials, model.equations, weights, rows)
    jumps = _jumps(signals, robust[:, rows[0] : rows[-1]], rows[0], model.floor, n_tiles)
    return WeightedTile(
        signals, weights, series.first, edges, sums, jumps + np.array([0, series.first])
    )


def _jumps(
    signals: Signals, weights: np.ndarray, first: int, floor: np.ndarray, n_tiles: int
) -> np.ndarray:
    """The (jump, 2) target and row of the outliers that are lasting steps."""
    found, leaps = [np.empty((0, 2), dtype=np.int64)], is_leap(weights)
    for target in np.flatnonzero(leaps.any(axis=1) & (signals.n_trials == 1)).tolist():
        rows = first + np.flatnonzero(leaps[target])
        rows, values = rows[signals.known[target, rows - 1]], signals.values[target - len(floor)]
        rows = rows[are_jumps(values, rows, np.sqrt(floor[target]), len(floor) * n_tiles)]
        found.append(np.column_stack([np.full(len(rows), target), rows]))
    return np.concatenate(found)


def summarize(tile: WeightedTile, n_kept: int, model: Model) -> Summary:
    """Merge the blocks, and keep the sums at the last `n_kept` edges to go."""
    together = np.array([0, len(model.weight)])
    edge, gain, _, _ = (
        part[0] for part in merge_blocks(tile.sums, model.equations, model.weight, together)
    )
    height = np.maximum.accumulate(gain[::-1])[::-1]
    total, kept = tile.sums[-1].copy(), tile.sums[edge[:n_kept]]
    # The two ends of a burst gain only together, so they share their gains.
    gain = isotonic_regression(gain, increasing=False).x
    return Summary(total, tile.edges[edge], height, gain, kept, tile.jumps)
