"""Which segment's model fits each sample of a recording, by Viterbi's algorithm.

Each channel's one-step errors follow Student's t, with the variance that the segment had. A full
covariance would trust the channels' small differences, which do not last from one recording to the
next. The constants were chosen on the recordings of the accuracy page. A regression's errors are
whitened first, as its search whitens them.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ..arrays import diagonals
from ..kernel import kernel
from ..regression.fitted import FittedRegression
from ..regression.outliers import REACH
from ..regression.terms import TREND, Terms
from ..var.prediction import FittedVar, at_offset, lagged_effect

TILE, OVERLAP = 2**15, 2**12  # samples that are labelled together, and those seen on each side

_T_FREEDOM = 8.0  # the degrees of freedom of the errors' t distribution
_GAUSSIAN_SCALE = 0.81  # the squared scale at which that t fits Gaussian noise of variance 1 best
_VARIANCE_FLOOR = 1e-6  # of a channel's mean variance, for a segment in which it never moved
_SWITCH_COST = 15.0  # as a log-likelihood, where the errors are independent
# A model with autocorrelated errors is also less exact on new data, and its evidence repeats from
# sample to sample. Each unit of `residual_autocorrelation` adds so many times the scale and cost.
_SCALE_PER_AUTOCORRELATION, _COST_PER_AUTOCORRELATION = 3.0, 10.0
_BLOCK_VALUES = 2**17  # errors held at once
_MAX_FACTOR = 1e100  # of a running product, so that two of them multiply without overflow
# For a regression: about half the penalty of its search, which is a deviance.
_REGRESSION_SWITCH_COST = 8.0
_PRIOR_SAMPLES = 20  # the weight of all segments' variance in that of each
_ROUNDS = 2  # of measuring the errors' autocorrelation along the path, and finding the path again
_MAX_AUTOCORRELATION = 0.95

_NO_EVIDENCE = (
    "Some samples have the label -1 although they are not missing, since no channel there has all "
    "the values that predict it. If a channel is lost for long, fit the models without it."
)


def tile_edges(n_samples: int) -> np.ndarray:
    """Edges that follow from the length alone, so that labels do not depend on the chunks."""
    n_tiles = math.ceil(n_samples / TILE)
    return np.arange(n_tiles + 1) * n_samples // n_tiles


def classify(tile: Callable, values: np.ndarray, *variables: Any) -> np.ndarray:
    """The labels that a `tile` function gives to the whole of (time, variable) `values`."""
    tiles = [
        tile(values[max(first - OVERLAP, 0) : last + OVERLAP], *variables, first, last)
        for first, last in pairwise(tile_edges(len(values)).tolist())
    ]
    return np.concatenate(tiles)


def classify_tile(
    values: np.ndarray,
    *arguments: Any,
    penalty: float,
    own_offset: bool,
    notify: Callable[[str], None],
) -> np.ndarray:
    """The labels between the last two `arguments`, from `values` that reach `OVERLAP` further.

    Before those come each segment's label, which is negative for one that is not to be used, its
    noise covariance and residual autocorrelation, and the padded variables of `FittedVar`.
    `values` is (time, variable), and `penalty` multiplies the cost of a switch. A sample with no
    value, or with a missing driver, gets -1.
    """
    names, covariance, autocorrelation, *variables, first, last = arguments
    model = FittedVar(*variables)
    values = np.asarray(values, dtype=float)
    segments = np.flatnonzero((model.segment_start >= 0) & (names >= 0))
    labels = np.full(len(values), -1)
    if model.lags > 0 and len(segments):
        model = _at_own_offset(values, model) if own_offset else model
        noise = covariance[segments], autocorrelation[segments]
        scale, switch_cost = _scale_and_switch_cost(model, segments, *noise)
        costs, has_evidence = _emission_costs(values, model, segments, scale)
        n_channels, is_finite = len(model.channel_used), np.isfinite(values)
        is_there = is_finite[:, :n_channels] @ model.channel_used
        is_there &= is_finite[:, n_channels:].all(axis=1)
        if has_evidence:
            path = _viterbi_path(costs, penalty * switch_cost)
            labels[is_there] = names[segments[path[is_there]]]
        elif is_there.any():
            notify(_NO_EVIDENCE)
    before = min(first, OVERLAP)
    return labels[before : before + last - first]


def classify_regression_tile(
    values: np.ndarray, *arguments: Any, terms: Terms, penalty: float
) -> np.ndarray:
    """As `classify_tile`, with no autocorrelation, and the variables of `FittedRegression`.

    A switch costs more by the long-run variance of an AR(1), which is fitted along the path. If it
    is robust, a run as short as one of outliers goes to the label before it.
    """
    names, covariance, *variables, first, last = arguments
    model, before = FittedRegression(*variables), min(first, OVERLAP)
    segments = np.flatnonzero((model.segment_start >= 0) & (names >= 0))
    labels, n_channels = np.full(len(values), -1), covariance.shape[1]
    used = np.flatnonzero(np.isfinite(model.term_coefficients[segments, :, 0]).any(axis=0))
    is_finite = np.isfinite(values)
    rows = np.flatnonzero(is_finite[:, used].any(axis=1) & is_finite[:, n_channels:].all(axis=1))
    if not len(rows):
        return labels[before : before + last - first]

    times, targets = terms.times[first - before + rows], values[rows][:, used].astype(float)
    design = np.hstack([terms.columns(times, times[0]), values[rows, n_channels:]])
    coefficients = model.term_coefficients[segments][:, used].astype(float)
    if terms.trend:
        since = times[0] - model.trend_origin[segments, None]
        coefficients[..., 0] += since * coefficients[..., TREND]
    # In a segment that lacks a channel, that channel is taken to go on as before.
    has_fit = np.isfinite(coefficients[..., 0])
    source = np.where(has_fit, np.arange(len(segments))[:, None], has_fit.argmax(axis=0))
    coefficients = coefficients[np.maximum.accumulate(source), np.arange(len(used))]
    lengths = (model.fit_stop - model.fit_start)[segments]
    noise = covariance[np.ix_(segments, used, used)]
    costs = _regression_costs(targets, design, coefficients, noise, lengths)

    switch_cost = penalty * _REGRESSION_SWITCH_COST
    path = _viterbi_path(costs, switch_cost)
    for _ in range(_ROUNDS):
        rho = _autocorrelation(targets - np.einsum("tk,tck->tc", design, coefficients[path]))
        path = _viterbi_path(costs, switch_cost * (1 + rho) / (1 - rho))
    runs = np.flatnonzero(np.diff(names[segments[path]], prepend=-1))
    run_lengths = np.diff(runs, append=len(path))
    is_long = run_lengths > (REACH if terms.is_robust and penalty else 0)
    runs = np.maximum.accumulate(np.where(is_long, runs, runs[is_long.argmax()]))
    labels[rows] = names[segments[path[runs]]].repeat(run_lengths)
    return labels[before : before + last - first]


def _regression_costs(
    targets: np.ndarray,
    design: np.ndarray,
    coefficients: np.ndarray,
    noise: np.ndarray,
    lengths: np.ndarray,
) -> np.ndarray:
    """The (time, segment) negative log-likelihoods under (segment, channel, term) `coefficients`.

    The channels that a sample has are decorrelated, by the symmetric root of the mean `noise`
    (segment, channel, channel). Each segment's variances are shrunk towards that mean.
    """
    weights = lengths[:, None, None] * np.isfinite(noise)
    pooled = (weights * np.nan_to_num(noise)).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)
    rounding = 1e-7 * np.abs(coefficients[..., 0]).max(axis=0) + 1e-100
    deviation = np.sqrt(pooled.diagonal() + (pooled.diagonal() < 1e-12 * rounding**2) * rounding**2)
    shrinkage = len(pooled) / (lengths.sum() + len(pooled))
    correlation = (1 - shrinkage) * pooled / np.outer(deviation, deviation)
    np.fill_diagonal(correlation, 1)
    own = diagonals(weights) * np.nan_to_num(diagonals(noise)) / deviation**2
    scale = _GAUSSIAN_SCALE * (own + _PRIOR_SAMPLES) / (diagonals(weights) + _PRIOR_SAMPLES)

    costs = np.empty((len(targets), len(noise)))
    patterns, pattern = np.unique(np.isfinite(targets), axis=0, return_inverse=True)
    for number, has in enumerate(patterns):
        eigenvalues, vectors = np.linalg.eigh(correlation[np.ix_(has, has)])
        root = (vectors / np.sqrt(np.maximum(eigenvalues, shrinkage))) @ vectors.T / deviation[has]
        curves = (root @ coefficients[:, has]).reshape(-1, design.shape[1]).T
        rows, spread = np.flatnonzero(pattern == number), scale.compress(has, axis=1)
        for some in np.array_split(rows, math.ceil(len(rows) * spread.size / _BLOCK_VALUES)):
            errors = (design[some] @ curves).reshape(-1, *spread.shape)
            errors -= (targets[some][:, has] @ root.T)[:, None]
            block = np.empty(errors.shape[:2])
            _write_costs(errors, _T_FREEDOM * spread, np.log(spread), block)
            costs[some] = block
    return costs


def _autocorrelation(errors: np.ndarray) -> float:
    """That of (time, channel) `errors` at lag 1, from their signs, which outliers cannot sway."""
    agree = np.sign(errors[1:] * errors[:-1])
    mean = np.nansum(agree) / max(np.isfinite(agree).sum(), 1)
    return float(np.clip(np.sin(np.pi / 2 * mean), 0, _MAX_AUTOCORRELATION))


def _at_own_offset(values: np.ndarray, model: FittedVar) -> FittedVar:
    """For a pooled trial, whose time is taken to be shared among the segments as usual."""
    edges = np.array([model.segment_start, model.segment_stop])
    start, stop = np.where(edges >= 0, edges * len(values) // edges.max(), -1)
    stretched = at_offset(values, model._replace(segment_start=start, segment_stop=stop))
    return model._replace(intercept=stretched.intercept)


def _scale_and_switch_cost(
    model: FittedVar, segments: np.ndarray, covariance: np.ndarray, autocorrelation: np.ndarray
) -> tuple[np.ndarray, float]:
    """The (segment, used channel) squared scales of the errors, and the cost of a switch.

    `covariance` (segment, channel, channel) and `autocorrelation` (segment,) are those of the
    residuals of these `segments`. Both results grow with the mean autocorrelation, rho.
    """
    used = model.channel_used
    lengths = (model.segment_stop - model.segment_start)[segments]
    covariance = covariance[:, used][:, :, used]
    rho = np.average(np.nan_to_num(autocorrelation), weights=lengths)
    variance = diagonals(covariance)
    usual = np.average(variance, axis=0, weights=lengths)
    variance = variance + _VARIANCE_FLOOR * np.where(usual > 0, usual, 1.0)

    # Correlated channels repeat each other's evidence, which multiplies its variance by this much.
    deviation = np.sqrt(variance)
    others = ~np.eye(used.sum(), dtype=bool)
    correlation = covariance / deviation[:, None] / deviation[..., None]
    excess = (correlation[:, others] ** 2 - 1 / lengths[:, None]).sum(axis=1) / used.sum()
    inflation = 1 + np.average(np.maximum(excess, 0), weights=lengths)

    scale = _GAUSSIAN_SCALE * (1 + _SCALE_PER_AUTOCORRELATION * rho) * variance
    return scale, float(_SWITCH_COST * inflation * (1 + _COST_PER_AUTOCORRELATION * rho))


def _emission_costs(
    values: np.ndarray, model: FittedVar, segments: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The (time, segment) negative log-likelihoods, and whether any error went into them.

    A channel counts only where every model can predict it, so that all are judged on the same.
    """
    lags, used = model.lags, model.channel_used
    # All the models at once, as one with a target for each (segment, channel).
    matrices = np.hstack(list(model.coefficients[segments, :lags][:, :, used][..., used]))
    costs, has_evidence = np.zeros((len(values), len(segments))), False
    length = max(_BLOCK_VALUES // scale.size, 256)
    for start in range(lags, len(values), length):
        block = values[start - lags : start + length]
        rows, drivers = block[:, : len(used)][:, used], block[lags:, len(used) :]
        expected = lagged_effect(rows, matrices).reshape(-1, *scale.shape)
        expected += np.stack([model.level(one, drivers)[:, used] for one in segments], axis=1)
        errors = rows[lags:, None] - expected
        has_evidence |= _write_costs(errors, _T_FREEDOM * scale, np.log(scale), costs[start:])
    return costs, has_evidence


@kernel
def _write_costs(
    errors: np.ndarray, spread: np.ndarray, log_scale: np.ndarray, costs: np.ndarray
) -> bool:
    """Write Student's negative log-likelihoods, up to a constant, into (time, segment) `costs`.

    Each of the (time, segment, channel) `errors` adds ((v + 1) log(1 + e^2 / (v s)) + log s) / 2,
    for v degrees of freedom and a squared scale s. `spread` is v s and `log_scale` is log s, both
    (segment, channel). Returns whether any error counted.
    """
    n_times, n_segments, n_channels = errors.shape
    counts, has_evidence = np.zeros(n_channels, dtype=np.bool_), False
    for t in range(n_times):
        for channel in range(n_channels):
            counts[channel] = True
            for segment in range(n_segments):
                counts[channel] &= np.isfinite(errors[t, segment, channel])
            has_evidence |= counts[channel]
        for segment in range(n_segments):
            # The log of a product is far quicker than a sum of logs.
            product, logs, of_scales = 1.0, 0.0, 0.0
            for channel in range(n_channels):
                if counts[channel]:
                    square = errors[t, segment, channel] ** 2 / spread[segment, channel]
                    product *= 1 + min(square, _MAX_FACTOR)
                    of_scales += log_scale[segment, channel]
                    if product > _MAX_FACTOR:
                        product, logs = 1.0, logs + np.log(product)
            costs[t, segment] = ((_T_FREEDOM + 1) * (logs + np.log(product)) + of_scales) / 2
    return has_evidence


@kernel
def _viterbi_path(costs: np.ndarray, switch_cost: float) -> np.ndarray:
    """The (time,) columns of (time, column) `costs` with the least total, by Viterbi (1967).

    Every switch adds the same `switch_cost`, so a column is reached from itself or from the best.
    """
    n_times, n_columns = costs.shape
    total, stays = np.zeros(n_columns), np.zeros(costs.shape, dtype=np.bool_)
    best_before = np.zeros(n_times, dtype=np.int64)
    for t in range(n_times):
        best_before[t] = total.argmin()
        least = total[best_before[t]]
        for column in range(n_columns):
            stays[t, column] = total[column] - least <= switch_cost
            total[column] = min(total[column] - least, switch_cost) + costs[t, column]
    path, column = np.zeros(n_times, dtype=np.int64), int(total.argmin())
    for t in range(n_times - 1, -1, -1):
        path[t] = column
        column = column if stays[t, column] else best_before[t]
    return path
