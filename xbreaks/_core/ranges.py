"""Ranges of samples, as (range, 2) arrays of start and stop, and how to share out their fits."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

_TASK_WORK = 2_000_000  # rough operations that pay for scheduling a task


def edges_of(breaks: ArrayLike, n_samples: int) -> np.ndarray:
    """The breaks with both ends of the series."""
    return np.concatenate([[0], np.asarray(breaks, dtype=np.int64), [n_samples]])


def segments_of(breaks: ArrayLike, n_samples: int) -> np.ndarray:
    """The ranges between the breaks."""
    edges = edges_of(breaks, n_samples)
    return np.column_stack([edges[:-1], edges[1:]])


def splits_of(breaks: ArrayLike, n_samples: int) -> np.ndarray:
    """The (start, break, stop) of the two segments around each break."""
    edges = edges_of(breaks, n_samples)
    return np.column_stack([edges[:-2], edges[1:-1], edges[2:]])


def distinct_breaks(breaks: np.ndarray, n_samples: int) -> np.ndarray:
    """Which sorted `breaks` have samples before them and start a segment that is not empty."""
    return (breaks > 0) & (breaks < np.append(breaks[1:], n_samples))


def parts_of(splits: np.ndarray) -> np.ndarray:
    """The ranges that splits compare: all the wholes, then the left parts, then the right."""
    return np.concatenate([splits[:, [0, 2]], splits[:, [0, 1]], splits[:, [1, 2]]])


def gain_of(costs: np.ndarray) -> np.ndarray:
    """What each split saves, from the costs of its `parts_of`."""
    whole, left, right = costs.reshape(3, len(costs) // 3, *costs.shape[1:])
    return whole - left - right


def distinct(keys: np.ndarray) -> np.ndarray:
    """`np.unique` by sorting, which on many integers is far faster than its hashing."""
    keys = np.sort(keys)
    return np.concatenate([keys[:1], keys[1:][keys[1:] > keys[:-1]]])


def in_tasks(
    items: np.ndarray, work_each: float, fewest: int = 1, most: int = 16
) -> list[np.ndarray]:
    """Cut `items` into runs that are each worth a task, whatever the number of workers."""
    n_tasks = min(max(int(len(items) * work_each / _TASK_WORK), fewest), most)
    return np.array_split(items, n_tasks) if (n_tasks := min(n_tasks, len(items))) > 1 else [items]
