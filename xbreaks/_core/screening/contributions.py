"""Which channels a break is owed to."""

import numpy as np

from ..arrays import distinct_rows, portions
from ..recording.moments import Moments, combined, segment_moments
from ..recording.stack import Stack
from ..solvers.sparse_fits import sparse_deviances
from ..solvers.stepwise import link_threshold

_ENOUGH = 0.2  # of a break's gain: this much, gained by channels alone, speaks for all of it
_REACH = 2048  # samples on each side of a break that are looked at


def channel_gains(stack: Stack, breaks: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Share out the total of the search's (break, channel) `gains` anew.

    The search credits a change that channels share to the first of them, or to a factor. So each
    channel gets what it gains alone, with one lag. `gains` come in only where that is too little.
    """
    if stack.n_channels == 1 or not len(breaks):
        return gains
    splits, threshold = stack.numbering.splits_of(breaks), link_threshold(1 + stack.n_channels)
    near = np.clip(splits, breaks[:, None] - _REACH, breaks[:, None] + _REACH)
    sides, where = distinct_rows(np.vstack([near[:, :2], near[:, 1:]]))
    moments, (left, right) = segment_moments(stack, sides, 1), where.reshape(2, -1)

    def deviances(some: list[Moments], samples: np.ndarray) -> np.ndarray:
        floor = stack.scaling.floor[stack.numbering.owner(samples)]
        return sparse_deviances(some, floor, [1], threshold)[:, 0]

    apart, as_one = deviances(moments, sides[:, 0]), np.empty(gains.shape)
    for part in portions(len(breaks), moments[0].total.nbytes):
        pairs = zip(left[part].tolist(), right[part].tolist(), strict=True)
        wholes = [combined([moments[one], moments[other]]) for one, other in pairs]
        as_one[part] = deviances(wholes, breaks[part])
    # A gain grows with the harmonic mean of the two lengths.
    growth = (1 / np.diff(near)).sum(axis=1) / (1 / np.diff(splits)).sum(axis=1)
    alone = np.maximum(as_one - apart[left] - apart[right], 0) * growth[:, None]
    total, positive = gains.sum(axis=1, keepdims=True), np.maximum(gains, 1e-100)
    rest = np.maximum(_ENOUGH * total - alone.sum(axis=1, keepdims=True), 1e-100)
    shares = alone + rest * (positive / positive.sum(axis=1, keepdims=True))
    return total * (shares / shares.sum(axis=1, keepdims=True))
