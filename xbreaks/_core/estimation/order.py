"""The number of lags, chosen inside the segments so that a break is not taken for memory."""

import numpy as np

from ..alike import common
from ..arrays import rank_within
from ..limits import fewest_samples, most_lags
from ..recording.moments import segment_moments
from ..recording.stack import Stack
from ..settings import Settings
from ..solvers.sparse_fits import sparse_deviances
from ..solvers.stepwise import link_threshold

_MOST_SEGMENTS, _MOST_ROWS = 32, 2**16  # more would not change the choice


def longest_order(stack: Stack, settings: Settings) -> int:
    """The most lags that the recordings' size and their gaps leave room for."""
    most = min(
        most_lags(stack.n_positions, len(stack.scaling.channel_used), settings),
        most_lags(stack.n_samples, stack.n_channels, settings),
    )
    while most > 1:
        needed = max(stack.n_samples / 2, fewest_samples(most))
        if common(stack.timeline.n_with_history(most) >= needed):
            break
        most -= 1
    return most


def best_orders(stack: Stack, segments: np.ndarray, most: int) -> np.ndarray:
    """Each recording's order of up to `most` with the least criterion on the (segment, 2) ranges.

    Every order is fitted to the same rows, and pays the same for a link. One more lag must gain
    what its links could not have gained by chance.
    """
    numbering, n_channels = stack.numbering, stack.n_channels
    owner, counts = numbering.owner(segments[:, 0]), numbering.count(segments[:, 0])
    segments = segments[rank_within(owner) % (1 + counts[owner] // _MOST_SEGMENTS) == 0]
    owner, counts = numbering.owner(segments[:, 0]), numbering.count(segments[:, 0])
    if stack.n_samples > _MOST_ROWS:
        segments[:, 1] = np.minimum(segments[:, 1], segments[:, 0] + _MOST_ROWS // counts[owner])

    threshold = link_threshold(1 + n_channels * most)
    n_false = counts * n_channels**2 * np.exp(-threshold / 2)  # links expected at each lag
    per_lag = 2 * (n_false + 3 * np.sqrt(n_false)) + np.log(stack.n_samples)
    costs, moments = np.outer(per_lag, np.arange(most)), segment_moments(stack, segments, most)
    deviances = sparse_deviances(moments, stack.scaling.floor[owner], range(1, most + 1), threshold)
    np.add.at(costs, owner, deviances.sum(axis=2))
    return 1 + costs.argmin(axis=1)
