"""The fused lasso of one target, by block coordinate descent over its predictors.

The penalty is that of Tibshirani et al. (2005), applied along time to each coefficient. A *path*
is one coefficient's values in consecutive blocks of samples.
"""

from typing import NamedTuple

import numpy as np

from ..kernel import subroutine

MAX_SWEEPS = 20_000  # passes over the predictors, in one fit
# Of a pull towards the last iterate, as a share of the predictor's mean sum of squares in a block.
# It settles the blocks that hold no data.
_PROXIMAL_WEIGHT = 1e-9


class Workspace(NamedTuple):
    """Scratch space for `solve_fused`."""

    by_block: np.ndarray  # (4, block)
    solved_for: np.ndarray  # (predictor, block) the partial residual's products at the last update
    active: np.ndarray  # (predictor,) its path is not all zero
    knots: np.ndarray  # for `_denoise_total_variation`

    @classmethod
    def of(cls, n_predictors: int, n_blocks: int) -> Workspace:
        by_block, solved_for = np.zeros((4, n_blocks)), np.empty((n_predictors, n_blocks))
        knots = np.zeros((5, 4 * n_blocks + 4))
        return cls(by_block, solved_for, np.empty(n_predictors, bool), knots)


@subroutine
def solve_fused(
    gram: np.ndarray,
    cross: np.ndarray,
    fusion: float,
    sparsity: np.ndarray,
    tolerance: float,
    max_sweeps: int,
    workspace: Workspace,
    paths: np.ndarray,
) -> bool:
    """Minimise RSS / 2 + fusion * sum(|jumps|) + sum(sparsity * |paths|), starting from `paths`.

    Each predictor's path in turn is fitted exactly to the partial residual of the others. Sweeps
    visit the active set until it settles, and then one checks all predictors.

    Parameters
    ----------
    gram : (predictor, predictor, block)
    cross : (predictor, block)
        The predictors' products with the target.
    fusion
        The penalty on the first value of a path and on each jump.
    sparsity : (block,), or empty for none
        The penalty on the value in each block.
    tolerance
        The most by which an optimality condition may be off, in the units of `fusion`.
    paths : (predictor, block)
        Overwritten with the solution.

    Returns
    -------
    bool
        Whether the tolerance was met within `max_sweeps`.
    """
    n_predictors, n_blocks = paths.shape
    by_block, solved_for, active, knots = workspace
    zeros, partial_cross, quadratic, linear = by_block[0], by_block[1], by_block[2], by_block[3]
    for k in range(n_predictors):
        active[k] = _max_tail_sum(paths[k], zeros) > 0
        # A path is optimal for the products it was solved for, so their drift bounds its error.
        for b in range(n_blocks):
            solved_for[k, b] = np.inf

    check_all = True
    for _ in range(max_sweeps):
        moved = False
        for k in range(n_predictors):
            if not (active[k] or check_all):
                continue
            for b in range(n_blocks):
                partial_cross[b] = cross[k, b]
            for other in range(n_predictors):
                if active[other] and other != k:
                    for b in range(n_blocks):
                        partial_cross[b] -= gram[k, other, b] * paths[other, b]
            if not active[k] and _max_tail_sum(partial_cross, zeros) <= fusion + tolerance:
                continue
            if _max_tail_sum(partial_cross, solved_for[k]) <= tolerance:
                continue
            proximal = 1e-300
            for b in range(n_blocks):
                proximal += _PROXIMAL_WEIGHT * abs(gram[k, k, b]) / n_blocks
            for b in range(n_blocks):
                quadratic[b] = max(gram[k, k, b], 0.0) + proximal
                linear[b] = partial_cross[b] + proximal * paths[k, b]
                solved_for[k, b] = partial_cross[b]
            _denoise_total_variation(quadratic, linear, fusion, sparsity, paths[k], knots)
            active[k] = _max_tail_sum(paths[k], zeros) > 0
            moved = True
        if check_all and not moved:
            return True
        check_all = not moved
    return False


@subroutine
def _max_tail_sum(values: np.ndarray, baseline: np.ndarray) -> float:
    """The largest gradient with respect to a jump, which moves the whole path after it."""
    tail = largest = 0.0
    for b in range(len(values) - 1, -1, -1):
        tail += values[b] - baseline[b]
        largest = max(largest, abs(tail))
    return largest


@subroutine
def _denoise_total_variation(
    quadratic: np.ndarray,
    linear: np.ndarray,
    fusion: float,
    sparsity: np.ndarray,
    path: np.ndarray,
    knots: np.ndarray,
) -> None:
    """Weighted total-variation denoising in one dimension, exactly and in linear time.

    Writes to `path` the x that minimises, with x[-1] = 0 and a positive `quadratic`,

        sum(quadratic * x**2 / 2 - linear * x + sparsity * |x|) + fusion * sum(|x[i] - x[i - 1]|).

    These arrays are all (point,), but `sparsity` is empty where there is none.

    This is the dynamic programme of Johnson (2013), with weights and the sparsity penalty added.
    The least cost so far, as a function of the latest value, has a rising, piecewise linear
    derivative, kept as a deque of knots: at each, the line gains some `slope` and `offset`. A step
    clips the derivative to [-fusion, fusion], and the two points at which it is cut bound the value
    on the way back.
    """
    n = len(path)
    knot, slope, offset = knots[0], knots[1], knots[2]
    lows, highs = knots[3], knots[4]
    left = right = zero = 2 * n + 1
    knot[zero], slope[zero], offset[zero] = 0.0, 0.0, 2 * fusion

    for i in range(n):
        kink = sparsity[i] if len(sparsity) else 0.0
        if len(sparsity):  # the knot at zero is either still in the deque, or beyond an end
            if knot[left] >= 0 or knot[right] <= 0:
                if knot[left] >= 0:
                    left = zero = left - 1
                else:
                    right = zero = right + 1
                knot[zero], slope[zero], offset[zero] = 0.0, 0.0, 0.0
            offset[zero] += 2 * kink

        level = -fusion if i < n - 1 else 0.0
        a, b, low = quadratic[i], -fusion - linear[i] - kink, -np.inf
        while left <= right and a * knot[left] + b <= level:
            a, b, low = a + slope[left], b + offset[left], knot[left]
            left += 1
        low = max(low, (level - b) / a)
        if left <= right:
            low = min(low, knot[left])
        lows[i] = low
        if i == n - 1:
            break
        left -= 1
        knot[left], slope[left], offset[left] = low, a, b + fusion

        a, b, high = quadratic[i], fusion - linear[i] + kink, np.inf
        while right > left and a * knot[right] + b >= fusion:
            a, b, high = a - slope[right], b - offset[right], knot[right]
            right -= 1
        highs[i] = high = max(knot[right], min(high, (fusion - b) / a))
        if right == left and high == low:  # both cuts fall in one jump of the derivative
            slope[left], offset[left] = 0.0, 2 * fusion
        else:
            right += 1
            knot[right], slope[right], offset[right] = high, -a, fusion - b

    path[n - 1] = lows[n - 1]
    for i in range(n - 2, -1, -1):
        path[i] = min(max(path[i + 1], lows[i]), highs[i])
