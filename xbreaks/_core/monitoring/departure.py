"""Following a departure from a fixed baseline: when it is over, and when another begins within it.

After an alarm the evidence starts from nothing, and gathers in silence. While the departure lasts,
it crosses the threshold again and again, at a pace that the departure's size sets. So crossings
that fail to come show that the data are normal. All times here count the samples that have a value.
"""

import numpy as np

_MIN_MISSED_CROSSINGS = 3  # at the departure's pace, for a stretch to count as normal
_MIN_CALM = 20  # samples in such a stretch


class Departure:
    """The threshold crossings of a departure that began at `onset`, and raised its alarm `now`."""

    def __init__(self, onset: int, now: int, n_scores: int) -> None:
        self._onset, self._latest, self._n_crossings = onset, now, 1
        self._last_change = onset  # that of the latest alarm
        # For each score of a single channel: its latest crossing, when the climb to that began,
        # and the crossing before.
        self._crossed, self._climbing_since, self._calm_since = np.full((3, n_scores), onset)

    @property
    def earliest_end(self) -> int:
        """The time at which it is over, unless the threshold is crossed before."""
        pace = (self._latest - self._onset) / self._n_crossings
        return self._latest + _min_normal_stretch(pace)

    def count_crossing(self, now: int) -> None:
        self._latest, self._n_crossings = now, self._n_crossings + 1

    def new_onset(self, score: int, climbing_since: int, now: int) -> int | None:
        """Note that a channel's `score` has crossed. Returns the onset, if that is a new change.

        It is one if the score has crossed twice, after a stretch that is long for that pace. What
        spills over from the earlier change has had no such stretch.
        """
        onset, calm_since = int(self._climbing_since[score]), int(self._calm_since[score])
        self._calm_since[score] = self._crossed[score]
        self._crossed[score], self._climbing_since[score] = now, climbing_since
        if onset - max(calm_since, self._last_change) < _min_normal_stretch((now - onset) / 2):
            return None
        self._last_change = now
        return onset


def _min_normal_stretch(pace: float) -> int:
    """The samples with no crossing that show normal data, if one came every `pace` samples."""
    return max(round(_MIN_MISSED_CROSSINGS * pace), _MIN_CALM)
