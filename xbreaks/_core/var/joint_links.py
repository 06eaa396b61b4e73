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
from ..data.moments import Moments, for_solvers, partialled, regressions_of, residuals_of
from ..data.samples import in_tasks
from ..settings import Map
from ..solvers.stepwise import COLLINEAR, link_threshold, new_factor, refit_on
from .companion import companion_matrix

_AGREES = 1.3  # the factor within which a model's variances should be those of the data
_UNSTABLE = 3.0  # counts as so far off, times what the model's variance grows within the segment
_GROWTH = 1.5  # of the number of links, from one try to the next
_ROWS_PER_LINK = 2
_LONGEST_RESPONSE = 2**24  # samples: a model whose response lasts longer counts as unstable


class _Mismatch(NamedTuple):
    """Each segment's factors, of 1 or more, between its model's variances and the data's.

    They are those of the worst channel.
    """

    from_dropped_links: np.ndarray  # in either direction; 1 for least squares
    in_all: np.ndarray  # that, or the excess from any cause, such as a trend


def with_joint_links(
    segments: list[Moments], slopes: np.ndarray, floor: np.ndarray, run: Map
) -> np.ndarray:
    """The sparse (segment, target, predictor) `slopes`, with more links where they are needed."""
    if slopes.shape[1] == 1:
        return slopes
    tasks = in_tasks(np.arange(len(segments)), 5 * slopes.shape[2] ** 3)
    jobs = [([segments[one] for one in task], slopes[task], floor[task]) for task in tasks]
    return np.concatenate(run(_of_segments, jobs, "estimation"))


def _of_segments(job: tuple[list[Moments], np.ndarray, np.ndarray]) -> np.ndarray:
    segments, slopes, floor = job
    completed = slopes.copy()
    for part in portions(len(segments), 4 * segments[0].total.nbytes):
        products = _free_products(segments[part])
        mismatch = _mismatch(segments[part], products, slopes[part], floor[part])
        disagrees = (mismatch.from_dropped_links > _AGREES) & slopes[part].any(axis=(1, 2))
        for place in np.flatnonzero(disagrees).tolist():
            one, least = part.start + place, mismatch.in_all[place]
            completed[one] = _denser(segments[one], products[place], slopes[one], floor[one], least)
    return completed


