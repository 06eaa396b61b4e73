"""The lasso of each target on a range of samples, by coordinate descent on cross-products."""

import numpy as np

from ..kernel import kernel, lean_kernel, subroutine
from ..var.paper.design import Design, add_products, cross_products, skipped_samples

MAX_SWEEPS = 200_000


@subroutine
def _descend(
    products: np.ndarray,
    target: int,
    penalty: np.ndarray,
    tolerance: float,
    max_sweeps: int,
    slopes: np.ndarray,
    overlap: np.ndarray,
) -> tuple[float, bool]:
    """Minimise half the residual sum of squares plus `penalty @ |slopes|`, in place.

    Stops when no coordinate alone can gain more than the share `tolerance` of the target's sum
    of squares. Returns the residual sum of squares, and whether it stopped for that reason.
    `overlap` is left with the products of each predictor with the residuals.
    """
    width = len(slopes)
    cross, squares = products[width + target], max(products[width + target, width], 0.0)
    for k in range(width):
        overlap[k] = cross[k]
    for k in range(width):
        slope = slopes[k]
        if slope != 0:
            for other in range(width):
                overlap[other] -= products[k, other] * slope
    converged = False
    for _ in range(max_sweeps):
        converged = True
        for k in range(width):
            if slopes[k] == 0 and abs(overlap[k]) <= penalty[k]:
                continue
            size = products[k, k]
            pull = overlap[k] + size * slopes[k]
            shrunk = pull - min(max(pull, -penalty[k]), penalty[k])
            step = (shrunk / size if size > 0 and squares > 0 else 0.0) - slopes[k]
            if step * step * size > tolerance * squares or (step != 0 and step == -slopes[k]):
                converged = False
                slopes[k] += step
                for other in range(width):
                    overlap[other] -= products[k, other] * step
        if converged:
            break
    rss = squares
    for k in range(width):
        rss -= slopes[k] * (cross[k] + overlap[k])
    return max(rss, 0.0), converged


@kernel
def centered(total: np.ndarray) -> np.ndarray:
    """Cross-products about the means, if there is a constant. Its own become zeros."""
    width, count, about = total.shape[1] - 1, total[0, 0], total.copy()
    if count > 0.5:
        for variable in range(len(total)):
            mean = total[variable, 0] / count
            for k in range(width):
                about[variable, k] -= mean * total[0, k]
            about[variable, width] -= mean * total[variable, 0]
    for variable in range(len(total)):
        if about[variable, width] <= 1e-11 * total[variable, width]:  # flat: the rest is rounding
            for k in range(width + 1):
                about[variable, k] = 0.0
            for other in range(len(total) if variable < width else 0):
                about[other, variable] = 0.0
    return about


@kernel
def own_products(
    design: Design, total: np.ndarray, shared: np.ndarray, target: int, start: int, stop: int
) -> np.ndarray:
    """`shared`, the `centered` form of `total`, without the rows that `target` lacks."""
    samples = skipped_samples(design, target, start, stop)
    if not len(samples):
        return shared
    own = total.copy()
    add_products(design, samples, -1.0, own)
    return centered(own)


@kernel
def lasso_costs(
    design: Design, ranges: np.ndarray, eta: float, max_sweeps: int
) -> tuple[np.ndarray, bool]:
    """The least `rss + eta * |slopes|` by (range, target). Each range starts from the last."""
    n_channels, width = len(design.values), design.table.shape[2] - 1
    costs, slopes = np.zeros((len(ranges), n_channels)), np.zeros((n_channels, width))
    penalty, overlap = np.empty(width), np.empty(width)
    for k in range(width):
        penalty[k] = eta / 2
    all_converged = True
    for i in range(len(ranges)):
        start, stop = ranges[i, 0], ranges[i, 1]
        total = cross_products(design, start, stop)
        shared = centered(total)
        for target in range(n_channels):
            products = own_products(design, total, shared, target, start, stop)
            cost, converged = _descend(
                products, target, penalty, 1e-6, max_sweeps, slopes[target], overlap
            )
            for k in range(width):
                cost += eta * abs(slopes[target, k])
            costs[i, target] = cost
            all_converged &= converged
    return costs, all_converged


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
    """Write the slopes and the residual sum of squares at each penalty `grid[step] * unit`.

    After a step with more than `max_links` links, the rest get an infinite sum of squares.
    `scratch` is (2, predictor). Returns whether every step converged.
    """
    penalty, overlap, all_converged = scratch[0], scratch[1], True
    for step in range(len(grid)):
        n_links = 0
        for k in range(len(unit)):
            penalty[k], slopes[step, k] = grid[step] * unit[k], slopes[step - 1, k] if step else 0.0
            n_links += slopes[step, k] != 0
        if n_links > max_links:
            rss[step] = np.inf
            continue
        rss[step], converged = _descend(
            products, target, penalty, tolerance, max_sweeps, slopes[step], overlap
        )
        all_converged &= converged
    return all_converged
