"""Reduced-rank regression, with as many factors as stand out from the noise."""

import numpy as np

from .segment_products import RIDGE, SegmentProducts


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
