"""The pilot fit: each target's fullest equation, with no break. Its errors weigh the rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..costs.deviance import least_squares
from ..costs.equations import STORED, Equations, Signals, residuals
from ..costs.sums import range_sums
from ..kernel import lean_kernel
from .weights import counted_rows, outlier_weights, start_weights


class PilotErrors(NamedTuple):
    """Every array starts with the recording."""

    values: np.ndarray  # (target, row)
    outlier_weights: np.ndarray  # (target, row), 0 where a row does not count
    start_weights: np.ndarray  # (target, row) for the rows that lack some of their lags, if any
    surprise: np.ndarray  # (sample,) the sum of the squared standardised errors


@dataclass(frozen=True)
class Pilot:
    """Every array starts with the recording."""

    equations: Equations
    coefficients: np.ndarray  # (target, slot)
    variance: np.ndarray  # (target,)
    start_weights: np.ndarray  # (target, row) of the recording's first rows

    def errors(self, signals: Signals, first: int) -> PilotErrors:
        """The errors on `signals` that start at the recordings' sample `first`."""
        return self.weighed(signals, residuals(signals, self.equations, self.coefficients), first)

    def weighed(self, signals: Signals, errors: np.ndarray, first: int) -> PilotErrors:
        """The same, from the plain residuals, which are used up."""
        start = self.start_weights[..., first * signals.n_trials :][..., : signals.n_rows]
        errors[..., : start.shape[2]] *= np.sqrt(start)
        counted = counted_rows(signals, self.equations)
        weights = outlier_weights(errors, counted, self.equations.least_variance)
        by_row = np.zeros((len(errors), signals.n_rows))
        _add_standardized_squares(errors, counted, self.variance, by_row)
        surprise = by_row.reshape(len(errors), -1, signals.n_trials).sum(axis=2)
        return PilotErrors(errors, weights, start, surprise)


def fit_pilot(
    signals: Signals, has_lags: np.ndarray, equations: Equations, longest_lag: int
) -> tuple[Pilot, PilotErrors]:
    """Fit to the (recording, target, row) that have their lags. The errors are those of all."""
    owner = np.arange(len(has_lags))
    whole = np.tile([0, signals.n_rows], (len(owner), 1))
    sums = range_sums(signals, equations, has_lags.astype(STORED), owner, whole)
    coefficients, variance = least_squares(sums, owner, equations)
    errors = residuals(signals, equations, coefficients)
    start = start_weights(signals, equations, coefficients, errors, longest_lag)
    pilot = Pilot(equations, coefficients, variance, start)
    return pilot, pilot.weighed(signals, errors, 0)


@lean_kernel
def _add_standardized_squares(
    errors: np.ndarray, counted: np.ndarray, variance: np.ndarray, total: np.ndarray
) -> None:
    for recording in range(len(errors)):
        for target in range(errors.shape[1]):
            precision = 1 / variance[recording, target]
            for row in range(errors.shape[2]):
                at = recording, target, row
                total[recording, row] += counted[at] * precision * errors[at] ** 2
