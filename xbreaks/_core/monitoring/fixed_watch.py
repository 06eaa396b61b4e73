"""``relearn=False``: the history stays the baseline, and each departure from it is one alarm."""

from copy import deepcopy

import numpy as np

from ..settings import Settings
from .baseline import Alarm, Baseline
from .departure import Departure
from .watch import MAX_CALM_EVIDENCE, Watch

_STRIDE = 16  # samples taken at once during a departure, since those after a crossing are redone


class FixedWatch(Watch):
    """A `Watch` that never learns from the samples after the history."""

    def __init__(
        self, history: np.ndarray, first: int, settings: Settings, run_length: float
    ) -> None:
        self._departure: Departure | None = None
        self._crossed_at = -1  # the index of the latest crossing
        super().__init__(history, first, settings, run_length)

    @property
    def is_departed(self) -> bool:
        return self._departure is not None

    def _large_arrays(self) -> list[np.ndarray]:
        return [*super()._large_arrays(), *self._samples]

    def _take(self, values: np.ndarray, index: np.ndarray, alarms: list[Alarm]) -> int:
        """Take in all the (sample, channel) `values`, add to `alarms`, and return how many."""
        assert self._baseline is not None
        baseline = self._baseline
        innovations, predictions = baseline.whiten(values, index)
        first = 0
        while first < len(values):
            rows = slice(first, first + self._next_stride(len(values)))
            calm = baseline.advance(innovations[rows], predictions[rows], index[rows])
            stop = min(first + calm + 1, rows.stop, len(values))
            self._keep(values[first:stop], index[first:stop])
            if first + calm < stop:
                baseline = self._baseline = self._after_crossing(baseline, alarms)
            elif self._is_back_to_normal(baseline):
                baseline = self._baseline = self._back_to_normal(baseline)
            first = stop
        return len(values)

    def _next_stride(self, max_stride: int) -> int:
        """Up to the next sample at which the departure can end."""
        if self._departure is None:
            return max_stride
        return (self._departure.earliest_end - self._length - 1) % _STRIDE + 1

    def _after_crossing(self, baseline: Baseline, alarms: list[Alarm]) -> Baseline:
        """Add any alarm, and start the evidence anew, but for channels that have not crossed."""
        own, now = baseline.own_scores, self._length
        self._crossed_at = int(self._index[self._latest(1)].item())
        evidence = baseline.cusums.evidence()[:, own].max(axis=0)
        if self._departure is None:
            alarms.append(self._alarm(baseline))
            self._departure = Departure(self._time_of(alarms[-1].onset), now, len(own))
        else:
            self._departure.count_crossing(now)
        for place in np.flatnonzero(evidence >= 1).tolist():
            climbing_since = self._time_of(baseline.cusums.onset(slice(own[place], own[place] + 1)))
            onset = self._departure.new_onset(place, climbing_since, now)
            if onset is not None:
                since = self._index[self._latest(min(now - onset, self.capacity))]
                first = max(since[0], since[-1] - self.capacity)  # as far as times are kept
                channel = place % len(baseline.watched)
                alarms.append(Alarm(int(since[-1]), int(first), float(evidence[place]), channel))
        return baseline.restarted(self._fresh, own[evidence < 1])

    def _back_to_normal(self, baseline: Baseline) -> Baseline:
        """Forget what the departure has added to the evidence and to the scores' means."""
        self._departure = None
        anew = baseline.restarted(self._fresh, np.empty(0, np.int64))
        anew.cusums.take_over(baseline.cusums)
        anew.cusums.forget_up_to(self._crossed_at)
        return anew

    def _time_of(self, index: int) -> int:
        """The number of samples with a value that came before this `index`."""
        kept = self._index[: self._length]  # in any order
        return self._length - int(np.count_nonzero(kept >= index))

    def _is_back_to_normal(self, baseline: Baseline) -> bool:
        if self._departure is None:
            return False
        overdue = self._length - self._departure.earliest_end
        is_due = overdue >= 0 and overdue % _STRIDE == 0
        return is_due and baseline.cusums.strongest_since(self._crossed_at) <= MAX_CALM_EVIDENCE

    def _review(self) -> None:
        """Learn the history, and again whenever channels come or go."""
        self._due = self._next_review()
        earlier, watched = self._baseline, self._live_channels()
        if earlier is None:
            places = self._latest(self.capacity)
            self._samples, self._watchable = (self._values[places], self._index[places]), watched
        watched = watched & self._watchable
        if earlier is not None and (watched == earlier.watched).all():
            return
        self._fresh = Baseline(*self._samples, watched, self._settings, self._run_length, None)
        self._baseline = deepcopy(self._fresh)
        if earlier is not None:
            self._baseline.cusums.take_over(earlier.cusums)
