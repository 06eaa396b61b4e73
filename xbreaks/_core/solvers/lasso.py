"""The lasso by cyclic coordinate descent on cross-products.

These are the covariance updates of Friedman, Hastie and Tibshirani (2010). `products` is
(variable, predictor + 1). Its rows are the predictors and then the targets, and its last column is
each variable's sum of squares.
"""

import numpy as np

from ..kernel import lean_kernel, subroutine

MAX_SWEEPS = 200_000  # passes over the predictors, in one fit


@lean_kernel
def lasso_path(
    products: np.ndarray,
    target: int,
    grid: np.ndarray,
    unit: np.ndarray,
    max_links: int,
    tolerance: float,
    max_sweeps: int,
    scratch: np.ndarray,
    slopes: np.ndarray,
    rss: np.ndarray,
) -> bool:
    """The lasso of `target` at each (predictor,) penalty `grid[step] * unit`, with warm starts.

    Writes the (step, predictor) `slopes` and the (step,) residual sums of squares `rss`. After a
    step with more than `max_links` links, the rest get an infinite `rss`. `scratch` is
    (2, predictor). Returns whether every step converged.
    """
    penalty, residual_cross = scratch[0], scratch[1]
    all_converged = True
    for step in range(len(grid)):
        n_links = 0
        for k in range(len(unit)):
            penalty[k] = grid[step] * unit[k]
            slopes[step, k] = slopes[step - 1, k] if step else 0.0
            n_links += slopes[step, k] != 0
        if n_links > max_links:
            rss[step] = np.inf
            continue
        rss[step], converged = coordinate_descent(
            products, target, penalty, tolerance, max_sweeps, slopes[step], residual_cross
        )
        all_converged &= converged
    return all_converged


@subroutine
def coordinate_descent(
    products: np.ndarray,
    target: int,
    penalty: np.ndarray,
    tolerance: float,
    max_sweeps: int,
    slopes: np.ndarray,
    residual_cross: np.ndarray,
) -> tuple[float, bool]:
    """Minimise RSS / 2 + `penalty` @ |slopes|, starting from `slopes` and overwriting them.

    With the residuals r and soft thresholding S, each update is

        slope[k] = S(x[k]'r + x[k]'x[k] slope[k], penalty[k]) / x[k]'x[k].

    Stops when no coordinate alone can gain more than the share `tolerance` of the target's sum
    of squares. Returns the RSS, and whether it stopped for that reason. The (predictor,)
    `residual_cross` is overwritten with X'r.
    """
    width = len(slopes)
    cross, squares = products[width + target], max(products[width + target, width], 0.0)
    for k in range(width):
        residual_cross[k] = cross[k]
    for k in range(width):
        slope = slopes[k]
        if slope != 0:
            for other in range(width):
                residual_cross[other] -= products[k, other] * slope
    converged = False
    for _ in range(max_sweeps):
        converged = True
        for k in range(width):
            if slopes[k] == 0 and abs(residual_cross[k]) <= penalty[k]:
                continue
            curvature = products[k, k]
            partial_cross = residual_cross[k] + curvature * slopes[k]
            thresholded = partial_cross - min(max(partial_cross, -penalty[k]), penalty[k])
            step = (thresholded / curvature if curvature > 0 and squares > 0 else 0.0) - slopes[k]
            if step * step * curvature > tolerance * squares or (step != 0 and step == -slopes[k]):
                converged = False
                slopes[k] += step
                for other in range(width):
                    residual_cross[other] -= products[k, other] * step
        if converged:
            break
    rss = squares
    for k in range(width):
        rss -= slopes[k] * (cross[k] + residual_cross[k])
    return max(rss, 0.0), converged
