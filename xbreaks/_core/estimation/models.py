"""From the slopes of each segment to its full model, in the input's units."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..companion import spectral_radius
from ..limits import fewest_samples
from ..outcomes import Curve
from ..recording.moments import Moments, regression_rows
from ..recording.recording import Recording
from ..recording.series import Series

_LAGS_CHECKED = 10
_MOST_ROWS, _FEWEST_ROWS = 2**15, 2**11  # of a long recording and of each segment in it, for the
# correlations of the residuals


class Slopes(NamedTuple):
    """The selected links of every segment, in standardised units."""

    slopes: np.ndarray  # (segment, target, predictor)
    low_rank: np.ndarray | None  # that part of `slopes`
    n_parameters: np.ndarray  # (segment, target): the degrees of freedom that the slopes use
    rho: float
    bic: Curve  # by rho; empty where rho was given
    converged: bool


class Models(NamedTuple):
    """The vector autoregression of each segment."""

    coefficients: np.ndarray  # (segment, lag, target, source)
    intercept: np.ndarray  # (segment, target)
    exog_coefficients: np.ndarray  # (segment, target, regressor)
    noise_covariance: np.ndarray  # (segment, target, source)
    spectral_radius: np.ndarray  # (segment,)
    residual_autocorrelation: np.ndarray  # (segment,)


def trimmed(segments: np.ndarray, margins: np.ndarray, lags: int, kept: float) -> np.ndarray:
    """Cut (break, 2) `margins`, before and after each break, out of the segments.

    A segment keeps the share `kept` of its samples, and enough to be fitted: its margins give way.
    """
    cuts = np.zeros_like(segments)
    cuts[1:, 0], cuts[:-1, 1] = margins[:, 1], margins[:, 0]
    length = segments[:, 1] - segments[:, 0]
    fewest = np.maximum((length * kept + 1e-9).astype(np.int64), fewest_samples(lags))
    spare = np.maximum(length - fewest, 0)
    wanted = np.maximum(cuts.sum(axis=1), 1)
    cuts = cuts * np.minimum(spare, wanted)[:, None] // wanted[:, None]
    return segments + cuts * [1, -1]


def complete_models(
    recording: Recording, ranges: np.ndarray, moments: list[Moments], fits: Slopes, lags: int
) -> Models:
    """Add the intercepts, the drivers' effects and the noise to the slopes."""
    scaling, slopes, n_fixed = recording.scaling, fits.slopes, moments[0].n_fixed
    weights, rss = map(np.array, zip(*map(_equations, moments, slopes), strict=True))
    n_rows = np.array([segment.n_rows for segment in moments])
    freedom = np.maximum(n_rows - fits.n_parameters - (n_fixed - 1) - scaling.centered, 1)
    deviation = scaling.scale * np.sqrt(np.maximum(rss, 0) / freedom)
    correlation, memory = _residual_correlations(recording, ranges, weights, lags)

    # In the input's units each predictor brings its centre along.
    center = scaling.center.mean(axis=0)
    level = -weights[..., 0] * scaling.centered - slopes @ np.tile(center / scaling.scale, lags)
    effects = np.zeros((*level.shape, recording.n_exog))
    if exog := recording.exog_scaling:
        used = -weights[..., 1:n_fixed] / exog.scale
        level -= used @ exog.center.mean(axis=0)
        effects = exog.spread_channels(used * scaling.scale[:, None], 2)
    return Models(
        scaling.in_input_units(slopes),
        scaling.spread_channels(center + scaling.scale * level, 1),
        scaling.spread_channels(effects, 1),
        scaling.spread_channels(correlation * deviation[:, None] * deviation[..., None], 1, 2),
        np.array([spectral_radius(links) for links in slopes]),
        memory,
    )


def _equations(moments: Moments, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (target, variable) weights that give the residuals, and their sums of squares."""
    n_channels, n_fixed = len(slopes), moments.n_fixed
    weights = np.hstack([np.zeros((n_channels, n_fixed)), -slopes, np.eye(n_channels)])
    rss = np.empty(n_channels)
    for targets, total in moments.groups(np.arange(n_channels)):
        weights[targets, :n_fixed] = -_fixed_effects(
            total[:n_fixed, :n_fixed], weights[targets] @ total[:, :n_fixed]
        )
        rss[targets] = np.einsum("tv,tv->t", weights[targets] @ total, weights[targets])
    return weights, rss


def _fixed_effects(gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Least squares, in which a driver that is constant here leaves its effect to the constant."""
    count = gram[0, 0] if gram[0, 0] > 0.5 else np.inf
    level, means = cross[:, :1] / count, gram[0, 1:] / count
    if len(gram) == 1:
        return level
    about_means = gram[1:, 1:] - np.outer(means, gram[0, 1:])
    varies = about_means.diagonal() > 1e-9 * gram.diagonal()[1:]
    inverse = np.linalg.pinv(about_means * varies * varies[:, None], 1e-10, hermitian=True)
    effects = (cross[:, 1:] - cross[:, :1] * means) @ inverse
    return np.hstack([level - effects @ means[:, None], effects])


def _residual_correlations(
    recording: Recording, ranges: np.ndarray, weights: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's (target, target) correlations, and the memory that its residuals have left.

    That memory is the root mean square over the channels of the autocorrelation, less what chance
    gives, at the lag where it is largest.
    """
    if len(recording.edges) > 2:
        surplus = np.maximum(
            ranges[:, 1] - ranges[:, 0] - max(_MOST_ROWS // len(ranges), _FEWEST_ROWS), 0
        )
        ranges = ranges + surplus[:, None] // 2 * [1, -1]
    pieces, n_channels = recording.by_tile(ranges), weights.shape[1]
    jobs = {tile: (own, weights[[piece[0] for piece in own]]) for tile, own in pieces.items()}
    found = recording.tiles.map(partial(_residual_products, lags=lags), jobs, "estimation")
    products = np.zeros((len(ranges), n_channels + _LAGS_CHECKED + 1, n_channels))
    for own, of_tile in zip(pieces.values(), found, strict=True):
        products[[piece[0] for piece in own]] += of_tile

    n_rows = np.maximum(products[:, -1], 1)
    squares = np.maximum(products.diagonal(axis1=1, axis2=2), 1e-300)
    size = np.sqrt(squares)
    autocorrelation = (
        products[:, n_channels:-1] / (squares + n_rows * recording.scaling.floor)[:, None]
    )
    # Four standard errors above the mean square of white noise.
    by_chance = (1 / n_rows).mean(axis=1) * (1 + 4 * np.sqrt(2 / n_channels))
    memory = (autocorrelation**2).mean(axis=2).max(axis=1) - by_chance
    return products[:, :n_channels] / size[:, None] / size[..., None], np.sqrt(
        np.maximum(memory, 0)
    )


def _residual_products(series: Series, job: tuple[list, np.ndarray], lags: int) -> np.ndarray:
    """For each piece, the residuals' products with each other and at each lag, and their count."""
    pieces, weights = job
    found, step = [], series.n_trials
    for own, (rows, known) in zip(weights, regression_rows(series, lags, pieces), strict=True):
        errors = own @ rows.T * known.T
        padded = np.hstack([errors, np.zeros((len(errors), _LAGS_CHECKED * step))])
        later = sliding_window_view(padded, errors.shape[1], axis=1)[:, step::step]
        lagged = np.einsum("clt,ct->lc", later, errors)
        found.append(np.vstack([errors @ errors.T, lagged, known.sum(axis=0)]))
    return np.array(found)
