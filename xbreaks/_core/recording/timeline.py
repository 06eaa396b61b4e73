"""From the samples of a stack to positions in the input, and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..alike import common
from ..ranges import Numbering

_APART = 2**40  # positions, times a recording's number, which keeps the runs of a stack in order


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
        numbering = Numbering(int(common(np.bincount(owner, length))), int(owner[-1]) + 1)
        return cls(numbering, length.cumsum() - length + owner, start, length)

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
