"""Which segment's model fits each sample of a recording, by Viterbi's algorithm.

Each channel's one-step errors follow Student's t, with the variance that the segment had. A full
covariance would trust the channels' small differences, which do not last from one recording to the
next. The constants were chosen on the recordings of the accuracy page.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ..arrays import diagonals
from ..kernel import kernel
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

_NO_EVIDENCE = (
    "Some samples have the label -1 although they are not missing, since no channel there has all "
    "the values that predict it. If a channel is lost for long, fit the models without it."
)


def tile_edges(n_samples: int) -> np.ndarray:
    """Edges that follow from the length alone, so that labels do not depend on the chunks."""
    n_tiles = math.ceil(n_samples / TILE)
    return np.arange(n_tiles + 1) * n_samples // n_tiles


def classify(values: np.ndarray, *variables: Any, **options: Any) -> np.ndarray:
    """`classify_tile` for the whole of (time, variable) `values`."""
    tiles = [
        classify_tile(
            values[max(first - OVERLAP, 0) : last + OVERLAP], *variables, first, last, **options
        )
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
