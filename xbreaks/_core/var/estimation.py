"""A VAR's order, and each segment's whole model once its links are known, in the input's units."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import diagonals, portions, rank_within
from ..data.moments import (
    ROWS_AT_ONCE,
    Lagged,
    Moments,
    residuals_of,
    segment_moments,
    variables_at,
)
from ..data.samples import in_tasks
from ..data.series import Series
from ..data.stack import Pieces, Stack
from ..kernel import lean_kernel
from ..outcomes import Curve, common
from ..settings import Map, Settings
from ..solvers.stepwise import link_threshold, sparse_deviances
from .companion import spectral_radius
from .sizes import max_lags, min_samples

_MAX_ACF_LAG = 10  # up to which the residuals' autocorrelations are checked
# The residuals' correlations use at most so many rows of a long recording, and at least so many of
# each segment.
_MAX_ROWS, _MIN_ROWS = 2**15, 2**11
# The order is chosen on at most so many segments and rows. More would not change the choice.
_MAX_ORDER_SEGMENTS, _MAX_ORDER_ROWS = 32, 2**16


class Slopes(NamedTuple):
    """The selected links of every segment, in standardised units."""

    slopes: np.ndarray  # (segment, target, predictor)
    low_rank: np.ndarray | None  # that part of `slopes`
    n_parameters: np.ndarray  # (segment, target): the degrees of freedom that the slopes use
    rho: np.ndarray  # (recording,)
    bic: list[Curve]  # each recording's, by rho; empty where rho was given
    converged: np.ndarray  # (recording,)


def segment_models(
    stack: Stack, ranges: np.ndarray, moments: list[Moments], fits: Slopes, lags: int, run: Map
) -> dict[str, np.ndarray]:
    """The result's fields along the (segment, 2) `ranges`, from the `moments` and slopes of each.

    The intercepts and the drivers' effects are least squares given the slopes. The noise's variance
    is the residual sum of squares over its degrees of freedom.
    """
    scaling, slopes, n_fixed = stack.scaling, fits.slopes, moments[0].n_fixed
    owner = stack.numbering.owner(ranges[:, 0])
    scale, center = scaling.scale[owner], scaling.center.mean(axis=1)[owner]
    parts = portions(len(moments), moments[0].total.nbytes)
    residuals = [residuals_of(moments[part], slopes[part]) for part in parts]
    weights = np.vstack([one.weights for one in residuals])
    rss = np.vstack([one.rss for one in residuals])
    n_rows = np.array([segment.n_rows for segment in moments])
    freedom = np.maximum(n_rows - fits.n_parameters - (n_fixed - 1) - scaling.centered, 1)
    deviation = scale * np.sqrt(np.maximum(rss, 0) / freedom)
    correlation, autocorrelation = _residual_correlations(stack, ranges, weights, lags)

    # In the input's units each predictor brings its centre along.
    level = -weights[..., 0] * scaling.centered
    level -= np.vecdot(slopes, np.tile(center / scale, lags)[:, None])
    effects = np.zeros((*level.shape, stack.n_exog))
    exog = stack.exog_scaling
    if exog:
        used = -weights[..., 1:n_fixed] / exog.scale[owner, None]
        level -= np.vecdot(used, exog.center.mean(axis=1)[owner, None])
        effects = exog.reinsert_channels(used * scale[..., None], 2)
    # numpy keeps the GIL for the eigenvalues of just a few matrices, so the tasks are large.
    radii = run(spectral_radius, in_tasks(slopes, slopes.shape[2] ** 3, most=2), "estimation")
    covariance = correlation * deviation[:, None] * deviation[..., None]
    fields = {
        "coefficients": scaling.in_input_units(slopes, owner),
        "intercept": scaling.reinsert_channels(center + scale * level, 1),
        "exog_coefficients": scaling.reinsert_channels(effects, 1),
        "noise_covariance": scaling.reinsert_channels(covariance, 1, 2),
        "spectral_radius": np.concatenate(radii),
        "residual_autocorrelation": autocorrelation,
    }
    if fits.low_rank is not None:
        fields["low_rank_coefficients"] = scaling.in_input_units(fits.low_rank, owner)
    return fields


def _residual_correlations(
    stack: Stack, ranges: np.ndarray, weights: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' (segment, target, target) correlations, and their (segment,) autocorrelation.

    The (segment, target, variable) `weights` give the residuals. The autocorrelation is the root
    mean square over the channels, less what chance gives, at the lag where that is largest.
    """
    owner, n_channels = stack.numbering.owner(ranges[:, 0]), weights.shape[1]
    if len(stack.edges) > 2:
        most = np.maximum(_MAX_ROWS // np.bincount(owner), _MIN_ROWS)
        surplus = np.maximum(ranges[:, 1] - ranges[:, 0] - most[owner], 0)
        ranges = ranges + surplus[:, None] // 2 * [1, -1]
    pieces = stack.by_tile(ranges)
    jobs = {tile: (own, weights[own.number]) for tile, own in pieces.items()}
    found = stack.tiles.map(partial(_residual_products, lags=lags), jobs, "estimation")
    products = np.zeros((len(ranges), n_channels + _MAX_ACF_LAG + 1, n_channels))
    for own, of_tile in zip(pieces.values(), found, strict=True):
        products[own.number] += of_tile

    n_rows = np.maximum(products[:, -1], 1)
    squares = np.maximum(diagonals(products), 1e-300)
    size, resolved = np.sqrt(squares), squares + n_rows * stack.scaling.floor[owner]
    autocorrelation = products[:, n_channels:-1] / resolved[:, None]
    # Four standard errors above the mean square of white noise.
    by_chance = (1 / n_rows).mean(axis=1) * (1 + 4 * np.sqrt(2 / n_channels))
    excess = (autocorrelation**2).mean(axis=2).max(axis=1) - by_chance
    correlation = products[:, :n_channels] / size[:, None] / size[..., None]
    return correlation, np.sqrt(np.maximum(excess, 0))


def _residual_products(series: Series, job: tuple[Pieces, np.ndarray], lags: int) -> np.ndarray:
    """The residuals' sums of products in each piece, as (piece, row, target).

    The rows are the products with each target, those with itself at each lag, and then the count.
    """
    (_, owner, ranges), weights = job
    lagged, n_channels = Lagged.of(series, lags), series.n_channels
    counted = series.known & series.has_history(lags)[:, None]
    rows = np.maximum(series.rows_of(ranges), lags * series.n_trials).tolist()
    found = np.zeros((len(rows), n_channels + _MAX_ACF_LAG + 1, n_channels))
    for recording, (low, high), own, products in zip(
        owner.tolist(), rows, weights, found, strict=True
    ):
        errors = np.empty((n_channels, max(high - low, 0)))
        for first in range(low, high, ROWS_AT_ONCE):
            variables = variables_at(
                lagged, recording, np.arange(first, min(first + ROWS_AT_ONCE, high))
            )
            errors[:, first - low : first - low + ROWS_AT_ONCE] = own @ variables
        _autocovariance_sums(
            errors, counted[recording], low, series.n_trials, products[n_channels:]
        )
        products[:n_channels] = errors @ errors.T
    return found


@lean_kernel
def _autocovariance_sums(
    errors: np.ndarray, counted: np.ndarray, first: int, n_trials: int, products: np.ndarray
) -> None:
    """Zero the (target, row) `errors` that do not count. Write their products and their count."""
    for target in range(len(errors)):
        own, counts, count = errors[target], counted[target, first:], 0
        for t in range(len(own)):
            own[t] *= counts[t]
            count += counts[t]
        products[_MAX_ACF_LAG, target] = count
        for lag in range(_MAX_ACF_LAG):
            later, total = own[(lag + 1) * n_trials :], 0.0
            for t in range(len(later)):
                total += own[t] * later[t]
            products[lag, target] = total


def max_order(stack: Stack, settings: Settings) -> int:
    """The most lags that the recordings' size and their gaps leave room for."""
    most = min(
        max_lags(stack.n_positions, len(stack.scaling.channel_used), settings),
        max_lags(stack.n_samples, stack.n_channels, settings),
    )
    while most > 1:
        needed = max(stack.n_samples / 2, min_samples(most))
        if common(stack.timeline.n_with_history(most) >= needed):
            break
        most -= 1
    return most


def select_orders(stack: Stack, segments: np.ndarray, most: int) -> np.ndarray:
    """Each recording's order of up to `most` with the least criterion on the (segment, 2) ranges.

    The criterion is the deviance of sparse fits inside the segments, so that no break passes for
    autocorrelation. Every order is fitted to the same rows, and pays the same for a link. One more
    lag must gain what its links could not have gained by chance.
    """
    numbering, n_channels = stack.numbering, stack.n_channels
    owner, counts = numbering.owner(segments[:, 0]), numbering.count(segments[:, 0])
    segments = segments[rank_within(owner) % (1 + counts[owner] // _MAX_ORDER_SEGMENTS) == 0]
    owner, counts = numbering.owner(segments[:, 0]), numbering.count(segments[:, 0])
    if stack.n_samples > _MAX_ORDER_ROWS:
        segments[:, 1] = np.minimum(
            segments[:, 1], segments[:, 0] + _MAX_ORDER_ROWS // counts[owner]
        )

    threshold = link_threshold(1 + n_channels * most)
    n_false = counts * n_channels**2 * np.exp(-threshold / 2)  # links expected at each lag
    per_lag = 2 * (n_false + 3 * np.sqrt(n_false)) + np.log(stack.n_samples)
    costs, moments = np.outer(per_lag, np.arange(most)), segment_moments(stack, segments, most)
    deviances = sparse_deviances(moments, stack.scaling.floor[owner], range(1, most + 1), threshold)
    np.add.at(costs, owner, deviances.sum(axis=2))
    return 1 + costs.argmin(axis=1)
