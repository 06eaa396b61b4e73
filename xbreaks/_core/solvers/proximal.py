"""Regression with group-sparse or low-rank slopes, from a segment's cross-products.

The convex fits use accelerated proximal gradient descent. `ReducedRank` refits the low-rank part
without shrinkage.
"""

from collections.abc import Callable

import numpy as np

from .group_selection import RIDGE, SegmentProducts

# These fits only propose what is then tested, so a rough optimum will do.
_TOLERANCE = 0.01  # on the proximal gradient, in standard errors
_MAX_STEPS = 500


def group_lasso(
    products: SegmentProducts,
    groups: np.ndarray,
    penalties: np.ndarray,
    tolerance: float = _TOLERANCE,
    max_steps: int = _MAX_STEPS,
) -> np.ndarray:
    """The (target, predictor) slopes of the group lasso (Yuan and Lin, 2006).

    They minimise RSS / 2 + sum(`penalties` * each group's Euclidean norm). `groups`
    (target, predictor) numbers the group of each slope, and `penalties` is (group,).
    """

    def proximal(slopes: np.ndarray, step: float) -> np.ndarray:
        norms = np.sqrt(np.bincount(groups.ravel(), slopes.ravel() ** 2, len(penalties)))
        kept = np.maximum(norms - step * penalties, 0) / np.where(norms > 0, norms, 1)
        return slopes * kept[groups]

    start = np.zeros_like(products.cross)
    lipschitz = _lipschitz_constant(products)
    return _fista(products.residual_cross, proximal, start, lipschitz, tolerance, max_steps)


def sparse_plus_low_rank(
    products: SegmentProducts,
    link_penalty: float,
    rank_penalty: float,
    tolerance: float = _TOLERANCE,
    max_steps: int = _MAX_STEPS,
) -> np.ndarray:
    """The sparse part S and the low-rank part L of the slopes, as (2, target, predictor).

    They minimise RSS / 2 + `link_penalty` * sum(|S|) + `rank_penalty` * the nuclear norm of L, as
    in Basu, Li and Michailidis (2019). The proximal step soft-thresholds the entries of S and the
    singular values of L.
    """

    def proximal(parts: np.ndarray, step: float) -> np.ndarray:
        sparse = parts[0] - np.clip(parts[0], -step * link_penalty, step * link_penalty)
        left, singular, right = np.linalg.svd(parts[1], full_matrices=False)
        return np.array([sparse, left * np.maximum(singular - step * rank_penalty, 0) @ right])

    def negative_gradient(parts: np.ndarray) -> np.ndarray:
        return products.residual_cross(parts[0] + parts[1])

    start = np.zeros((2, *products.cross.shape))
    lipschitz = 2 * _lipschitz_constant(products)
    return _fista(negative_gradient, proximal, start, lipschitz, tolerance, max_steps)


def marchenko_pastur_edge(n_targets: int, n_predictors: int) -> float:
    """About the largest singular value of a matrix of unit noise."""
    return float(np.sqrt(n_targets) + np.sqrt(n_predictors))


class ReducedRank:
    """Reduced-rank regression, by the singular value decomposition of whitened slopes.

    Its *factors* are (factor, predictor) combinations that are uncorrelated and of unit size.
    """

    def __init__(self, products: SegmentProducts) -> None:
        self._products = products
        variances, directions = np.linalg.eigh(products.gram)
        nonzero = variances > RIDGE
        directions[np.diag(products.gram) == 0] = 0  # rounding must not bring in a flat predictor
        # Slopes times `_root` are the slopes on uncorrelated predictors, and `_whiten.T` undoes it.
        self._root = directions[:, nonzero] * np.sqrt(variances[nonzero])
        self._whiten = directions[:, nonzero] / np.sqrt(variances[nonzero])
        self._freedom = products.freedom.max() - nonzero.sum()

    def factors_of(self, low_rank: np.ndarray) -> np.ndarray:
        """The factors that (target, predictor) slopes are made of, the strongest first."""
        _, singular, right = np.linalg.svd(low_rank @ self._root, full_matrices=False)
        return right[singular > 1e-6] @ self._whiten.T

    def refitted(
        self, sparse: np.ndarray, low_rank: np.ndarray, deviation: np.ndarray, rho: float
    ) -> np.ndarray:
        """The factors in what `sparse` leaves that are `rho` standard errors above the noise.

        A factor's singular value is compared with the largest that noise gives. `sparse` and
        `low_rank` are (target, predictor) slopes, and `deviation` is the (target,) noise's. A
        target's missing rows are imputed by the present slopes, as in an EM step.
        """
        if self._freedom < 2:  # the predictors can fit anything, so nothing can be told from noise
            return np.empty((0, len(self._root)))
        residual_cross = self._products.residual_cross(sparse + low_rank)
        whitened = low_rank @ self._root + residual_cross @ self._whiten
        left, singular, right = np.linalg.svd(whitened / deviation[:, None], full_matrices=False)
        # Noise that the targets share would pass for a factor, so each is measured against the
        # noise in its own direction.
        correlation = self._products.noise_correlation(sparse + whitened @ self._whiten.T)
        noise = np.maximum(np.einsum("tf,tf->f", left, correlation @ left), 1)
        edge = marchenko_pastur_edge(*whitened.shape)
        # The standard error of the length of a Gaussian vector, and that of the estimated noise.
        error = np.sqrt((1 + edge**2 / self._freedom) / 2)
        return right[singular / np.sqrt(noise) > edge + rho * error] @ self._whiten.T


def _lipschitz_constant(products: SegmentProducts) -> float:
    """The Gram matrix's largest eigenvalue. Deleting rows never raises it, so all can share it."""
    return float(np.linalg.eigvalsh(products.gram)[-1]) or 1.0


def _fista(
    negative_gradient: Callable[[np.ndarray], np.ndarray],
    proximal: Callable[[np.ndarray, float], np.ndarray],
    start: np.ndarray,
    lipschitz: float,
    tolerance: float,
    max_steps: int,
) -> np.ndarray:
    """Minimise by FISTA, until the proximal gradient is nowhere above `tolerance`.

    The method is Beck and Teboulle's (2009), with the step 1 / `lipschitz`, the momentum
    k / (k + 3), and the gradient restart of O'Donoghue and Candès (2015). `proximal` takes a point
    and the step.
    """
    point, extrapolated, since_restart = start, start, 0
    for _ in range(max_steps):
        previous = point
        point = proximal(extrapolated + negative_gradient(extrapolated) / lipschitz, 1 / lipschitz)
        correction, move = point - extrapolated, point - previous
        if lipschitz * np.abs(correction).max() <= tolerance:
            break
        has_overshot = np.vdot(correction, move) < 0
        since_restart = 0 if has_overshot else since_restart + 1
        extrapolated = point + since_restart / (since_restart + 3) * move
    return point
