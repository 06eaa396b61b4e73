"""How the core counts samples, and how it gets from them to positions in the input and back.

A *sample* is a time at which some channel was observed, and a *position* is an index of the input.
A *range* is a start and a stop, and a *split* is a start, a break and a stop.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_TASK_WORK = 2_000_000  # rough operations that pay for scheduling a task
_APART = 2**40  # positions, times a recording's number, which keeps the runs of a stack in order


@dataclass(frozen=True)
class Numbering:
    """The samples of a stack, numbered on from one recording to the next.

    So one sorted array holds the breaks of them all. Each recording has one number more, for its
    end. The *owner* of a sample is its recording.
    """

    n_samples: int  # of the longest recording
    n_recordings: int = 1
    shortfall: np.ndarray | int = 0  # the samples that each recording has less than that

    @property
    def starts(self) -> np.ndarray:
        return np.arange(self.n_recordings) * (self.n_samples + 1)

    @property
    def stops(self) -> np.ndarray:
        return self.starts + (self.n_samples - self.shortfall)

    @property
    def lengths(self) -> np.ndarray:
        return self.stops - self.starts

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
        owner, within = np.divmod(samples, self.n_samples + 1)
        return samples[(within >= margin) & (within <= self.lengths[owner] - margin)]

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
        splits = np.column_stack([start, breaks, self.stops[self.owner(breaks)]])
        choice = start if choice is None else choice
        earlier = np.flatnonzero(choice[:-1] == choice[1:])
        splits[earlier, 2], splits[earlier + 1, 0] = breaks[earlier + 1], breaks[earlier]
        return splits


class Margins(NamedTuple):
    """The samples around each break that stage three leaves out."""

    widths: np.ndarray  # (break, 2) before and after
    radius: np.ndarray  # (recording,) the width that the result reports
    min_share: float = 1 / 3  # of a segment that must be left

    def trimmed(self, numbering: Numbering, breaks: np.ndarray, min_samples: int) -> np.ndarray:
        """The (segment, 2) ranges that are left. Margins give way to leave `min_samples` too."""
        segments = numbering.segments_of(breaks)
        before = numbering.segment_before(breaks)
        cuts = np.zeros_like(segments)
        cuts[before, 1], cuts[before + 1, 0] = self.widths.T
        length = segments[:, 1] - segments[:, 0]
        kept = np.maximum((length * self.min_share + 1e-9).astype(np.int64), min_samples)
        spare = np.maximum(length - kept, 0)
        wanted = np.maximum(cuts.sum(axis=1), 1)
        cuts = cuts * np.minimum(spare, wanted)[:, None] // wanted[:, None]
        return segments + cuts * [1, -1]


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


class Timeline(NamedTuple):
    """The runs of samples between holes."""

    numbering: Numbering
    first: np.ndarray  # (run,) its first sample
    start: np.ndarray  # (run,) the position of that sample, plus `_APART` for each recording before
    length: np.ndarray  # (run,)

    @classmethod
    def of(cls, runs: np.ndarray) -> Timeline:
        """From (run, 3): a recording, and the positions at which a run of it starts and stops.

        Runs may touch or overlap.
        """
        keys = runs[:, 1:] + _APART * runs[:, :1]
        start, stop = keys[keys[:, 0].argsort()].T
        stop = np.maximum.accumulate(stop)
        after_hole = np.concatenate([[True], start[1:] > stop[:-1], [True]])
        start, stop = start[after_hole[:-1]], stop[after_hole[1:]]
        owner, length = start // _APART, stop - start
        lengths = np.bincount(owner, length).astype(np.int64)
        numbering = Numbering(int(lengths.max()), len(lengths), lengths.max() - lengths)
        within = length.cumsum() - length - (lengths.cumsum() - lengths)[owner]
        return cls(numbering, numbering.number(owner, within), start, length)

    @property
    def runs(self) -> np.ndarray:
        """As `of` takes them."""
        owner, start = np.divmod(self.start, _APART)
        return np.column_stack([owner, start, start + self.length])

    def position(self, samples: np.ndarray) -> np.ndarray:
        """The position of each sample. A recording's end gives that after its last sample."""
        run = self.first.searchsorted(samples, "right") - 1
        return self.start[run] % _APART + samples - self.first[run]

    def sample_at(self, positions: np.ndarray, owner: np.ndarray | int = 0) -> np.ndarray:
        """The first sample at or after each position in the recording `owner`."""
        keys = positions + _APART * np.asarray(owner)
        first_run = self.start.searchsorted(keys - positions)
        run = np.maximum(self.start.searchsorted(keys, "right") - 1, first_run)
        return self.first[run] + np.minimum(np.maximum(keys - self.start[run], 0), self.length[run])

    def samples_of(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """`sample_at` for an array of each recording, laid end to end."""
        joined = np.concatenate(positions)
        owner = np.arange(len(positions)).repeat([len(own) for own in positions])
        return self.sample_at(joined.T, owner).T

    def interval_positions(self, intervals: np.ndarray) -> np.ndarray:
        """For the (break, 2) ends of intervals. A break after a hole could be anywhere in it."""
        lower, upper = intervals.T
        return np.column_stack([self.position(lower - 1) + 1, self.position(upper)])

    def n_with_history(self, lags: int) -> np.ndarray:
        """How many samples of each recording follow `lags` others with no hole between."""
        counts = np.bincount(self.start // _APART, np.maximum(self.length - lags, 0))
        return counts.astype(np.int64)
