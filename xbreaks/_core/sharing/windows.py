"""Candidates for a study: the peaks of the gain in moving windows of every width.

Merging blocks would read every recording after each merge. These windows are known beforehand, so
one pass gives them all.
"""

import math

import numpy as np

from ..ranges import gain_of, parts_of
from ..solvers.search import Cost

# The grid that the windows lie on has so many cells, times the root of the length, up to a limit.
_CELLS_PER_ROOT, _MOST_CELLS = 4, 2048
_PER_WIDTH = 4  # places within half a window's width


def cell_length(n_samples: int) -> float:
    """The samples between two points of the grid."""
    return max(math.sqrt(n_samples) / _CELLS_PER_ROOT, n_samples / _MOST_CELLS, 2)


def window_peaks(cost: Cost, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples at which a window's gain peaks, and that gain, from the highest down."""
    n_cells = math.ceil(n_samples / cell_length(n_samples))
    grid = np.arange(n_cells + 1) * n_samples // n_cells
    scales = []
    for half_width in (2 << power for power in range(math.ceil(math.log2(n_cells)))):
        # The widest windows are cut off by the recording's ends, and need as many places.
        stride = max(min(half_width, n_cells // 8) // _PER_WIDTH, 1)
        middles = np.arange(stride, n_cells, stride)
        windows = middles[:, None] + half_width * np.arange(-1, 2)
        scales.append(grid[windows.clip(0, n_cells)])
    splits = np.vstack(scales)
    gains = gain_of(cost(parts_of(splits)))

    is_peak = []
    for own in np.split(gains, np.cumsum([len(scale) for scale in scales])[:-1]):
        beside = np.pad(own, 1, constant_values=-np.inf)
        is_peak.append((own > beside[:-2]) & (own >= beside[2:]))
    peaks = np.flatnonzero(np.concatenate(is_peak))
    peaks = peaks[np.argsort(-gains[peaks], kind="stable")]
    # A sample that peaks at several widths counts once, at its best.
    peaks = peaks[np.sort(np.unique(splits[peaks, 1], return_index=True)[1])]
    return splits[peaks, 1], gains[peaks]
