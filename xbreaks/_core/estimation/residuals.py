"""The residuals of given slopes, as far as a segment's moments tell of them."""

from typing import NamedTuple

import numpy as np

from ..arrays import diagonals
from ..recording.moments import Moments


class Residuals(NamedTuple):
    """Both are (segment, target, variable)."""

    weights: np.ndarray  # that give the residuals, with the best constant and effects of drivers
    overlap: np.ndarray  # their products with each variable, over the rows that the target has

    @property
    def rss(self) -> np.ndarray:
        return (self.weights * self.overlap).sum(axis=2)


def residuals_of(segments: list[Moments], slopes: np.ndarray) -> Residuals:
    """Those of (segment, target, predictor) `slopes`."""
    totals, n_fixed = np.array([one.total for one in segments]), segments[0].n_fixed
    n_channels, fixed = slopes.shape[1], slice(n_fixed)
    gappy = [(number, one) for number, one in enumerate(segments) if len(one.incomplete)]

    def overlap(weights: np.ndarray, variables: slice) -> np.ndarray:
        found = weights @ totals[..., variables]
        for number, one in gappy:
            lacked = (weights[number] @ one.incomplete.T) * one.lacked_by
            found[number] -= lacked @ one.incomplete[:, variables]
            found[number, one.n_rows == 0] = 0  # the difference is rounding alone
        return found

    gram = totals[:, None, fixed, fixed].repeat(n_channels, axis=1)
    for number, one in gappy:
        rows = one.incomplete[:, fixed]
        gram[number] -= (rows.T * one.lacked_by[:, None]) @ rows
        gram[number, one.n_rows == 0] = 0
    weights = np.zeros((*slopes.shape[:2], totals.shape[1]))
    weights[..., n_fixed:-n_channels], weights[..., -n_channels:] = -slopes, np.eye(n_channels)
    weights[..., fixed] = -_fixed_effects(gram, overlap(weights, fixed))
    return Residuals(weights, overlap(weights, slice(None)))


def _fixed_effects(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Least squares, in which a driver that is constant here leaves its effect to the constant."""
    count = np.where(gram[..., 0, :1] > 0.5, gram[..., 0, :1], np.inf)
    level, means = cross[..., :1] / count, gram[..., 0, 1:] / count
    if not means.size:
        return level
    about_means = gram[..., 1:, 1:] - means[..., None] * gram[..., :1, 1:]
    varies = diagonals(about_means) > 1e-9 * diagonals(gram)[..., 1:]
    about_means *= varies[..., None] & varies[..., None, :]
    inverse = np.linalg.pinv(about_means, 1e-10, hermitian=True)
    effects = np.vecdot(inverse, (cross[..., 1:] - cross[..., :1] * means)[..., None, :])
    return np.concatenate([level - np.vecdot(effects, means)[..., None], effects], axis=-1)
