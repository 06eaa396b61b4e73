"""The pilot fit: each target's fullest equation, with no break. Its errors weigh the rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..costs.deviance import least_squares
from ..costs.equations import Equations, Signals, residuals
from ..costs.sums import running_sums
from .weights import counted_rows, outlier_weights, start_weights


class PilotErrors(NamedTuple):
    values: np.ndarray  # (target, row)
    outlier_weights: np.ndarray  # (target, row), 0 where a row does not count
    start_weights: np.ndarray  # (target, row) for the rows that lack some of their lags, if any
    surprise: np.ndarray  # (sample,) the sum of the squared standardised errors


@dataclass(frozen=True)
class Pilot:
    equations: Equations
    coefficients: np.ndarray
    variance: np.ndarray  # (target,)
    start_weights: np.ndarray  # (target, row) of the recording's first rows

    @classmethod
    def fit(cls, signals: Signals, equations: Equations, longest_lag: int) -> Pilot:
        n_rows = signals.known.shape[1]
        sums = running_sums(signals, equations, signals.known.astype(float), np.array([0, n_rows]))
        coefficients, variance = least_squares(sums, 0, 1, equations)
        start = start_weights(signals, equations, coefficients, longest_lag)
        return cls(equations, coefficients, variance, start)

    def errors(self, signals: Signals, first: int) -> PilotErrors:
        """The errors on `signals` that start at the recording's sample `first`."""
        n_rows = signals.known.shape[1]
        errors = residuals(signals, self.equations, self.coefficients, 0, n_rows)
        start = self.start_weights[:, first * signals.n_trials :][:, :n_rows]
        errors[:, : start.shape[1]] *= np.sqrt(start)
        counted = counted_rows(signals, self.equations)
        weights = outlier_weights(errors, counted, self.equations.least_variance)
        surprise = (1 / self.variance) @ (errors**2 * counted)
        return PilotErrors(errors, weights, start, surprise.reshape(-1, signals.n_trials).sum(1))
