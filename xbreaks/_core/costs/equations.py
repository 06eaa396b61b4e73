"""The search's regression equations: their terms' values, and their residuals.

A *signal* is a series that may be regressed on, and a *target* is one that is predicted. A *term*
is a signal's mean over some consecutive lags: (signal, first lag, number of lags).

A term of no lags at all stands for the signal's *innovation*: what one AR(1), common to all, leaves
of it. Regressing each target on the innovations of those before it is the triangular form of a
vector autoregression, in which the equations' errors are independent and their deviances add up.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import ordered_sum
from ..kernel import lean_kernel, subroutine

PRESENT, INNOVATION = (0, 1), (0, 0)  # as first lag and number of lags
ROWS_AT_ONCE = 256  # so that the values of all the terms stay in the cache
# Signals and weights take most of the memory. Their rounding is far below any target's floor, and
# the sums that are taken of them have double precision.
STORED = np.float32


class Signals(NamedTuple):
    """Some samples of the level, trend, drivers and cycles, and then of the targets."""

    values: np.ndarray  # (recording, signal, row)
    known: np.ndarray  # (recording, target, row) which rows count for each target
    n_trials: int
    autocorrelation: np.ndarray  # (recording,) at lag 1: the coefficient of the common AR(1)

    @property
    def first_target(self) -> int:
        return self.values.shape[1] - self.known.shape[1]

    @property
    def n_rows(self) -> int:
        return self.values.shape[2]

    def cut(self, start: int, stop: int) -> Signals:
        """A copy of the rows from `start` to `stop`."""
        values, known = self.values[..., start:stop].copy(), self.known[..., start:stop].copy()
        return Signals(values, known, self.n_trials, self.autocorrelation)


class Equations(NamedTuple):
    """Each recording's regressions, sorted by target. The last term of each is its target.

    An equation with no parameters is padding, and has no weight. A recording's *sums* are those of
    its equations laid end to end: for each, its rows and then the lower triangle of its products.
    """

    terms: np.ndarray  # (term, 3) all that are on offer
    is_used: np.ndarray  # (recording, term)
    chosen: np.ndarray  # (recording, equation, slot) terms. Spare slots repeat the target.
    floor: np.ndarray  # (recording, equation, slot) the least variance that each can resolve
    # These are (recording, equation):
    n_parameters: np.ndarray  # its coefficients and its variance, which is its number of terms
    first_sum: np.ndarray  # where its sums start
    target: np.ndarray
    share: np.ndarray  # of its target, where that has several
    weight: np.ndarray  # of its deviance in a segment's cost: its share, or more
    n_sums: int  # of the recording that has most
    n_targets: int

    @classmethod
    def of(
        cls, terms: np.ndarray, floor: np.ndarray, chosen: np.ndarray, target: np.ndarray
    ) -> Equations:
        """Lay out the equations of the (equation,) or (recording, equation) `target`.

        `floor` is (recording, term). `chosen` is (recording, equation, slot), with -1 in any slot
        that is empty.
        """
        sizes = (chosen >= 0).sum(axis=2)
        filled_first = (chosen < 0).argsort(axis=2, kind="stable")
        slots = np.minimum(np.arange(sizes.max()), np.maximum(sizes - 1, 0)[..., None])
        chosen = np.take_along_axis(chosen, np.take_along_axis(filled_first, slots, 2), 2)
        chosen, owner = np.maximum(chosen, 0), np.arange(len(chosen))[:, None, None]
        is_used = np.zeros(floor.shape, dtype=bool)
        is_used[owner, chosen] = True
        is_there = sizes > 0
        n_sums = sizes * (sizes + 1) // 2 + is_there
        return cls(
            terms=terms,
            is_used=is_used,
            chosen=chosen,
            floor=floor[owner, chosen],
            n_parameters=sizes,
            first_sum=(n_sums.cumsum(axis=1) - n_sums) * is_there,
            target=np.broadcast_to(target, sizes.shape).copy(),
            share=is_there.astype(float),
            weight=is_there.astype(float),
            n_sums=int(n_sums.sum(axis=1).max()),
            n_targets=int(target.max()) + 1,
        )

    @property
    def max_terms(self) -> int:
        """The number of slots: the terms of the largest equation, with its target."""
        return self.chosen.shape[2]

    @property
    def work(self) -> np.ndarray:
        """For each recording, rough operations for the deviances of one range."""
        return (self.n_parameters**3).sum(axis=1) / 6 + 30 * (self.n_parameters > 0).sum(axis=1)

    @property
    def n_per_segment(self) -> np.ndarray:
        """The (recording,) parameters of a segment. Each equation's count by its share."""
        return ordered_sum(self.share * self.n_parameters)

    @property
    def min_variance(self) -> np.ndarray:
        """The (recording, equation) floor of the target."""
        return np.ascontiguousarray(self.floor[..., -1])

    def new_columns(self) -> np.ndarray:
        """Scratch space for `fill_terms`."""
        return np.empty((len(self.terms), ROWS_AT_ONCE))


