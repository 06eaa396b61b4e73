"""Samples, ranges of them as (range, 2) arrays of start and stop, and sharing out their fits."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

_TASK_WORK = 2_000_000  # rough operations that pay for scheduling a task


@dataclass(frozen=True)
class Numbering:
    """The samples of a stack, numbered on from one recording to the next.

    So one sorted array holds the breaks of them all. Each recording has one number more, for its
    end. The *owner* of a sample is its recording.
    """

    n_samples: int  # of each recording
    n_recordings: int = 1

    @property
    def starts(self) -> np.ndarray:
        return np.arange(self.n_recordings) * (self.n_samples + 1)

    @property
    def stops(self) -> np.ndarray:
        return self.starts + self.n_samples

    def number(self, owner: np.ndarray, within: np.ndarray) -> np.ndarray:
        """The number of the sample that is so far `within` its `owner`."""
        return owner * (self.n_samples + 1) + within

    def owner(self, samples: np.ndarray) -> np.ndarray:
        return samples // (self.n_samples + 1)

    def within(self, samples: np.ndarray) -> np.ndarray:
        """How far each sample is from the start of its recording."""
        return samples % (self.n_samples + 1)

    def start_of(self, samples: np.ndarray) -> np.ndarray:
        """The first sample of each one's recording."""
        return samples - self.within(samples)

    def count(self, samples: np.ndarray) -> np.ndarray:
        """How many of the `samples` each recording has."""
        return np.bincount(self.owner(samples), minlength=self.n_recordings)

    def inside(self, samples: np.ndarray, margin: int) -> np.ndarray:
        """The `samples` that are at least `margin` from both ends of their recording."""
        within = self.within(samples)
        return samples[(within >= margin) & (within <= self.n_samples - margin)]

    def apart(self, values: np.ndarray, samples: np.ndarray) -> list[np.ndarray]:
        """Each recording's part of `values`, which has an entry for each of sorted `samples`."""
        bounds = [0, *self.count(samples).cumsum().tolist()]
        return [values[low:high] for low, high in pairwise(bounds)]

    def edges_of(self, breaks: ArrayLike) -> np.ndarray:
        """The breaks with both ends of every recording."""
        return np.sort(np.concatenate([self.starts, np.asarray(breaks, np.int64), self.stops]))

    def segments_of(self, breaks: ArrayLike) -> np.ndarray:
        """The ranges between the breaks."""
        edges = self.edges_of(breaks)
        is_segment = self.owner(edges[:-1]) == self.owner(edges[1:])
        return np.column_stack([edges[:-1][is_segment], edges[1:][is_segment]])

    def segment_before(self, breaks: np.ndarray) -> np.ndarray:
        """The place among `segments_of` of the segment that each of the sorted `breaks` ends."""
        return np.arange(len(breaks)) + self.owner(breaks)

    def splits_of(self, breaks: np.ndarray, choice: np.ndarray | None = None) -> np.ndarray:
        """The (start, break, stop) of the two segments around each break.

        Where a recording has several rival sets of breaks, `choice` tells them apart.
        """
        start = self.start_of(breaks)
        splits = np.column_stack([start, breaks, start + self.n_samples])
        choice = start if choice is None else choice
        earlier = np.flatnonzero(choice[:-1] == choice[1:])
        splits[earlier, 2], splits[earlier + 1, 0] = breaks[earlier + 1], breaks[earlier]
        return splits


def distinct_breaks(breaks: np.ndarray, numbering: Numbering) -> np.ndarray:
    """Which sorted `breaks` have samples before them and start a segment that is not empty."""
    return (numbering.within(breaks) > 0) & (breaks < numbering.splits_of(breaks)[:, 2])


def parts_of(splits: np.ndarray) -> np.ndarray:
    """The ranges that splits compare: all the wholes, then the left parts, then the right."""
    return np.concatenate([splits[:, ::2], splits[:, :2], splits[:, 1:]])


def gain_of(costs: np.ndarray) -> np.ndarray:
    """What each split saves, from the costs of its `parts_of`."""
    whole, left, right = costs.reshape(3, len(costs) // 3, *costs.shape[1:])
    return whole - left - right


def in_tasks(
    items: np.ndarray, work_each: float, fewest: int = 1, most: int = 16
) -> list[np.ndarray]:
    """Cut `items` into runs that are each worth a task, whatever the number of workers."""
    n_tasks = min(max(int(len(items) * work_each / _TASK_WORK), fewest), most, len(items))
    return np.array_split(items, n_tasks) if n_tasks > 1 else [items]
