"""Small regressions out of one matrix of cross-products, and the choice of their columns."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

_USED_UP = 1e-10  # the share of a column's sum of squares below which it is explained


def forward_selection(
    products: np.ndarray,
    count: int,
    response: int,
    forced: Sequence[int],
    *,
    n_predictors: int,
    most: int,
    risk: float,
) -> list[int]:
    """Up to `most` of the first `n_predictors` columns that help the `forced` ones, best first.

    `risk` is the chance that a step takes a column although none helps.
    """
    floor = _USED_UP * np.diag(products)
    left, shared = np.diag(products).copy(), products[response].copy()
    factors = np.empty((0, len(products)))

    def enter(column: int) -> None:
        nonlocal factors
        if left[column] > floor[column]:
            factor = (products[column] - factors[:, column] @ factors) / np.sqrt(left[column])
            factors = np.vstack([factors, factor])
            left[:] -= factor**2
            shared[:] -= factor * factor[response]

    for column in forced:
        enter(column)
    chosen: list[int] = []
    while len(chosen) < most and left[response] > floor[response]:
        gain = np.divide(shared**2, left, out=np.zeros(len(left)), where=left > floor)
        gain[response] = 0
        best, freedom = int(gain[:n_predictors].argmax()), count - len(factors) - 1
        needed = stdtrit(freedom, risk / 2 / n_predictors) ** 2
        if not gain[best] * freedom > needed * max(left[response] - gain[best], 0):
            break
        chosen.append(best)
        enter(best)
    return chosen


def as_table(lists: Sequence[Sequence[int]]) -> np.ndarray:
    """Lists of columns as the rows of one array, with -1 for none."""
    table = np.full((len(lists), max(map(len, lists))), -1)
    for row, columns in zip(table, lists, strict=True):
        row[: len(columns)] = columns
    return table


def without_repeats(table: np.ndarray) -> np.ndarray:
    """`table` (regression, place) with -1 for a column that its row has named before."""
    repeats = np.tril(table[:, :, None] == table[:, None, :], -1).any(axis=2)
    return np.where(repeats, -1, table)


def submatrices(products: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The cross-products (regression, place, place). An empty place is one of the identity."""
    real = table >= 0
    parts = products[table[:, :, None], table[:, None, :]]
    return np.where(real[:, :, None] & real[:, None, :], parts, np.eye(table.shape[1]))
