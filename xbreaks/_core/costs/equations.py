"""The search's regressions, and their errors.

A *signal* is a series that may be regressed on, and a *target* is one that is predicted. A *term*
is a signal's mean over some consecutive lags: (signal, first lag, number of lags).

A term of no lags at all stands for the signal's *innovation*: what one AR(1), common to all, leaves
of it. Regressing each target on the innovations of those before it is the triangular form of a
vector autoregression, in which the equations' errors are independent and their deviances add up.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernel import inner_kernel, kernel

PRESENT, INNOVATION = (0, 1), (0, 0)  # as first lag and number of lags
ROWS_AT_ONCE = 512  # so that an equation's terms stay in the fastest cache


class Signals(NamedTuple):
    """Some samples of the level, trend, drivers and cycles, and then of the targets."""

    values: np.ndarray  # (signal, row)
    known: np.ndarray  # (target, row) which rows count for each target
    n_trials: int
    memory: float  # the coefficient of the common AR(1)

    @property
    def first_target(self) -> int:
        return len(self.values) - len(self.known)

    def cut(self, start: int, stop: int) -> Signals:
        """A copy of the rows from `start` to `stop`."""
        values, known = self.values[:, start:stop].copy(), self.known[:, start:stop].copy()
        return self._replace(values=values, known=known)


class Equations(NamedTuple):
    """Regressions laid end to end, sorted by target. The last term of each is its target."""

    terms: np.ndarray  # (term, 3)
    floor: np.ndarray  # (term,) the least variance that each can resolve
    first_term: np.ndarray  # (equation + 1,)
    first_sum: np.ndarray  # (equation + 1,) its sums are its rows, then its lower triangle
    target: np.ndarray  # (equation,)
    share: np.ndarray  # (equation,) of its target, where that has several
    weight: np.ndarray  # (equation,) of its deviance in a segment's cost: its share, or more
    largest: int  # number of terms

    @classmethod
    def of(
        cls, terms: np.ndarray, floor: np.ndarray, chosen: Sequence[Sequence], target: np.ndarray
    ) -> Equations:
        """From a dictionary of `terms`, and the indices of those `chosen` for each equation."""
        sizes = np.array([0, *map(len, chosen)])
        first_sum = np.cumsum(sizes * (sizes + 1) // 2 + (sizes > 0))
        flat, ones, largest = np.concatenate(chosen), np.ones(len(target)), int(sizes.max())
        return cls(terms[flat], floor[flat], sizes.cumsum(), first_sum, target, ones, ones, largest)

    @property
    def work(self) -> float:
        """Rough operations for the deviances of one range."""
        return float((self.n_parameters**3).sum() / 6 + 30 * len(self.target))

    @property
    def n_parameters(self) -> np.ndarray:
        """Each equation's coefficients and its variance."""
        return self.first_term[1:] - self.first_term[:-1]

    @property
    def n_per_segment(self) -> float:
        """The parameters of a segment. Each equation's count by its share."""
        return float(self.share @ self.n_parameters)

    @property
    def first_of_target(self) -> np.ndarray:
        """The (target,) number of each one's first equation."""
        return self.target.searchsorted(np.arange(self.target[-1] + 1))

    @property
    def least_variance(self) -> np.ndarray:
        """The floor of each equation's target."""
        return self.floor[self.first_term[1:] - 1]


@inner_kernel
def _fill_term(signals: Signals, term: np.ndarray, start: int, column: np.ndarray) -> None:
    """Write a term's values from row `start` on. The first row stands for earlier ones."""
    signal, first_lag, n_lags = signals.values[term[0]], term[1], term[2]
    step = signals.n_trials  # rows from one sample to the next
    column[:] = 0.0
    if n_lags == 0:
        _add_lagged(signal, 0, 1.0, start, column)
        _add_lagged(signal, step, -signals.memory, start, column)
    for lag in range(first_lag, first_lag + n_lags):
        _add_lagged(signal, lag * step, 1 / n_lags, start, column)


@inner_kernel
def _add_lagged(
    signal: np.ndarray, n_rows: int, weight: float, start: int, column: np.ndarray
) -> None:
    n_early = min(max(n_rows - start, 0), len(column))
    for t in range(n_early):
        column[t] += weight * signal[0]
    rest, lagged = column[n_early:], signal[start + n_early - n_rows :]
    for t in range(len(rest)):
        rest[t] += weight * lagged[t]


@kernel
def term_values(signals: Signals, terms: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The (term, row) values from row `start` to `stop`."""
    columns = np.empty((len(terms), stop - start))
    for i in range(len(terms)):
        _fill_term(signals, terms[i], start, columns[i])
    return columns


@kernel
def residuals(
    signals: Signals, equations: Equations, coefficients: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """The (equation, row) errors. `coefficients` has one for each term, and -1 for a target."""
    errors = np.zeros((len(equations.target), stop - start))
    for first in range(start, stop, ROWS_AT_ONCE):
        column = np.zeros(min(ROWS_AT_ONCE, stop - first))
        for equation in range(len(errors)):
            error = errors[equation, first - start :]
            for i in range(equations.first_term[equation], equations.first_term[equation + 1]):
                _fill_term(signals, equations.terms[i], first, column)
                weight = coefficients[i]
                for t in range(len(column)):
                    error[t] -= weight * column[t]
    return errors
