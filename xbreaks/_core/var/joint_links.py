"""Links that matter only together, which the selection of single equations drops.

Among collinear channels, each equation picks its own few of many predictors that are nearly alike.
Each predicts well, but their errors no longer cancel between channels as the true ones do. Run as a
system, such a model can explode, or imply many times the variance that the data have. Least squares
is free of this, since all its equations have the same predictors. So channels whose noise is
correlated are made to share their predictors, until the model agrees with the data.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..arrays import diagonals, portions
from ..data.moments import Moments, for_solvers, partial_out, regressions_of, residuals_of
from ..data.samples import in_tasks
from ..settings import Map
from ..solvers.stepwise import MIN_UNEXPLAINED, link_threshold, new_factor, refit_on
from .companion import companion_matrix

_MAX_MISMATCH = 1.3  # the factor within which a model's variances should be those of the data
_UNSTABLE_MISMATCH = 3.0  # of an unstable model, times its variance's growth within the segment
_LINK_GROWTH = 1.5  # the factor on the number of links, from one try to the next
_MIN_ROWS_PER_LINK = 2
_MAX_RESPONSE = 2**24  # samples: a model whose impulse response lasts longer counts as unstable


class _Mismatch(NamedTuple):
    """Each segment's factors, of 1 or more, between its model's variances and the data's.

    They are those of the worst channel.
    """

    from_dropped_links: np.ndarray  # in either direction; 1 for least squares
    overall: np.ndarray  # that, or the excess from any cause, such as a trend


def with_joint_links(
    segments: list[Moments], slopes: np.ndarray, floor: np.ndarray, run: Map
) -> np.ndarray:
    """The sparse (segment, target, predictor) `slopes`, with more links where they are needed."""
    if slopes.shape[1] == 1:
        return slopes
    tasks = in_tasks(np.arange(len(segments)), 5 * slopes.shape[2] ** 3)
    jobs = [([segments[one] for one in task], slopes[task], floor[task]) for task in tasks]
    return np.concatenate(run(_complete_segments, jobs, "estimation"))


def _complete_segments(job: tuple[list[Moments], np.ndarray, np.ndarray]) -> np.ndarray:
    segments, slopes, floor = job
    completed = slopes.copy()
    n_fixed = segments[0].n_fixed
    for part in portions(len(segments), 4 * segments[0].total.nbytes):
        totals = np.array([one.total for one in segments[part]])
        products = partial_out(totals, n_fixed)[0][:, n_fixed:, n_fixed:]
        mismatch = _variance_mismatch(segments[part], products, slopes[part], floor[part])
        disagrees = (mismatch.from_dropped_links > _MAX_MISMATCH) & slopes[part].any(axis=(1, 2))
        for place in np.flatnonzero(disagrees).tolist():
            one, worst = part.start + place, mismatch.overall[place]
            own = segments[one], products[place], slopes[one], floor[one]
            completed[one] = _add_links(*own, worst)
    return completed


def _add_links(
    moments: Moments, products: np.ndarray, slopes: np.ndarray, floor: np.ndarray, mismatch: float
) -> np.ndarray:
    """One segment's (target, predictor) `slopes`, refitted with more links in order of priority.

    `mismatch` is theirs so far. A denser fit is kept if it brings that within `_MAX_MISMATCH`, or
    lowers it by that factor. `products` are (variable, variable) for the lags and the targets, with
    the constant and the drivers partialled out.
    """
    priority = _link_priority(products, slopes, moments.n_usable)
    priority[slopes != 0] = np.inf
    if moments.n_usable > slopes.shape[1]:
        priority[:, _collinear_predictors(products[: slopes.shape[1], : slopes.shape[1]])] = 0
    order = np.argsort(-priority, axis=1, kind="stable")
    falling = np.sort(priority[priority > 0])[::-1]
    best, n_links = slopes, int(np.count_nonzero(slopes))
    while mismatch > _MAX_MISMATCH and n_links < len(falling):
        n_links = min(int(_LINK_GROWTH * n_links) + 1, len(falling))
        counts = (priority >= falling[n_links - 1]).sum(axis=1)
        if _MIN_ROWS_PER_LINK * counts.max() > moments.n_rows.max():
            break
        counts = np.minimum(counts, moments.n_rows // _MIN_ROWS_PER_LINK)  # for gappy channels
        denser = _least_squares_on(moments, order, counts, floor)
        [new] = _variance_mismatch([moments], products[None], denser[None], floor[None]).overall
        if new <= max(mismatch / _MAX_MISMATCH, _MAX_MISMATCH):  # or it is not worth the links
            best, mismatch = denser, new
    return best


def _link_priority(products: np.ndarray, slopes: np.ndarray, n_rows: int) -> np.ndarray:
    """How much each (target, predictor) is used by the channels that share the target's noise."""
    noise = _residual_products(products, slopes)
    squares = np.maximum(noise.diagonal(), 1e-100)
    r_squared = noise**2 / squares / squares[:, None]
    is_beyond_chance = n_rows * r_squared > link_threshold(noise.size)
    effects = slopes**2 * products.diagonal()[: slopes.shape[1]]
    variances = np.maximum(products.diagonal()[slopes.shape[1] :], 1e-100)
    use = (r_squared * is_beyond_chance) @ (effects / variances[:, None])
    # Last come the predictors that none of them uses, so that the tries end in least squares.
    is_correlated = is_beyond_chance.sum(axis=1, keepdims=True) > 1
    return use + np.finfo(float).tiny * is_correlated


