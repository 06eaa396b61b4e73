"""Links that matter only together, which the selection of single equations drops.

Among collinear channels, each equation picks its own few of many predictors that are nearly alike.
Each predicts well, but their errors no longer cancel between channels as the true ones do. Run as a
system, such a model can explode, or imply many times the variance that the data have. Least squares
is free of this, since all its equations have the same predictors. So channels whose noise is
correlated are made to share their predictors, until the model agrees with the data.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..companion import companion_matrix
from ..recording.moments import Moments, for_solvers, partialled
from ..solvers.refit import refit_on
from ..solvers.stepwise import COLLINEAR, link_threshold

_AGREES = 1.3  # the factor within which a model's variances should be those of the data
_UNSTABLE = 3.0  # counts as so far off, times what the model's variance grows within the segment
_GROWTH = 1.5  # of the number of links, from one try to the next
_ROWS_PER_LINK = 2
_LONGEST_RESPONSE = 2**24  # samples: a model whose response lasts longer counts as unstable


class _Mismatch(NamedTuple):
    """Factors, of 1 or more, between a model's variances and the data's, in the worst channel."""

    from_dropped_links: float  # in either direction; 1 for least squares
    in_all: float  # that, or the excess from any cause, such as a trend


def with_joint_links(moments: Moments, slopes: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """A segment's sparse (target, predictor) `slopes`, with more links if they are needed."""
    if len(slopes) == 1 or not slopes.any():
        return slopes
    products = _free_products(moments.total, moments.n_fixed)
    mismatch = _mismatch(moments, products, slopes, floor)
    if mismatch.from_dropped_links <= _AGREES:
        return slopes

    priority = _priority(products, slopes, moments.n_usable)
    priority[slopes != 0] = np.inf
    if moments.n_usable > slopes.shape[1]:
        priority[:, _redundant(products[: slopes.shape[1], : slopes.shape[1]])] = 0
    order = np.argsort(-priority, axis=1, kind="stable")
    falling = np.sort(priority[priority > 0])[::-1]
    best, least = slopes, mismatch.in_all
    n_links = int(np.count_nonzero(slopes))
    while least > _AGREES and n_links < len(falling):
        n_links = min(int(_GROWTH * n_links) + 1, len(falling))
        counts = (priority >= falling[n_links - 1]).sum(axis=1)
        if _ROWS_PER_LINK * counts.max() > moments.n_rows.max():
            break
        counts = np.minimum(counts, moments.n_rows // _ROWS_PER_LINK)  # for a channel with gaps
        denser = _refitted(moments, order, counts, floor)
        factor = _mismatch(moments, products, denser, floor).in_all
        if factor <= max(least / _AGREES, _AGREES):  # or it is not worth the links
            best, least = denser, factor
    return best


def _free_products(total: np.ndarray, n_fixed: int) -> np.ndarray:
    """Those of the lags and the targets, less what the constant and the drivers explain."""
    return partialled(total, n_fixed)[0][n_fixed:, n_fixed:]


def _priority(products: np.ndarray, slopes: np.ndarray, n_rows: int) -> np.ndarray:
    """How much each (target, predictor) is used by the channels that share the target's noise."""
    noise = _residual_products(products, slopes)
    squares = np.maximum(noise.diagonal(), 1e-100)
    shared = noise**2 / squares / squares[:, None]
    is_beyond_chance = n_rows * shared > link_threshold(noise.size)
    effects = slopes**2 * products.diagonal()[: slopes.shape[1]]
    variances = np.maximum(products.diagonal()[slopes.shape[1] :], 1e-100)
    use = (shared * is_beyond_chance) @ (effects / variances[:, None])
    # Last come the predictors that none of them uses, so that the tries end in least squares.
    is_correlated = is_beyond_chance.sum(axis=1, keepdims=True) > 1
    return use + np.finfo(float).tiny * is_correlated


def _redundant(products: np.ndarray) -> np.ndarray:
    """Predictors that the others explain exactly, as after an average reference.

    All equations must leave out the same ones, or the model can explode where no data are.
    """
    size = np.sqrt(np.maximum(products.diagonal(), 1e-100))
    # With a margin, so that the solver finds none of the rest redundant, in whatever order.
    _, pivots, rank, _ = dpstrf(products / size / size[:, None], tol=100 * COLLINEAR)
    return pivots[rank:] - 1


def _refitted(
    moments: Moments, order: np.ndarray, counts: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Least squares of each target on the first `counts` predictors in its `order`."""
    slopes = np.zeros((len(order), 1 + order.shape[1]))
    for targets, total in moments.groups(np.arange(len(order))):
        products = for_solvers(total, moments.n_fixed, len(order))
        refit_on(products, targets, 1 + order, counts, moments.n_rows, floor, slopes)
    return slopes[:, 1:]


def _mismatch(
    moments: Moments, products: np.ndarray, slopes: np.ndarray, floor: np.ndarray
) -> _Mismatch:
    """With the state x = C x_before + e, the data's covariance G solves G = C G C' + N + D + D'.

    N is the noise's covariance, and D that of e with the prediction. The model's lacks D.
    """
    n_channels, width = slopes.shape
    companion = companion_matrix(slopes)
    noise, dropped = inputs = np.zeros((2, width, width))
    n_rows = max(moments.n_usable, 1)
    freedom = np.maximum(n_rows - np.count_nonzero(slopes, axis=1), 1)
    squares = _residual_products(products, slopes)
    noise[:n_channels, :n_channels] = squares / np.sqrt(np.outer(freedom, freedom))
    dropped[:n_channels] = _left_in_residuals(moments, products, slopes) @ companion.T
    dropped += dropped.T.copy()

    accumulated, growth = _accumulated(companion, inputs)
    if accumulated is None:
        return _Mismatch(np.inf, _UNSTABLE * np.exp(min(2 * n_rows * growth, 700.0)))
    variance = products.diagonal()[width:] / n_rows + floor
    implied, lacking = accumulated.diagonal(axis1=1, axis2=2)[:, :n_channels] / variance
    ratio = np.maximum(1 - lacking, 1e-9)
    from_dropped_links = max(ratio.max(), 1 / ratio.min())
    return _Mismatch(from_dropped_links, max(from_dropped_links, implied.max()))


def _residual_products(products: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    weights = np.hstack([-slopes, np.eye(len(slopes))])
    return weights @ products @ weights.T


def _left_in_residuals(moments: Moments, products: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The (target, predictor) covariance of the residuals, each over the rows that it has."""
    width = slopes.shape[1]
    left = np.empty(slopes.shape)
    for targets, total in moments.groups(np.arange(len(slopes))):
        own = products if total is moments.total else _free_products(total, moments.n_fixed)
        left[targets] = own[width + targets, :width] - slopes[targets] @ own[:width, :width]
    return left / np.maximum(moments.n_rows, 1)[:, None]


def _accumulated(companion: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray | None, float]:
    """The sum over k of C^k Q C'^k for each Q of `inputs`. Each step doubles the number of terms.

    If it has no limit, returns None and about the log of the spectral radius.
    """
    power, exponent = companion, 1
    while True:
        inputs = inputs + power @ inputs @ power.T
        power, exponent = power @ power, 2 * exponent
        size = float(np.linalg.norm(power))
        if size < 0.03:
            return inputs, 0.0
        if not size < 1e30 or exponent > _LONGEST_RESPONSE:
            return None, max(np.log(size) / exponent, 0.0)
