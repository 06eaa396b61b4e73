"""Channels that wander are watched in their differences.

A fit takes a random walk for a process that returns to its mean, and is then surprised that it
does not.
"""

import numpy as np

from ..kernel import kernel

# The Dickey-Fuller statistic n (1 - autocorrelation) is rarely above 20 for a random walk. That is
# asked of each half of the samples, which doubles the bound for the whole.
_MAX_DICKEY_FULLER = 40
_MIN_AUTOCORRELATION = 0.8  # at lag 1, since with few samples any channel has so small a statistic


class Differencer:
    """Learns which channels of (sample, channel) `values` have a unit root, and their largest step.

    The autocorrelation rho at lag 1 is estimated as 1 less half of von Neumann's ratio, which is
    the mean squared step over the variance.
    """

    def __init__(self, values: np.ndarray, index: np.ndarray) -> None:
        self._reach = np.zeros(values.shape[1])  # zero for a channel that is left as it is
        for channel, column in enumerate(values.T):
            steps = np.diff(column)[np.diff(index) == 1]
            steps = np.abs(steps[steps == steps])
            known = column[column == column]
            if not steps.any():
                continue
            unit = steps.max()
            rho = 1 - np.mean((steps / unit) ** 2) / (2 * np.var((known - known[0]) / unit))
            if rho > max(_MIN_AUTOCORRELATION, 1 - _MAX_DICKEY_FULLER / len(known)):
                self._reach[channel] = unit
        self.restart()

    def restart(self) -> None:
        """Forget the samples seen."""
        self._level, self._last = np.full(len(self._reach), np.nan), -1

    def __call__(self, values: np.ndarray, index: np.ndarray) -> np.ndarray:
        """The next samples, with differences in the channels that wander."""
        values = values.copy()
        _difference(values, index, self._last, self._reach, self._level)
        self._last = int(index[-1])
        return values


@kernel
def _difference(
    values: np.ndarray, index: np.ndarray, last: int, reach: np.ndarray, level: np.ndarray
) -> None:
    """Difference (sample, channel) `values` in place, in the channels whose `reach` is not zero.

    `level` (channel,) is what the sample after `last` is compared with, and is overwritten. A
    sample after a gap becomes NaN.
    """
    for t in range(len(values)):
        for i in range(len(reach)):
            if reach[i] > 0:
                value = values[t, i]
                step = value - level[i] if index[t] == last + 1 else np.nan
                # The level follows no faster than it ever moved. So a leap that stays shows for
                # many samples, where a plain difference would make one outlier of it.
                is_leap = abs(step) > reach[i]
                level[i] = level[i] + np.sign(step) * reach[i] if is_leap else value
                values[t, i] = step
        last = index[t]
