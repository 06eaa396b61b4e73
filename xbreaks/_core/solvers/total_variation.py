"""Weighted total-variation denoising in one dimension, exactly and in linear time."""

import numpy as np

from ..kernel import subroutine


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
