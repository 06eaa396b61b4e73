"""The default's pass over a stack, which merges each tile's blocks and proposes breaks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import rank_within, union
from ..costs.equations import Equations
from ..costs.segment_costs import RunningSums
from ..costs.tile import WeightedTile
from ..ranges import Numbering
from ..recording.tiles import HeldTiles
from .bottom_up import merge_blocks

_KEPT_BYTES = 32e6  # of sums at likely breaks, which spare reading their tiles again
_ALWAYS_PROPOSED = 40  # so that a small `penalty` has breaks to give, and a near tie both sides
_PROMISING = 1 / 3  # of a penalty: at its exact sample, such a candidate may yet pay it


class Proposals(NamedTuple):
    """What merging has found, in a tile or in all."""

    sample: np.ndarray  # (merge,) the block edge that went
    height: np.ndarray  # (merge,) as in a dendrogram: the largest gain given up before it went
    gains: np.ndarray  # (merge,) falling within each recording's part of a tile
    jumps: np.ndarray  # (jump, 2) target and sample

    def best(self, numbering: Numbering, penalty: np.ndarray, n_wanted: int) -> np.ndarray:
        """The samples that might pay `penalty` or be among `n_wanted` breaks, and the jumps."""
        is_best = promising(self.height, numbering.owner(self.sample), penalty, n_wanted)
        return union(self.sample[is_best], self.jumps[:, 1])


def promising(
    gains: np.ndarray, owner: np.ndarray, penalty: np.ndarray, n_wanted: int
) -> np.ndarray:
    """Which rough `gains` might pay their `owner`'s `penalty`, or be among `n_wanted` breaks."""
    is_among_best = rank_within(owner, -gains) < max(_ALWAYS_PROPOSED, 2 * n_wanted)
    return is_among_best | (gains > _PROMISING * penalty[owner])


def propose(sums: RunningSums) -> Proposals:
    """Make the pass, which also tells `sums` each tile's total."""
    spans, equations = sums.stack.spans, sums.equations
    is_held = isinstance(sums.tiles, HeldTiles)
    n_kept = 0 if is_held else int(_KEPT_BYTES / 8 / equations.n_sums / len(spans))
    work = partial(_of_tile, equations=equations)
    found = sums.tiles.map(work, dict.fromkeys(spans, n_kept), "candidates")
    for tile, (_, samples, kept_sums) in zip(spans, found, strict=True):
        sums.remember(tile, samples, kept_sums)
    fields = zip(*(proposals for proposals, _, _ in found), strict=True)
    return Proposals(*map(np.concatenate, fields))


def _of_tile(
    tile: WeightedTile, n_kept: int, equations: Equations
) -> tuple[Proposals, np.ndarray, np.ndarray]:
    """The proposals, and the sums up to each recording's best `n_kept` and to the tile's end."""
    merges = merge_blocks(tile.sums, tile.numbering.owner(tile.edges), equations)
    height = np.maximum.accumulate(merges.gain[:, ::-1], axis=1)[:, ::-1]
    is_merge = merges.edge >= 0
    samples, gains = tile.edges[merges.edge[is_merge]], merges.falling_gains()[is_merge]
    last_edges = tile.numbering.count(tile.edges).cumsum() - 1
    kept = np.append(merges.edge[:, :n_kept][is_merge[:, :n_kept]], last_edges)
    return (
        Proposals(samples, height[is_merge], gains, tile.jumps),
        tile.edges[kept],
        tile.sums[kept],
    )
