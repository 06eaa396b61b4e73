"""How well a few lagged links fit each channel, from a segment's moments."""

from collections.abc import Sequence

import numpy as np

from ..arrays import diagonals
from ..kernel import lean_kernel
from ..recording.moments import Moments, partialled, regressions_of
from .stepwise import MOST_LINKS, ROWS_PER_TERM, Factor, new_factor, select


def sparse_deviances(
    segments: list[Moments], floor: np.ndarray, orders: Sequence[int], threshold: float
) -> np.ndarray:
    """The (segment, order, target) deviance after forward selection, plus `threshold` for a link.

    `floor` is (segment, target).
    """
    n_channels, first = floor.shape[1], segments[0].n_fixed
    n_rows = np.array([one.n_rows for one in segments])
    costs = np.zeros((len(orders), *floor.shape))
    for total, segment, serves in regressions_of(segments, np.arange(n_channels)):
        left, _ = partialled(total, first)
        for lags, own in zip(orders, costs, strict=True):
            predictors = slice(first, first + n_channels * lags)
            rows = np.r_[predictors, left.shape[1] - n_channels : left.shape[1]]
            products = np.empty((len(left), len(rows), n_channels * lags + 1))
            products[..., :-1] = left[:, rows, predictors]
            products[..., -1] = diagonals(left)[:, rows]
            factor = new_factor(min(n_channels * lags, MOST_LINKS), n_channels * lags)
            _forward_selection(products, segment, serves, n_rows, floor, threshold, factor, own)
    return costs.swapaxes(0, 1)


@lean_kernel
def _forward_selection(
    products: np.ndarray,
    segments: np.ndarray,
    serves: np.ndarray,
    n_rows: np.ndarray,
    floor: np.ndarray,
    threshold: float,
    factor: Factor,
    costs: np.ndarray,
) -> None:
    no_rows, none_given = products[0, :0], segments[:0]
    for matrix in range(len(products)):
        for target in range(serves.shape[1]):
            if not serves[matrix, target]:
                continue
            at = segments[matrix], target
            rows, most = n_rows[at], min(len(factor.terms), n_rows[at] // ROWS_PER_TERM)
            rss, n_links, _ = select(
                products[matrix], no_rows, target, rows, floor[at], none_given, threshold, most,
                factor,
            )  # fmt: skip
            costs[at] = rows * np.log(rss / max(rows, 1) + floor[at]) + threshold * n_links
