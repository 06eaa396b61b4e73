"""The default's pass over a recording, which merges each tile's blocks and proposes breaks."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..costs.deviance import split_costs
from ..costs.equations import Equations
from ..costs.segment_costs import RunningSums
from ..costs.tile import WeightedTile
from .bottom_up import merge_blocks

_KEPT_BYTES = 32e6  # of sums at likely breaks, which spare reading their tiles again
_MOST_RESPLIT = 64  # merges of a tile; where there are more breaks, each is short and clear
_GRID = np.linspace(0, 1, 12)  # the places tried at each step of zooming in on a split
_ALWAYS_PROPOSED = 40  # so that a small `penalty` has breaks to give, and a near tie both sides
_PROMISING = 1 / 3  # of a penalty: at its exact sample, such a candidate may yet pay it


class Proposals(NamedTuple):
    """What merging has found, in a tile or in all."""

    sample: np.ndarray  # (proposal,) block edges
    height: np.ndarray  # (proposal,) as in a dendrogram: the largest gain given up before it went
    gains: np.ndarray  # (merge,) falling within each tile
    jumps: np.ndarray  # (jump, 2) target and sample

    def best(self, penalty: float, n_wanted: int = 0) -> np.ndarray:
        """The samples that might pay `penalty` or be among `n_wanted` breaks, and the jumps."""
        count = max((self.height > _PROMISING * penalty).sum(), _ALWAYS_PROPOSED, 3 * n_wanted)
        highest = np.argsort(-self.height, kind="stable")[:count]
        return np.union1d(self.sample[highest], self.jumps[:, 1])


def propose(sums: RunningSums, least_penalty: float) -> Proposals:
    """Make the pass, which also tells `sums` each tile's total."""
    spans, equations = sums.recording.spans, sums.equations
    n_kept = int(_KEPT_BYTES / 8 / equations.first_sum[-1] / len(spans)) if len(spans) > 1 else 0
    work = partial(_of_tile, equations=equations, least_penalty=least_penalty)
    found = sums.tiles.map(work, dict.fromkeys(spans, n_kept), "candidates")
    for tile, (_, samples, kept_sums) in zip(spans, found, strict=True):
        sums.remember(tile, samples, kept_sums)
    fields = zip(*(proposals for proposals, _, _ in found), strict=True)
    return Proposals(*map(np.concatenate, fields))


def _of_tile(
    tile: WeightedTile, n_kept: int, equations: Equations, least_penalty: float
) -> tuple[Proposals, list[int], np.ndarray]:
    """The proposals, and the sums up to the best `n_kept` and to the tile's end."""
    merges = merge_blocks(tile.sums, equations, np.array([0, len(equations.target)]))
    start, edge, stop = merges.split[0].T
    height = np.maximum.accumulate(merges.gain[0, ::-1])[::-1]
    # An early merge may have taken the very edge at which a later pair of segments parts best.
    n_resplit = min((height > _PROMISING * least_penalty).sum(), _MOST_RESPLIT)
    better = _best_splits(tile.sums, start[:n_resplit], stop[:n_resplit], equations)
    edge, height = np.append(better, edge), np.append(height[:n_resplit], height)
    _, first = np.unique(edge, return_index=True)
    order = first[np.argsort(-height[first], kind="stable")]
    proposals = Proposals(
        tile.edges[edge[order]], height[order], merges.falling_gains()[0], tile.jumps
    )
    kept = np.append(edge[order[:n_kept]], -1)
    return proposals, tile.edges[kept].tolist(), tile.sums[kept]


def _best_splits(
    sums: np.ndarray, start: np.ndarray, stop: np.ndarray, equations: Equations
) -> np.ndarray:
    """The block edge at which each range is best cut in two, by grids that zoom in."""
    low, high, best = start + 1, stop - 1, start.copy()
    unsettled = np.arange(len(start))
    while len(unsettled):
        spacing = (high - low) * _GRID[1]
        at = np.rint(low[:, None] + (high - low)[:, None] * _GRID).astype(np.int64)
        costs = split_costs(sums, start[unsettled, None], at, stop[unsettled, None], equations)
        found = at[np.arange(len(at)), costs.argmin(axis=1)]
        best[unsettled] = found
        reach, is_coarse = spacing.astype(np.int64), spacing > 1
        low = np.maximum(found - reach, low)[is_coarse]
        high = np.minimum(found + reach, high)[is_coarse]
        unsettled = unsettled[is_coarse]
    return best
