"""The running sums of a whole recording, at the samples where they have been needed."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..recording.recording import Recording
from ..recording.tiles import Tiles
from .equations import Equations
from .tile_sums import WeightedTile


class RunningSums:
    """A tile's sums must be remembered up to its end before those of the next."""

    def __init__(
        self, recording: Recording, tiles: Tiles[WeightedTile], equations: Equations
    ) -> None:
        self._recording, self._tiles, self._equations = recording, tiles, equations
        self._known = {0: np.zeros(equations.first_sum[-1])}

    def up_to(self, samples: np.ndarray) -> np.ndarray:
        """The (sample, sum) over all that comes before each. Only new samples read their tiles."""
        wanted = samples.tolist()
        if new := sorted(set(wanted) - self._known.keys()):
            jobs: dict[int, list[int]] = {}
            owners = self._recording.tile_of(np.array(new)).tolist()
            for tile, sample in zip(owners, new, strict=True):
                jobs.setdefault(tile, []).append(sample)
            work = partial(WeightedTile.sums_up_to, equations=self._equations)
            for tile, sums in zip(jobs, self._tiles.map(work, jobs, "screening"), strict=True):
                self.remember(tile, jobs[tile], sums)
        return np.array([self._known[sample] for sample in wanted])

    def remember(self, tile: int, samples: list[int], sums: np.ndarray) -> None:
        """Keep the `sums` up to `samples` that a tile has given."""
        before = self._known[self._recording.edges[tile]]
        self._known.update(zip(samples, before + sums, strict=True))
