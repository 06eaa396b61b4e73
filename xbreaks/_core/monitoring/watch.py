"""The monitor's cycle: learn a regime, watch it, raise an alarm, and learn the next.

Whatever happens, happens at a set count of samples, so the cuts between pieces play no part.
"""

from collections.abc import Callable
from copy import deepcopy

import numpy as np

from ..settings import Settings
from ..var.sizes import min_samples
from .baseline import Alarm, Baseline
from .cycle_filter import CycleFilter, fit_cycle_filter

_MIN_KEPT, MAX_KEPT = 2**12, 2**16  # samples, to learn from
_MIN_EFFECTIVE_SIZE = 256  # independent samples' worth of a new regime before it is watched
_REVIEW_INTERVAL = 128  # samples between two looks at whether to learn again
MAX_CALM_EVIDENCE = 0.5  # as a share of the threshold: more may be the start of a change


def shortest_history(settings: Settings) -> int:
    """The fewest samples to learn from: half of them must bear a fit."""
    return 4 * min_samples(1 if settings.lags == "auto" else settings.lags)


class Watch:
    """Learns from a (time, channel) `history`, and then watches the samples that follow it.

    The history begins at the index `first`.

    Attributes
    ----------
    n_seen : int
        The samples so far, the history and missing ones included.
    capacity : int
        How many of the latest samples are kept.
    """

    _cycles: CycleFilter | None = None  # as in a pickle of 0.2.0, which has no such attribute

    def __init__(
        self, history: np.ndarray, first: int, settings: Settings, run_length: float
    ) -> None:
        """Fill the ring buffer with the history's last samples, and learn the first baseline."""
        self._settings, self._run_length = settings, run_length
        self.n_seen = first
        values, index = self._observed(history)
        shortest = shortest_history(settings)
        self.capacity = max(int(np.clip(len(values), _MIN_KEPT, MAX_KEPT)), shortest)
        self._values = np.zeros((self.capacity, history.shape[1]))
        self._index = np.zeros(self.capacity, np.int64)
        self._baseline: Baseline | None = None
        self._inflation = np.ones(1)  # of the last regime that grew as long as the history
        self._due = 0  # the regime's length at the next review
        self._length = self._learnt = 0  # samples in the regime, and when it was last learnt
        values, index = values[-self.capacity :], index[-self.capacity :]
        self._cycles = fit_cycle_filter(values, index)
        self._keep(self._without_cycles(values, index), index)
        self._history = self._length
        if not self._live_channels().any():
            raise ValueError(
                "Every channel of the history is too gappy to learn from. One must have values in "
                "a quarter of the samples of each half. Resample the channels to common times."
            )
        self._review()

    @property
    def is_learning(self) -> bool:
        return self._baseline is None

    @property
    def is_departed(self) -> bool:
        return False

    def update(self, samples: np.ndarray) -> list[Alarm]:
        """Take in (time, channel) `samples`, and return the alarms that they raise."""
        values, index = self._observed(samples)
        values = self._without_cycles(values, index)
        alarms: list[Alarm] = []
        while len(values):
            until_review = self._due - self._length
            taken = self._take(values[:until_review], index[:until_review], alarms)
            if self._length == self._due:
                self._review()
            values, index = values[taken:], index[taken:]
        return alarms

    def checkpoint(self, n_samples: int) -> Callable[[], None]:
        """A function that undoes an update of `n_samples`, however far that has come."""
        # Of the kept samples, only those that it can overwrite are copied. An alarm starts at 0.
        new = np.arange(min(n_samples, self.capacity))
        places = np.union1d(new, (self._length + new) % self.capacity)
        values, index = self._values[places], self._index[places]
        state = deepcopy(vars(self), {id(array): array for array in self._large_arrays()})

        def undo() -> None:
            self.__dict__ = state
            self._values[places], self._index[places] = values, index

        return undo

    def _large_arrays(self) -> list[np.ndarray]:
        return [self._values, self._index]

    def _take(self, values: np.ndarray, index: np.ndarray, alarms: list[Alarm]) -> int:
        """Take in samples up to the first alarm, add that to `alarms`, and return how many."""
        baseline = self._baseline
        calm = baseline.advance(*baseline.whiten(values, index), index) if baseline else len(values)
        self._keep(values[: calm + 1], index[: calm + 1])
        if baseline is None or calm == len(values):
            return len(values)
        alarms.append(self._alarm(baseline))
        self._baseline, self._length, self._due = None, 0, self._learning_length()
        return calm + 1

    def _alarm(self, baseline: Baseline) -> Alarm:
        """The one that the latest sample has raised."""
        places = self._latest(self.capacity)
        places = places[self._index[places] >= self._index[places[-1]] - self.capacity]
        return baseline.alarm(self._values[places], self._index[places])

    def _without_cycles(self, values: np.ndarray, index: np.ndarray) -> np.ndarray:
        return values if self._cycles is None else self._cycles(values, index)

    def _learning_length(self) -> int:
        """The samples of a new regime that are gathered before it is watched."""
        wanted = _MIN_EFFECTIVE_SIZE * self._inflation.mean()
        return min(round(max(wanted, 2 * shortest_history(self._settings))), self._history)

    def _observed(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The samples that have a value, and their indices."""
        rows = np.flatnonzero(~np.isnan(samples).all(axis=1))
        index = self.n_seen + rows
        self.n_seen += len(samples)
        return np.ascontiguousarray(samples[rows]), index

    def _keep(self, values: np.ndarray, index: np.ndarray) -> None:
        """Append (sample, channel) `values` and their positions to the ring buffer."""
        places = (self._length + np.arange(len(values))) % self.capacity
        self._values[places], self._index[places] = values, index
        self._length += len(values)

    def _review(self) -> None:
        """Learn the regime, and again when it has doubled or its channels come or go."""
        self._due = self._next_review()
        earlier, watched = self._baseline, self._live_channels()
        if earlier is not None and (watched == earlier.watched).all():
            if self._learnt >= self.capacity or self._length < 2 * self._learnt:
                return
            # Rising evidence may be of a change, which must not be learnt as normal.
            is_rising = earlier.cusums.evidence().max() > MAX_CALM_EVIDENCE
            if is_rising and self._length < 3 * self._learnt:
                return
        places = self._latest(self.capacity)
        # A young regime is too short to show slow swings, so it keeps the allowance for them.
        is_young = self._length < self._history
        self._baseline = Baseline(
            self._values[places], self._index[places], watched, self._settings, self._run_length,
            self._inflation if is_young else None,
        )  # fmt: skip
        if earlier is not None:
            self._baseline.cusums.take_over(earlier.cusums)
        self._learnt = self._length
        if not is_young:
            self._inflation = self._baseline.inflation

    def _next_review(self) -> int:
        return self._length + min(_REVIEW_INTERVAL, self._history)

    def _latest(self, count: int) -> np.ndarray:
        """The places in the ring buffer of the regime's last `count` samples, oldest first."""
        return np.arange(max(self._length - count, 0), self._length) % self.capacity

    def _live_channels(self) -> np.ndarray:
        """Those that have had a value of late, and enough in each half of the kept samples."""
        live = ~np.isnan(self._values[self._latest(_REVIEW_INTERVAL)]).all(axis=0)
        if self._baseline is not None and (live == self._baseline.watched).all():
            return live
        known = ~np.isnan(self._values[self._latest(self.capacity)])
        shares = [half.mean(axis=0) for half in np.array_split(known, 2)]
        return live & (np.minimum(*shares) >= 0.25)
