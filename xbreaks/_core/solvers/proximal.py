"""The group lasso, and sparse plus low-rank regression, by accelerated proximal gradient.

Reduced-rank regression, with as many factors as stand out from the noise.
"""

from collections.abc import Callable

import numpy as np

from .group_selection import RIDGE, SegmentProducts

# These fits only propose what is then tested, so a rough optimum will do.
TOLERANCE, MAX_STEPS = 0.01, 500


def group_lasso(
    products: SegmentProducts,
    groups: np.ndarray,
    penalties: np.ndarray,
    tolerance: float = TOLERANCE,
    most_steps: int = MAX_STEPS,
) -> np.ndarray:
    """Minimise half the residual sum of squares plus `penalties` times each group's norm.

    `groups` (target, predictor) numbers the group of each slope, and `penalties` is (group,).
    """

    def shrink(slopes: np.ndarray, step: float) -> np.ndarray:
        norms = np.sqrt(np.bincount(groups.ravel(), slopes.ravel() ** 2, len(penalties)))
        kept = np.maximum(norms - step * penalties, 0) / np.where(norms > 0, norms, 1)
        return slopes * kept[groups]

    start, curvature = np.zeros_like(products.cross), _curvature(products)
    return _minimise(products.overlap, shrink, start, curvature, tolerance, most_steps)


def sparse_plus_low_rank(
    products: SegmentProducts,
    link_penalty: float,
    rank_penalty: float,
    tolerance: float = TOLERANCE,
    most_steps: int = MAX_STEPS,
) -> np.ndarray:
    """The sparse and the low-rank part (2, target, predictor) of the slopes.

    They minimise half the residual sum of squares, plus `link_penalty` times the first's absolute
    values, plus `rank_penalty` times the second's singular values.
    """

    def shrink(parts: np.ndarray, step: float) -> np.ndarray:
        sparse = parts[0] - np.clip(parts[0], -step * link_penalty, step * link_penalty)
        left, sizes, right = np.linalg.svd(parts[1], full_matrices=False)
        return np.array([sparse, left * np.maximum(sizes - step * rank_penalty, 0) @ right])

    def downhill(parts: np.ndarray) -> np.ndarray:
        return products.overlap(parts[0] + parts[1])

    start = np.zeros((2, *products.cross.shape))
    return _minimise(downhill, shrink, start, 2 * _curvature(products), tolerance, most_steps)


def _curvature(products: SegmentProducts) -> float:
    """Leaving rows out never raises it, so the shared Gram matrix bounds every target's own."""
    return float(np.linalg.eigvalsh(products.gram)[-1]) or 1.0


def _minimise(
    downhill: Callable[[np.ndarray], np.ndarray],
    shrink: Callable[[np.ndarray, float], np.ndarray],
    start: np.ndarray,
    curvature: float,
    tolerance: float,
    most_steps: int,
) -> np.ndarray:
    """FISTA with restarts, until the proximal gradient is nowhere above `tolerance`."""
    point, ahead, run = start, start, 0
    for _ in range(most_steps):
        before, point = point, shrink(ahead + downhill(ahead) / curvature, 1 / curvature)
        correction, move = point - ahead, point - before
        if curvature * np.abs(correction).max() <= tolerance:
            break
        run = 0 if np.vdot(correction, move) < 0 else run + 1  # the momentum has overshot
        ahead = point + run / (run + 3) * move
    return point


def noise_edge(n_targets: int, n_predictors: int) -> float:
    """About the largest singular value of a matrix of unit noise."""
    return float(np.sqrt(n_targets) + np.sqrt(n_predictors))


class ReducedRank:
    """Finds factors: (factor, predictor) combinations that are uncorrelated and of unit size."""

    def __init__(self, products: SegmentProducts) -> None:
        self._products = products
        variances, directions = np.linalg.eigh(products.gram)
        real = variances > RIDGE
        directions[np.diag(products.gram) == 0] = 0  # rounding must not bring in a flat predictor
        # Slopes times `_root` are the slopes on uncorrelated predictors, and `_whiten.T` undoes it.
        self._root = directions[:, real] * np.sqrt(variances[real])
        self._whiten = directions[:, real] / np.sqrt(variances[real])
        self._freedom = products.freedom.max() - real.sum()

    def factors_of(self, low_rank: np.ndarray) -> np.ndarray:
        """The factors that (target, predictor) slopes are made of, the strongest first."""
        _, sizes, right = np.linalg.svd(low_rank @ self._root, full_matrices=False)
        return right[sizes > 1e-6] @ self._whiten.T

    def refitted(
        self, sparse: np.ndarray, low_rank: np.ndarray, deviation: np.ndarray, rho: float
    ) -> np.ndarray:
        """The factors in what `sparse` leaves that are `rho` standard errors above the noise.

        The rows that a target lacks are filled in by the present slopes, as in an EM step.
        """
        if self._freedom < 2:  # the predictors can fit anything, so nothing can be told from noise
            return np.empty((0, len(self._root)))
        whitened = low_rank @ self._root + self._products.overlap(sparse + low_rank) @ self._whiten
        left, sizes, right = np.linalg.svd(whitened / deviation[:, None], full_matrices=False)
        # Noise that the targets share would pass for a factor, so each is measured against the
        # noise in its own direction.
        correlation = self._products.noise_correlation(sparse + whitened @ self._whiten.T)
        noise = np.maximum(np.einsum("tf,tf->f", left, correlation @ left), 1)
        edge = noise_edge(*whitened.shape)
        # The standard error of the length of a Gaussian vector, and that of the estimated noise.
        error = np.sqrt((1 + edge**2 / self._freedom) / 2)
        return right[sizes / np.sqrt(noise) > edge + rho * error] @ self._whiten.T