def _denser(
    moments: Moments, products: np.ndarray, slopes: np.ndarray, floor: np.ndarray, least: float
) -> np.ndarray:
    """Try more and more links. `least` is the mismatch of the `slopes` so far."""
    priority = _priority(products, slopes, moments.n_usable)
    priority[slopes != 0] = np.inf
    if moments.n_usable > slopes.shape[1]:
        priority[:, _redundant(products[: slopes.shape[1], : slopes.shape[1]])] = 0
    order = np.argsort(-priority, axis=1, kind="stable")
    falling = np.sort(priority[priority > 0])[::-1]
    best, n_links = slopes, int(np.count_nonzero(slopes))
    while least > _AGREES and n_links < len(falling):
        n_links = min(int(_GROWTH * n_links) + 1, len(falling))
        counts = (priority >= falling[n_links - 1]).sum(axis=1)
        if _ROWS_PER_LINK * counts.max() > moments.n_rows.max():
            break
        counts = np.minimum(counts, moments.n_rows // _ROWS_PER_LINK)  # for a channel with gaps
        denser = _refitted(moments, order, counts, floor)
        [factor] = _mismatch([moments], products[None], denser[None], floor[None]).in_all
        if factor <= max(least / _AGREES, _AGREES):  # or it is not worth the links
            best, least = denser, factor
    return best


def _free_products(segments: list[Moments]) -> np.ndarray:
    """Those of the lags and the targets, less what the constant and the drivers explain."""
    totals, n_fixed = np.array([one.total for one in segments]), segments[0].n_fixed
    return partialled(totals, n_fixed)[0][:, n_fixed:, n_fixed:]


def _priority(products: np.ndarray, slopes: np.ndarray, n_rows: int) -> np.ndarray:
    """How much each (target, predictor) is used by the channels that share the target's noise."""
    noise = _residual_products(products, slopes)
    squares = np.maximum(noise.diagonal(), 1e-100)
    shared = noise**2 / squares / squares[:, None]
    is_beyond_chance = n_rows * shared > link_threshold(noise.size)
    effects = slopes**2 * products.diagonal()[: slopes.shape[1]]
    variances = np.maximum(products.diagonal()[slopes.shape[1] :], 1e-100)
    use = (shared * is_beyond_chance) @ (effects / variances[:, None])
    # Last come the predictors that none of them uses, so that the tries end in least squares.
    is_correlated = is_beyond_chance.sum(axis=1, keepdims=True) > 1
    return use + np.finfo(float).tiny * is_correlated


def _redundant(products: np.ndarray) -> np.ndarray:
    """Predictors that the others explain exactly, as after an average reference.

    All equations must leave out the same ones, or the model can explode where no data are.
    """
    size = np.sqrt(np.maximum(products.diagonal(), 1e-100))
    # With a margin, so that the solver finds none of the rest redundant, in whatever order.
    _, pivots, rank, _ = dpstrf(products / size / size[:, None], tol=100 * COLLINEAR)
    return pivots[rank:] - 1


def _refitted(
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


def _mismatch(
    segments: list[Moments], products: np.ndarray, slopes: np.ndarray, floor: np.ndarray
) -> _Mismatch:
    """With the state x = C x_before + e, the data's covariance G solves G = C G C' + N + D + D'.

    N is the noise's covariance, and D that of e with the prediction. The model's lacks D.
    """
    n_segments, n_channels, width = slopes.shape
    companion = companion_matrix(slopes)
    n_rows = np.maximum([one.n_usable for one in segments], 1)
    freedom = np.maximum(n_rows[:, None] - np.count_nonzero(slopes, axis=2), 1)
    left = residuals_of(segments, slopes).overlap[..., segments[0].n_fixed : -n_channels]
    left /= np.maximum([one.n_rows for one in segments], 1)[..., None]

    # N and D + D' each are some first rows, with zeros below, plus their transpose.
    halves = np.zeros((n_segments, 2, n_channels, width))
    noise = _residual_products(products, slopes) / np.sqrt(freedom[:, None] * freedom[..., None])
    halves[:, 0, :, :n_channels], halves[:, 1] = noise / 2, left @ companion.mT

    powers, n_doublings, growth = _squares(companion)
    accumulated = np.zeros(halves.shape[:3])
    for count in set(n_doublings[growth < 0].tolist()):
        some = (n_doublings == count) & (growth < 0)
        accumulated[some] = _accumulated([power[some] for power in powers[:count]], halves[some])
    variance = diagonals(products)[:, width:] / n_rows[:, None] + floor
    implied, lacking = accumulated.swapaxes(0, 1) / variance
    ratio = np.maximum(1 - lacking, 1e-9)
    from_dropped_links = np.maximum(ratio.max(axis=1), 1 / ratio.min(axis=1))
    in_all = np.maximum(from_dropped_links, implied.max(axis=1))
    unstable = np.flatnonzero(growth >= 0)
    from_dropped_links[unstable] = np.inf
    in_all[unstable] = _UNSTABLE * np.exp(np.minimum(2 * n_rows * growth, 700.0)[unstable])
    return _Mismatch(from_dropped_links, in_all)


def _residual_products(products: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The (..., target, target) of the residuals."""
    width = slopes.shape[-1]
    overlap = products[..., width:, :] - slopes @ products[..., :width, :]
    return overlap[..., width:] - overlap[..., :width] @ slopes.mT


def _accumulated(powers: list[np.ndarray], halves: np.ndarray) -> np.ndarray:
    """The (segment, input, channel) variances in the sum over k of C^k Q C'^k.

    Each of the `powers` of C doubles the number of terms, in any order. So the first ones double
    thin factors, which is cheaper: the rows that are wanted, and then the two factors of Q.
    """
    n_segments, _, n_channels, width = halves.shape
    rows = np.tile(np.eye(n_channels, width), (n_segments, 1, 1, 1))
    factors, powers = np.hstack([rows, halves]), [power[:, None] for power in powers]
    while powers and rows.shape[2] < width:
        rows = np.concatenate([rows, rows @ powers.pop()], axis=2)
    while powers and factors.shape[2] < width:
        factors = np.concatenate([factors, factors @ powers.pop().mT], axis=2)
    total = 2 * factors[:, :1].mT @ factors[:, 1:]  # a transpose adds as much to the diagonal
    for power in powers:
        total += power @ total @ power.mT
    terms = np.vecdot(rows @ total, rows)
    return terms.reshape(*terms.shape[:2], -1, n_channels).sum(axis=2)


def _squares(companion: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The powers 1, 2, 4 and so on, and how many each segment takes to die away.

    The last array is about the log of the spectral radius where they do not, and elsewhere -1.
    """
    powers, count = [companion], np.zeros(len(companion), dtype=np.int64)
    growth = np.full(len(companion), -1.0)
    while not count.all():
        power, exponent = powers[-1] @ powers[-1], 2 ** len(powers)
        size = np.sqrt(np.vecdot(power, power).sum(axis=1))
        has_died = size < 0.03
        is_unstable = ~has_died & (~(size < 1e30) | (exponent > _LONGEST_RESPONSE))
        growth[is_unstable] = np.maximum(np.log(size[is_unstable]) / exponent, 0.0)
        count[(has_died | is_unstable) & (count == 0)] = len(powers)
        power[count > 0] = 0
        powers.append(power)
    return powers, count, growth
