"""A recording (time, channel) of any length, reduced to what a figure can show.

Each chunk is read once and reduced alone, so the recording is never gathered.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import dask
import numpy as np

_SLAB = 2**20  # values of an array in memory that are worked on at once


def bin_starts(count: int, most: float) -> np.ndarray:
    """The first positions of at most `most` bins of equal size."""
    return np.arange(0, count, math.ceil(count / max(most, 1)))


def extremes(values: Any, starts: np.ndarray) -> np.ndarray:
    """The least and greatest finite value of each bin, as (bin, 2, channel); else NaN."""
    found = _no_extremes(len(starts), values.shape[1])
    for channels, part in _each_block(_block_extremes, values, starts):
        _widen(found[..., channels], *part)
    return found


def extreme_z_scores(values: Any, starts: np.ndarray) -> np.ndarray:
    """The `extremes`, in deviations from each channel's mean. A constant channel is zero."""
    found = _no_extremes(len(starts), values.shape[1])
    moments = np.zeros((3, values.shape[1]))
    for channels, (part, more) in _each_block(_block_extremes_and_moments, values, starts):
        _widen(found[..., channels], *part)
        _pool(moments[:, channels], more)
    count, mean, scatter = moments
    varies = np.fmax.reduce(found[:, 1]) > np.fmin.reduce(found[:, 0])
    return (found - mean) / np.where(varies, np.sqrt(scatter / np.maximum(count, 1)), np.inf)


def _each_block(reduce: Callable, values: Any, starts: np.ndarray) -> Iterator[tuple[slice, Any]]:
    """The channels of each block, and ``reduce(block, its first position, starts)``."""
    if not dask.is_dask_collection(values):
        step = max(1, _SLAB // values.shape[1])
        for first in range(0, len(values), step):
            yield slice(None), reduce(values[first : first + step], first, starts)
        return
    times, channels = (np.cumsum([0, *sizes]) for sizes in values.chunks)
    shared_starts = dask.delayed(starts)
    columns, tasks = [], []
    for (row, column), block in np.ndenumerate(values.to_delayed()):
        if times[row] < times[row + 1]:
            columns.append(slice(channels[column], channels[column + 1]))
            tasks.append(dask.delayed(reduce)(block, times[row], shared_starts))
    yield from zip(columns, dask.compute(*tasks), strict=True)


def _no_extremes(n_bins: int, n_channels: int) -> np.ndarray:
    return np.full((n_bins, 2, n_channels), np.nan)


def _block_extremes(block: np.ndarray, first: int, starts: np.ndarray) -> tuple[int, np.ndarray]:
    """The first bin that the block reaches into, and its extremes in each of those it does."""
    begin, end = np.searchsorted(starts, [first, first + len(block) - 1], side="right")
    if np.isinf(block).any():
        block = np.where(np.isinf(block), np.nan, block)
    bins = np.split(block, starts[begin:end] - first)
    found = [(np.fmin.reduce(one), np.fmax.reduce(one)) for one in bins]
    return begin - 1, np.array(found, dtype=float)


def _block_extremes_and_moments(block: np.ndarray, first: int, starts: np.ndarray) -> tuple:
    finite = np.isfinite(block)
    count = finite.sum(axis=0)
    mean = block.sum(axis=0, where=finite, dtype=float) / np.maximum(count, 1)
    centred = np.subtract(block, mean, out=np.zeros(block.shape), where=finite)
    scatter = np.einsum("tc,tc->c", centred, centred)
    return _block_extremes(block, first, starts), np.array([count, mean, scatter])


def _widen(found: np.ndarray, first_bin: int, part: np.ndarray) -> None:
    reached = found[first_bin : first_bin + len(part)]
    np.fmin(reached[:, 0], part[:, 0], out=reached[:, 0])
    np.fmax(reached[:, 1], part[:, 1], out=reached[:, 1])


def _pool(moments: np.ndarray, more: np.ndarray) -> None:
    """Add to (count, mean, scatter) by differences of means, which large offsets do not spoil."""
    count, mean, scatter = moments
    share, shift = more[0] / np.maximum(count + more[0], 1), more[1] - mean
    scatter += more[2] + shift**2 * count * share
    mean += shift * share
    count += more[0]
