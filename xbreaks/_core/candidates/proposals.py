"""The default's pass over a recording, which merges each tile's blocks and proposes breaks."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..costs.equations import Equations
from ..costs.segment_costs import RunningSums
from ..costs.tile import WeightedTile
from .bottom_up import merge_blocks

_KEPT_BYTES = 32e6  # of sums at likely breaks, which spare reading their tiles again
_ALWAYS_PROPOSED = 40  # so that a small `penalty` has breaks to give, and a near tie both sides
_PROMISING = 1 / 3  # of a penalty: at its exact sample, such a candidate may yet pay it


class Proposals(NamedTuple):
    """What merging has found, in a tile or in all."""

    sample: np.ndarray  # (merge,) the block edge that went
    height: np.ndarray  # (merge,) as in a dendrogram: the largest gain given up before it went
    gains: np.ndarray  # (merge,) falling within each tile
    jumps: np.ndarray  # (jump, 2) target and sample

    def best(self, penalty: float, n_wanted: int = 0) -> np.ndarray:
        """The samples that might pay `penalty` or be among `n_wanted` breaks, and the jumps."""
        return np.union1d(self.sample[promising(self.height, penalty, n_wanted)], self.jumps[:, 1])


def promising(gains: np.ndarray, penalty: float, n_wanted: int) -> np.ndarray:
    """Which of the rough `gains` might pay `penalty`, or be among `n_wanted` breaks."""
    count = max((gains > _PROMISING * penalty).sum(), _ALWAYS_PROPOSED, 2 * n_wanted)
    return np.argsort(-gains, kind="stable")[:count]


def propose(sums: RunningSums) -> Proposals:
    """Make the pass, which also tells `sums` each tile's total."""
    spans, equations = sums.recording.spans, sums.equations
    n_kept = int(_KEPT_BYTES / 8 / equations.first_sum[-1] / len(spans)) if len(spans) > 1 else 0
    work = partial(_of_tile, equations=equations)
    found = sums.tiles.map(work, dict.fromkeys(spans, n_kept), "candidates")
    for tile, (_, samples, kept_sums) in zip(spans, found, strict=True):
        sums.remember(tile, samples, kept_sums)
    fields = zip(*(proposals for proposals, _, _ in found), strict=True)
    return Proposals(*map(np.concatenate, fields))


def _of_tile(
    tile: WeightedTile, n_kept: int, equations: Equations
) -> tuple[Proposals, list[int], np.ndarray]:
    """The proposals, and the sums up to the best `n_kept` and to the tile's end."""
    merges = merge_blocks(tile.sums, equations, np.array([0, len(equations.target)]))
    height = np.maximum.accumulate(merges.gain[0, ::-1])[::-1]
    proposals = Proposals(tile.edges[merges.edge[0]], height, merges.falling_gains()[0], tile.jumps)
    kept = np.append(merges.edge[0, :n_kept], -1)
    return proposals, tile.edges[kept].tolist(), tile.sums[kept]
