"""The regression of each channel on its lags, for any rows of a stack.

Its variables are a constant, the known drivers, every channel at lag 1, at lag 2 and so on, and
then every channel at the sample itself, as the targets.
"""

from typing import NamedTuple

import numpy as np

from ..kernel import kernel
from .series import Series

ROWS_AT_ONCE = 512  # so that their variables stay in the cache
_PANEL = 48  # variables, enough for BLAS to run at full speed


class Lagged(NamedTuple):
    """What the kernels need of a `Series`."""

    values: np.ndarray  # (recording, channel, row)
    exog: np.ndarray  # (recording, regressor, row)
    lags: int
    n_trials: int  # the rows from one sample to the next
    constant: float  # 1, or 0 for a model without intercept

    @classmethod
    def of(cls, series: Series, lags: int) -> Lagged:
        return cls(
            series.values, series.exog, lags, series.n_trials, float(series.scaling.centered)
        )

    @property
    def n_fixed(self) -> int:
        """The constant and the drivers."""
        return 1 + self.exog.shape[1]

    @property
    def n_variables(self) -> int:
        return self.n_fixed + self.values.shape[1] * (self.lags + 1)

    def products(self, counted: np.ndarray, owner: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """The (range, variable, variable) sums over the (recording, row) that are `counted`."""
        totals = np.zeros((len(ranges), self.n_variables, self.n_variables))
        _add_products(self, counted, owner, ranges, np.empty(ROWS_AT_ONCE, np.int64), totals)
        return totals


@kernel
def variables_at(lagged: Lagged, recording: int, rows: np.ndarray) -> np.ndarray:
    """The (variable, row) values in some sorted `rows` that have their lags."""
    values, exog = lagged.values[recording], lagged.exog[recording]
    n_fixed, n_channels = 1 + len(exog), len(values)
    variables = np.empty((n_fixed + n_channels * (lagged.lags + 1), len(rows)))
    for i in range(len(rows)):
        variables[0, i] = lagged.constant
    for variable in range(1, len(variables)):
        if variable < n_fixed:
            source, lag = exog[variable - 1], 0
        else:
            source = values[(variable - n_fixed) % n_channels]
            lag = (1 + (variable - n_fixed) // n_channels) % (lagged.lags + 1)
        shift, variable_row = lag * lagged.n_trials, variables[variable]
        if rows[-1] - rows[0] < len(rows):  # consecutive, which is faster to copy
            source = source[rows[0] - shift :]
            for i in range(len(rows)):
                variable_row[i] = source[i]
        else:
            for i in range(len(rows)):
                variable_row[i] = source[rows[i] - shift]
    return variables


@kernel
def _add_products(
    lagged: Lagged,
    counted: np.ndarray,
    owner: np.ndarray,
    ranges: np.ndarray,
    rows: np.ndarray,
    totals: np.ndarray,
) -> None:
    for i in range(len(ranges)):
        n_rows = 0
        for row in range(ranges[i, 0], ranges[i, 1]):
            rows[n_rows] = row
            n_rows += counted[owner[i], row]
            if n_rows == len(rows) or (n_rows and row == ranges[i, 1] - 1):
                variables = variables_at(lagged, owner[i], rows[:n_rows])
                n_rows = 0
                # The products are symmetric, so each panel of variables needs only those up to it.
                for low in range(0, len(variables), _PANEL):
                    high = min(low + _PANEL, len(variables))
                    products = np.dot(variables[low:high], variables[:high].T)
                    for one in range(low, high):
                        for other in range(one + 1):
                            totals[i, one, other] += products[one - low, other]
                            totals[i, other, one] = totals[i, one, other]
