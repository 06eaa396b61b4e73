"""The search's regressions, and their errors.

A *signal* is a series that may be regressed on, and a *target* is one that is predicted. A *term*
is a signal's mean over some consecutive lags: (signal, first lag, number of lags).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernel import inner_kernel, kernel

ROWS_AT_ONCE = 512  # so that an equation's terms stay in the fastest cache


class Signals(NamedTuple):
    """Some samples of the level, trend, drivers and cycles, the targets, and derived signals."""

    values: np.ndarray  # (signal, row)
    known: np.ndarray  # (target, row) which rows count for each target
    n_trials: int
    first_target: int

    @property
    def targets(self) -> np.ndarray:
        return self.values[self.first_target :][: len(self.known)]


class Equations(NamedTuple):
    """Regressions laid end to end, sorted by target. The last term of each is its target."""

    terms: np.ndarray  # (term, 3)
    floor: np.ndarray  # (term,) the least variance that each can resolve
    first_term: np.ndarray  # (equation + 1,)
    first_sum: np.ndarray  # (equation + 1,) its sums are its rows, then its lower triangle
    target: np.ndarray  # (equation,)
    weight: np.ndarray  # (equation,) of its deviance in a segment's cost
    largest: int  # number of terms

    @classmethod
    def of(
        cls, terms: np.ndarray, floor: np.ndarray, chosen: Sequence[Sequence], target: np.ndarray
    ) -> Equations:
        """From a dictionary of `terms`, and the indices of those `chosen` for each equation."""
        sizes = np.array([0, *map(len, chosen)])
        first_sum = np.cumsum(sizes * (sizes + 1) // 2 + (sizes > 0))
        flat, weight, largest = np.concatenate(chosen), np.ones(len(target)), int(sizes.max())
        return cls(terms[flat], floor[flat], sizes.cumsum(), first_sum, target, weight, largest)

    @property
    def work(self) -> float:
        """Rough operations for the deviances of one range."""
        return float((self.n_parameters**3).sum() / 6 + 30 * len(self.target))

    @property
    def n_parameters(self) -> np.ndarray:
        """Each equation's coefficients and its variance."""
        return self.first_term[1:] - self.first_term[:-1]

    @property
    def least_variance(self) -> np.ndarray:
        """The floor of each equation's target."""
        return self.floor[self.first_term[1:] - 1]


@inner_kernel
def _fill_term(
    signal: np.ndarray, n_trials: int, first_lag: int, n_lags: int, start: int, column: np.ndarray
) -> None:
    """Write a term's values from row `start` on. The first row stands for earlier ones."""
    early = min(max((first_lag + n_lags - 1) * n_trials - start, 0), len(column))
    for t in range(early):
        column[t] = 0.0
        for lag in range(first_lag, first_lag + n_lags):
            column[t] += signal[max(start + t - lag * n_trials, 0)] / n_lags
    # Four lags at a time. There are 1, 2 or a multiple of 4, so any that repeat do so evenly.
    rest, share = column[early:], 1 / max(n_lags, 4)
    latest = start + early - first_lag * n_trials
    for lag in range(0, n_lags if len(rest) else 0, 4):
        a = signal[latest - lag * n_trials :]
        b = signal[latest - (lag + 1) % n_lags * n_trials :]
        c = signal[latest - (lag + 2) % n_lags * n_trials :]
        d = signal[latest - (lag + 3) % n_lags * n_trials :]
        if n_lags == 1:
            for t in range(len(rest)):
                rest[t] = a[t]
        else:
            for t in range(len(rest)):
                rest[t] = (rest[t] if lag else 0.0) + share * (a[t] + b[t] + c[t] + d[t])


@kernel
def term_values(
    values: np.ndarray, n_trials: int, terms: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """The (term, row) values from row `start` to `stop`."""
    columns = np.empty((len(terms), stop - start))
    for i in range(len(terms)):
        _fill_term(values[terms[i, 0]], n_trials, terms[i, 1], terms[i, 2], start, columns[i])
    return columns


@kernel
def residuals(
    values: np.ndarray,
    n_trials: int,
    equations: Equations,
    coefficients: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    """The (equation, row) errors. `coefficients` has one for each term, and -1 for a target."""
    errors, terms = np.zeros((len(equations.target), stop - start)), equations.terms
    for first in range(start, stop, ROWS_AT_ONCE):
        column = np.zeros(min(ROWS_AT_ONCE, stop - first))
        for equation in range(len(errors)):
            error = errors[equation, first - start :]
            for i in range(equations.first_term[equation], equations.first_term[equation + 1]):
                _fill_term(values[terms[i, 0]], n_trials, terms[i, 1], terms[i, 2], first, column)
                weight = coefficients[i]
                for t in range(len(column)):
                    error[t] -= weight * column[t]
    return errors
