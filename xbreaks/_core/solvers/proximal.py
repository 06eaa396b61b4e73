"""The group lasso, and sparse plus low-rank regression, by accelerated proximal gradient."""

from collections.abc import Callable

import numpy as np

from .segment_products import SegmentProducts

# These fits only propose what is then tested, so a rough optimum will do.
TOLERANCE, MOST_STEPS = 0.01, 500


def group_lasso(
    products: SegmentProducts,
    groups: np.ndarray,
    penalties: np.ndarray,
    tolerance: float = TOLERANCE,
    most_steps: int = MOST_STEPS,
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
    most_steps: int = MOST_STEPS,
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
