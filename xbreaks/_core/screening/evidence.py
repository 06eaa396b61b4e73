"""What each sample near a break says about the side that it belongs to."""

from typing import NamedTuple

import numpy as np

from ..arrays import total_of
from ..costs.deviance import least_squares
from ..costs.equations import ROWS_AT_ONCE, Equations, Signals, fill_errors, fill_terms
from ..costs.tile import WeightedTile
from ..kernel import lean_kernel
from .location import Evidence, add_evidence

_FEWEST_ROWS = 4  # on each side, for an equation to have a say


class _Sides(NamedTuple):
    """The fits before and after each break."""

    owner: np.ndarray  # (split,)
    coefficients: np.ndarray  # (split, side, equation, slot)
    variance: np.ndarray  # (split, side, equation)
    weight: np.ndarray  # (split, equation)


def evidence_of(
    tile: WeightedTile, equations: Equations, breaks: np.ndarray, sums: np.ndarray
) -> Evidence:
    """Fit the two segments around each of the `breaks`, from the (break, 3, sum) at their ends."""
    owner = tile.numbering.owner(breaks)
    totals = np.diff(sums, axis=1)
    n_trials = tile.signals.n_trials
    fits = least_squares(totals.reshape(-1, equations.n_sums), owner.repeat(2), equations)
    coefficients, variance = (one.reshape(-1, 2, *one.shape[1:]) for one in fits)

    first_sum = equations.first_sum[owner, None]
    n_rows = np.maximum(np.take_along_axis(totals, first_sum, axis=2), 1)
    total_weight = np.take_along_axis(totals, first_sum + 1, axis=2)
    variance /= np.where(total_weight > 0, total_weight / n_rows, 1)
    weight = equations.weight[owner] * (n_rows >= _FEWEST_ROWS).all(axis=1)
    sides = _Sides(owner, coefficients, variance, weight)
    # A fit favours its own samples by this much each, which would hold the break in place.
    optimism = np.minimum(equations.n_parameters[owner, None] / n_rows, 0.5) * weight[:, None]
    optimism = total_of(optimism) * [-n_trials, n_trials]

    def evidence(numbers: np.ndarray, windows: np.ndarray) -> np.ndarray:
        lengths = np.abs(windows - breaks[numbers, None])
        by_row = np.zeros(lengths.sum() * n_trials)
        rows = np.ascontiguousarray(tile.rows_of(windows))
        scratch = equations.new_columns(), np.empty((2, ROWS_AT_ONCE))
        _add_rows(tile.signals, equations, sides, numbers, rows, *scratch, by_row)
        by_sample = by_row.reshape(-1, n_trials).sum(axis=1)
        return by_sample + optimism[numbers].ravel().repeat(lengths.ravel())

    return evidence


@lean_kernel
def _add_rows(
    signals: Signals,
    equations: Equations,
    sides: _Sides,
    numbers: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    errors: np.ndarray,
    evidence: np.ndarray,
) -> None:
    offset = 0
    for i in range(len(numbers)):
        split, recording = numbers[i], sides.owner[numbers[i]]
        is_used = equations.is_used[recording]
        for start in range(rows[i, 0], rows[i, 1], ROWS_AT_ONCE):
            stop = min(start + ROWS_AT_ONCE, rows[i, 1])
            fill_terms(signals, recording, equations.terms, is_used, start, stop, columns)
            own = evidence[offset : offset + stop - start]
            offset += len(own)
            for equation in range(sides.weight.shape[1]):
                at, weight = (recording, equation), sides.weight[split, equation]
                if not weight:
                    continue
                for side in range(2):
                    coefficients = sides.coefficients[split, side, equation]
                    fill_errors(
                        columns, equations.chosen[at], coefficients, errors[side, : len(own)]
                    )
                variance = sides.variance[split, 0, equation], sides.variance[split, 1, equation]
                known = signals.known[recording, equations.target[at], start:stop]
                add_evidence(errors, variance, equations.floor[at][-1], weight, known, own)
