"""The fused lasso of one target, by block coordinate descent over its predictors.

Weighted total-variation denoising in one dimension, exactly and in linear time.
"""

from typing import NamedTuple

import numpy as np

from ..kernel import subroutine

MAX_SWEEPS = 20_000
_ANCHOR = 1e-9  # a slight pull towards the last value settles blocks that hold no data


class Workspace(NamedTuple):
    """Scratch space for `solve_fused`."""

    by_block: np.ndarray
    solved_for: np.ndarray
    active: np.ndarray
    knots: np.ndarray

    @classmethod
    def of(cls, n_predictors: int, n_blocks: int) -> Workspace:
        by_block, solved_for = np.zeros((4, n_blocks)), np.empty((n_predictors, n_blocks))
        return cls(by_block, solved_for, np.empty(n_predictors, bool), new_workspace(n_blocks))


@subroutine
def _largest_tail_sum(values: np.ndarray, baseline: np.ndarray) -> float:
    """The largest gradient with respect to a jump, which moves the whole path after it."""
    tail = largest = 0.0
    for b in range(len(values) - 1, -1, -1):
        tail += values[b] - baseline[b]
        largest = max(largest, abs(tail))
    return largest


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
    """Minimise half the squared error plus both penalties, starting from `paths`.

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
    zeros, pull, weight, anchored = by_block[0], by_block[1], by_block[2], by_block[3]
    for k in range(n_predictors):
        active[k] = _largest_tail_sum(paths[k], zeros) > 0
        # A path stays optimal for the pull that it was solved for, so drift bounds its error.
        for b in range(n_blocks):
            solved_for[k, b] = np.inf

    check_all = True
    for _ in range(max_sweeps):
        moved = False
        for k in range(n_predictors):
            if not (active[k] or check_all):
                continue
            for b in range(n_blocks):
                pull[b] = cross[k, b]
            for other in range(n_predictors):
                if active[other] and other != k:
                    for b in range(n_blocks):
                        pull[b] -= gram[k, other, b] * paths[other, b]
            if not active[k] and _largest_tail_sum(pull, zeros) <= fusion + tolerance:
                continue
            if _largest_tail_sum(pull, solved_for[k]) <= tolerance:
                continue
            anchor = 1e-300
            for b in range(n_blocks):
                anchor += _ANCHOR * abs(gram[k, k, b]) / n_blocks
            for b in range(n_blocks):
                weight[b] = max(gram[k, k, b], 0.0) + anchor
                anchored[b] = pull[b] + anchor * paths[k, b]
                solved_for[k, b] = pull[b]
            denoise(weight, anchored, fusion, sparsity, paths[k], knots)
            active[k] = _largest_tail_sum(paths[k], zeros) > 0
            moved = True
        if check_all and not moved:
            return True
        check_all = not moved
    return False


def new_workspace(length: int) -> np.ndarray:
    """Scratch space for `denoise` on a path of `length` points."""
    return np.zeros((5, 4 * length + 4))


@subroutine
def denoise(
    weight: np.ndarray,
    pull: np.ndarray,
    fusion: float,
    sparsity: np.ndarray,
    path: np.ndarray,
    workspace: np.ndarray,
) -> None:
    """Write to `path` the x that minimises, with x[-1] = 0 and positive weights,

        sum(weight * x**2 / 2 - pull * x + sparsity * |x|) + fusion * sum(|x[i] - x[i - 1]|).

    `sparsity` is empty where there is none.

    This is dynamic programming. The least cost so far, as a function of the latest value, has a
    rising, piecewise linear derivative, kept as a deque of knots: at each, the line gains some
    `slope` and `offset`. A step clips the derivative to [-fusion, fusion], and the two points at
    which it is cut bound the value on the way back.
    """
    n = len(path)
    knot, slope, offset = workspace[0], workspace[1], workspace[2]
    lows, highs = workspace[3], workspace[4]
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
        a, b, low = weight[i], -fusion - pull[i] - kink, -np.inf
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

        a, b, high = weight[i], fusion - pull[i] + kink, np.inf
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
