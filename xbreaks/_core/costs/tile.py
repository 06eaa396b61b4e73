"""A tile with its rows weighted and summed in blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from .equations import Equations, Signals
from .sums import running_sums


@dataclass(frozen=True)
class WeightedTile:
    """A tile's signals and weights, and the sums over the samples that it is in charge of."""

    signals: Signals
    weights: np.ndarray  # (target, row)
    first: int  # the sample of the first row
    edges: np.ndarray  # (block + 1,) samples
    sums: np.ndarray  # (block + 1, sum)
    jumps: np.ndarray  # (jump, 2) target and sample

    @property
    def end(self) -> int:
        """The sample after the last row."""
        return self.first + self.signals.values.shape[1] // self.signals.n_trials

    def sums_up_to(self, samples: list[int], equations: Equations) -> np.ndarray:
        """The (sample, sum) from the tile's first edge."""
        blocks = self.edges.searchsorted(samples, "right") - 1
        found = self.sums[blocks]
        for sums, start, stop in zip(found, self.edges[blocks].tolist(), samples, strict=True):
            if start < stop:
                rows = (np.array([start, stop]) - self.first) * self.signals.n_trials
                sums += running_sums(self.signals, equations, self.weights, rows)[1]
        return found


def block_edges(surprise: np.ndarray, length: float) -> np.ndarray:
    """Cut samples into blocks of about this `length`, each of which starts at a peak of `surprise`.

    Such blocks move with the data, so they stay the same when a recording is cropped. And no step
    falls inside a block, where it would fit neither side.
    """
    radius, n_samples = int(length / 2), len(surprise)
    # A faint ripple gives flat stretches peaks too, and keeps rounding from deciding a tie.
    rippled = (surprise + 1e-3) * (1 + 1e-6 * np.sin(np.arange(n_samples)))
    peaks = np.flatnonzero(rippled == maximum_filter1d(rippled, 2 * radius + 1))
    inner = peaks[(peaks > radius // 2) & (peaks < n_samples - radius // 2)]
    return np.concatenate([[0], inner, [n_samples]])