def _collinear_predictors(products: np.ndarray) -> np.ndarray:
    """Predictors that the others explain exactly, as after an average reference.

    Pivoted Cholesky factorisation finds them. All equations must leave out the same ones, or the
    model can explode where no data are.
    """
    size = np.sqrt(np.maximum(products.diagonal(), 1e-100))
    # With a margin, so that the solver finds none of the rest redundant, in whatever order.
    _, pivots, rank, _ = dpstrf(products / size / size[:, None], tol=100 * MIN_UNEXPLAINED)
    return pivots[rank:] - 1


def _least_squares_on(
    moments: Moments, order: np.ndarray, counts: np.ndarray, floor: np.ndarray
) -> np.ndarray:
    """Least squares of each target on the first `counts` predictors in its `order`."""
    slopes = np.zeros((len(order), 1 + order.shape[1]))
    factor = new_factor(counts.max(), slopes.shape[1])
    for totals, _, serves in regressions_of([moments], np.arange(len(order))):
        matrices = for_solvers(totals, moments.n_fixed, len(order))
        for products, targets in zip(matrices, map(np.flatnonzero, serves), strict=True):
            refit_on(products, targets, 1 + order, counts, moments.n_rows, floor, factor, slopes)
    return slopes[:, 1:]


def _residual_products(products: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The (..., target, target) cross-products of the residuals of `slopes`."""
    width = slopes.shape[-1]
    residual_cross = products[..., width:, :] - slopes @ products[..., :width, :]
    return residual_cross[..., width:] - residual_cross[..., :width] @ slopes.mT


def _variance_mismatch(
    segments: list[Moments], products: np.ndarray, slopes: np.ndarray, floor: np.ndarray
) -> _Mismatch:
    """Compare the stationary variances of (segment, target, predictor) `slopes` with the data's.

    With the companion form x = C x_before + e, the data's covariance G solves the discrete
    Lyapunov equation G = C G C' + N + D + D'. N is the noise's covariance, and D that of e with the
    prediction, which is zero for least squares on all predictors. The model's equation lacks D.
    """
    n_segments, n_channels, width = slopes.shape
    companion = companion_matrix(slopes)
    n_rows = np.maximum([one.n_usable for one in segments], 1)
    freedom = np.maximum(n_rows[:, None] - np.count_nonzero(slopes, axis=2), 1)
    residual_cross = residuals_of(segments, slopes).cross[..., segments[0].n_fixed : -n_channels]
    residual_cross /= np.maximum([one.n_rows for one in segments], 1)[..., None]

    # N and D + D' each are some first rows, with zeros below, plus their transpose.
    halves = np.zeros((n_segments, 2, n_channels, width))
    noise = _residual_products(products, slopes) / np.sqrt(freedom[:, None] * freedom[..., None])
    halves[:, 0, :, :n_channels], halves[:, 1] = noise / 2, residual_cross @ companion.mT

    powers, n_doublings, log_radius = _matrix_powers(companion)
    solutions = np.zeros(halves.shape[:3])
    for count in set(n_doublings[log_radius < 0].tolist()):
        some = (n_doublings == count) & (log_radius < 0)
        own_powers = [power[some] for power in powers[:count]]
        solutions[some] = _lyapunov_by_doubling(own_powers, halves[some])
    variance = diagonals(products)[:, width:] / n_rows[:, None] + floor
    implied, shortfall = solutions.swapaxes(0, 1) / variance
    ratio = np.maximum(1 - shortfall, 1e-9)
    from_dropped_links = np.maximum(ratio.max(axis=1), 1 / ratio.min(axis=1))
    overall = np.maximum(from_dropped_links, implied.max(axis=1))
    unstable = np.flatnonzero(log_radius >= 0)
    from_dropped_links[unstable] = np.inf
    log_growth = np.minimum(2 * n_rows * log_radius, 700.0)  # short of overflow
    overall[unstable] = _UNSTABLE_MISMATCH * np.exp(log_growth[unstable])
    return _Mismatch(from_dropped_links, overall)


def _matrix_powers(companion: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The powers 1, 2, 4 and so on of (segment, predictor, predictor) matrices, by squaring.

    Also returns how many of them each segment takes to decay, and its `log_radius`. Where they do
    not decay, that is about the log of the spectral radius, by Gelfand's formula. Elsewhere it
    is -1.
    """
    powers = [companion]
    n_doublings = np.zeros(len(companion), dtype=np.int64)
    log_radius = np.full(len(companion), -1.0)
    while not n_doublings.all():
        power, exponent = powers[-1] @ powers[-1], 2 ** len(powers)
        norm = np.sqrt(np.vecdot(power, power).sum(axis=1))
        has_decayed = norm < 0.03
        is_unstable = ~has_decayed & (~(norm < 1e30) | (exponent > _MAX_RESPONSE))
        log_radius[is_unstable] = np.maximum(np.log(norm[is_unstable]) / exponent, 0.0)
        n_doublings[(has_decayed | is_unstable) & (n_doublings == 0)] = len(powers)
        power[n_doublings > 0] = 0
        powers.append(power)
    return powers, n_doublings, log_radius


def _lyapunov_by_doubling(powers: list[np.ndarray], halves: np.ndarray) -> np.ndarray:
    """The channels' variances in the solution of G = C G C' + Q, as (segment, input, channel).

    G is the sum over k of C^k Q C'^k. Each Q is its (segment, input, channel, predictor) `halves`,
    with zeros below, plus the transpose. Each of the `powers` of C doubles the number of terms
    (Smith, 1968), in any order. So the first ones double thin factors, which is cheaper: the rows
    that are wanted, and then the two factors of Q.
    """
    n_segments, _, n_channels, width = halves.shape
    rows = np.tile(np.eye(n_channels, width), (n_segments, 1, 1, 1))
    factors = np.hstack([rows, halves])
    powers = [power[:, None] for power in powers]
    while powers and rows.shape[2] < width:
        rows = np.concatenate([rows, rows @ powers.pop()], axis=2)
    while powers and factors.shape[2] < width:
        factors = np.concatenate([factors, factors @ powers.pop().mT], axis=2)
    total = 2 * factors[:, :1].mT @ factors[:, 1:]  # a transpose adds as much to the diagonal
    for power in powers:
        total += power @ total @ power.mT
    terms = np.vecdot(rows @ total, rows)
    return terms.reshape(*terms.shape[:2], -1, n_channels).sum(axis=2)
