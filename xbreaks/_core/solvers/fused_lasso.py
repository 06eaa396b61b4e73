"""The fused lasso of one target, by block coordinate descent over its predictors."""

from typing import NamedTuple

import numpy as np

from ..kernel import subroutine
from .total_variation import denoise, new_workspace

MOST_SWEEPS = 20_000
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
    most_sweeps: int,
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
        Whether the tolerance was met within `most_sweeps`.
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
    for _ in range(most_sweeps):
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