def term_values(signals: Signals, terms: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The (recording, term, row) values from row `start` to `stop`."""
    columns = np.empty((len(signals.values), len(terms), stop - start))
    _fill_term_values(signals, terms, np.ones(len(terms), dtype=bool), start, stop, columns)
    return columns


def residuals(signals: Signals, equations: Equations, coefficients: np.ndarray) -> np.ndarray:
    """The (recording, equation, row) residuals of (recording, equation, slot) `coefficients`."""
    errors = np.empty((*equations.target.shape, signals.n_rows))
    _fill_residuals(signals, equations, coefficients, equations.new_columns(), errors)
    return errors


@subroutine
def fill_terms(
    signals: Signals,
    recording: int,
    terms: np.ndarray,
    is_used: np.ndarray,
    start: int,
    stop: int,
    columns: np.ndarray,
) -> None:
    """Write the used terms' values from row `start` to `stop` to the (term, row) `columns`.

    A term is the mean of x[t - lag] over its lags, or the innovation x[t] - autocorrelation *
    x[t - 1]. Row 0 stands for earlier ones.
    """
    for term in range(len(terms)):
        if not is_used[term]:
            continue
        signal, first_lag, n_lags = terms[term, 0], terms[term, 1], terms[term, 2]
        values, column = signals.values[recording, signal], columns[term, : stop - start]
        for t in range(len(column)):
            column[t] = 0.0
        for lag in range(first_lag, first_lag + (n_lags or 2)):
            weight = 1 / n_lags if n_lags else (1.0, -signals.autocorrelation[recording])[lag]
            first = start - lag * signals.n_trials
            n_early = min(max(-first, 0), len(column))
            for t in range(n_early):
                column[t] += weight * values[0]
            rest, lagged = column[n_early:], values[max(first, 0) :]
            for t in range(len(rest)):
                rest[t] += weight * lagged[t]


@subroutine
def fill_errors(
    columns: np.ndarray, chosen: np.ndarray, coefficients: np.ndarray, errors: np.ndarray
) -> None:
    """Write one equation's (row,) residuals to `errors`, from the (term, row) `columns`.

    `chosen` and `coefficients` are (slot,). The target's coefficient is -1.
    """
    for t in range(len(errors)):
        errors[t] = 0.0
    # Four slots at a time spare most of the writing. Any past the last get no weight.
    last = len(chosen) - 1
    for first in range(0, len(chosen), 4):
        second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        a, of_a = chosen[first], coefficients[first]
        b, of_b = chosen[second], coefficients[second] if second > first else 0.0
        c, of_c = chosen[third], coefficients[third] if third > second else 0.0
        d, of_d = chosen[fourth], coefficients[fourth] if fourth > third else 0.0
        for t in range(len(errors) if of_a or of_b or of_c or of_d else 0):
            of_two = of_a * columns[a, t] + of_b * columns[b, t]
            errors[t] -= of_two + of_c * columns[c, t] + of_d * columns[d, t]


@lean_kernel
def _fill_term_values(
    signals: Signals,
    terms: np.ndarray,
    is_used: np.ndarray,
    start: int,
    stop: int,
    columns: np.ndarray,
) -> None:
    for recording in range(len(columns)):
        fill_terms(signals, recording, terms, is_used, start, stop, columns[recording])


@lean_kernel
def _fill_residuals(
    signals: Signals,
    equations: Equations,
    coefficients: np.ndarray,
    columns: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Write `residuals` to `errors`, `ROWS_AT_ONCE` rows at a time. `columns` is scratch space."""
    for recording in range(len(errors)):
        is_used, chosen = equations.is_used[recording], equations.chosen[recording]
        for start in range(0, errors.shape[2], ROWS_AT_ONCE):
            stop = min(start + ROWS_AT_ONCE, errors.shape[2])
            fill_terms(signals, recording, equations.terms, is_used, start, stop, columns)
            for equation in range(len(chosen)):
                own = errors[recording, equation, start:stop]
                fill_errors(columns, chosen[equation], coefficients[recording, equation], own)
