"""A tile with its rows weighted and summed in blocks."""

from dataclasses import dataclass

import numpy as np

from ..kernel import lean_kernel
from ..ranges import Numbering
from .equations import Equations, Signals
from .sums import range_sums


@dataclass(frozen=True)
class WeightedTile:
    """A tile's signals and weights, and the sums over the samples that it is in charge of."""

    signals: Signals
    weights: np.ndarray  # (recording, target, row)
    numbering: Numbering
    first: int  # how far the first row is within its recording
    edges: np.ndarray  # (edge,) samples, with both ends of the tile in every recording
    sums: np.ndarray  # (edge, sum) from the recording's first edge
    jumps: np.ndarray  # (jump, 2) target and sample

    def rows_of(self, samples: np.ndarray) -> np.ndarray:
        """The first row of each sample."""
        return (self.numbering.within(samples) - self.first) * self.signals.n_trials

    def clipped(self, splits: np.ndarray) -> np.ndarray:
        """The (split, 3), with their starts and stops moved inside the tile's rows."""
        first = self.numbering.start_of(splits[:, :1]) + self.first
        return splits.clip(first, first + self.signals.n_rows // self.signals.n_trials)

    def sums_up_to(self, samples: np.ndarray, equations: Equations) -> np.ndarray:
        """The (sample, sum) from the tile's first edge."""
        blocks = self.edges.searchsorted(samples, "right") - 1
        rows = self.rows_of(np.column_stack([self.edges[blocks], samples]))
        owner = self.numbering.owner(samples)
        found = range_sums(self.signals, equations, self.weights, owner, rows)
        found += self.sums[blocks]
        return found


def block_edges(surprise: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut samples into blocks of about each recording's `length`, which start at peaks.

    The peaks are those of the (recording, sample) `surprise`. Such blocks move with the data, so
    they stay the same when a recording is cropped. And no step falls inside a block, where it would
    fit neither side. Returns the recording of each edge, and its sample.
    """
    n_recordings, n_samples = surprise.shape
    # A faint ripple gives flat stretches peaks too, and keeps rounding from deciding a tie.
    rippled = (surprise + 1e-3) * (1 + 1e-6 * np.sin(np.arange(n_samples)))
    is_edge = np.zeros((n_recordings, n_samples + 1), dtype=bool)
    is_edge[:, 0] = is_edge[:, -1] = True
    _mark_peaks(rippled, (length / 2).astype(np.int64), is_edge)
    return np.divmod(np.flatnonzero(is_edge), n_samples + 1)


@lean_kernel
def _mark_peaks(values: np.ndarray, radii: np.ndarray, is_peak: np.ndarray) -> None:
    """Mark the values that are the largest within the radius, and not close to an end."""
    n = values.shape[1]
    for recording in range(len(values)):
        own, radius = values[recording], radii[recording]
        for t in range(radius // 2 + 1, n - radius // 2):
            is_peak[recording, t] = True
            for away in range(1, radius + 1):
                if own[max(t - away, 0)] > own[t] or own[min(t + away, n - 1)] > own[t]:
                    is_peak[recording, t] = False
                    break
