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

from ..kernel import kernel
from ..var.prediction import FittedVar, at_offset, lagged_effect

TILE, OVERLAP = 2**15, 2**12  # samples that are labelled together, and those seen on each side

_TAIL = 8.0  # degrees of freedom
_GAUSSIAN_SCALE = 0.81  # the squared scale at which that t fits Gaussian noise of variance 1 best
_FLOOR = 1e-6  # of a channel's mean variance, for a segment in which it never moved
_PRICE = 15.0  # of a switch, as a log-likelihood, where the errors are independent
# A model that left memory in its errors is also less exact on new data, and its evidence repeats
# from sample to sample. Each unit of `residual_autocorrelation` adds so much to scale and price.
_SCALE_PER_MEMORY, _PRICE_PER_MEMORY = 3.0, 10.0
_BLOCK_VALUES = 2**17
_HUGE = 1e100  # its square can still be held

_NO_EVIDENCE = (
    "Some samples have the label -1 although they are not missing, since no channel there has all "
    "the values that predict it. If a channel is lost for long, fit the models without it."
)


def tile_edges(n_samples: int) -> np.ndarray:
    """They follow from the length alone, so the labels do not depend on how data are chunked."""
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
    """
    names, covariance, memory, *variables, first, last = arguments
    model, values = FittedVar(*variables), np.asarray(values, dtype=float)
    segments = np.flatnonzero((model.segment_start >= 0) & (names >= 0))
    labels = np.full(len(values), -1)
    if model.lags > 0 and len(segments):
        model = _at_own_offset(values, model) if own_offset else model
        scale, price = _scale_and_price(model, segments, covariance[segments], memory[segments])
        costs, has_evidence = _costs(values, model, segments, scale)
        n_channels, is_finite = len(model.channel_used), np.isfinite(values)
        is_there = is_finite[:, :n_channels] @ model.channel_used
        is_there &= is_finite[:, n_channels:].all(axis=1)
        if has_evidence:
            labels[is_there] = names[segments[_cheapest_path(costs, penalty * price)[is_there]]]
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


def _scale_and_price(
    model: FittedVar, segments: np.ndarray, covariance: np.ndarray, autocorrelation: np.ndarray
) -> tuple[np.ndarray, float]:
    """The (segment, used channel) squared scales of the errors, and the price of a switch."""
    used = model.channel_used
    lengths = (model.segment_stop - model.segment_start)[segments]
    covariance = covariance[:, used][:, :, used]
    memory = np.average(np.nan_to_num(autocorrelation), weights=lengths)
    variance = np.einsum("scc->sc", covariance)
    usual = np.average(variance, axis=0, weights=lengths)
    variance = variance + _FLOOR * np.where(usual > 0, usual, 1.0)

    # Correlated channels repeat each other's evidence, which multiplies its variance by this much.
    deviation, others = np.sqrt(variance), ~np.eye(used.sum(), dtype=bool)
    correlation = covariance / deviation[:, None] / deviation[..., None]
    excess = (correlation[:, others] ** 2 - 1 / lengths[:, None]).sum(axis=1) / used.sum()
    repeats = 1 + np.average(np.maximum(excess, 0), weights=lengths)

    scale = _GAUSSIAN_SCALE * (1 + _SCALE_PER_MEMORY * memory) * variance
    return scale, float(_PRICE * repeats * (1 + _PRICE_PER_MEMORY * memory))


def _costs(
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
        has_evidence |= _write_costs(errors, _TAIL * scale, np.log(scale), costs[start:])
    return costs, has_evidence


@kernel
def _write_costs(
    errors: np.ndarray, spread: np.ndarray, log_scale: np.ndarray, costs: np.ndarray
) -> bool:
    """From (time, segment, channel) `errors`. Returns whether any of them counted."""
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
                    product *= 1 + min(square, _HUGE)
                    of_scales += log_scale[segment, channel]
                    if product > _HUGE:
                        product, logs = 1.0, logs + np.log(product)
            costs[t, segment] = ((_TAIL + 1) * (logs + np.log(product)) + of_scales) / 2
    return has_evidence


@kernel
def _cheapest_path(costs: np.ndarray, price: float) -> np.ndarray:
    """The columns of (time, column) `costs` with the least total, where a switch adds `price`."""
    n_times, n_columns = costs.shape
    total, stays = np.zeros(n_columns), np.zeros(costs.shape, dtype=np.bool_)
    best_before = np.zeros(n_times, dtype=np.int64)
    for t in range(n_times):
        best_before[t] = total.argmin()
        least = total[best_before[t]]
        for column in range(n_columns):
            stays[t, column] = total[column] - least <= price
            total[column] = min(total[column] - least, price) + costs[t, column]
    path, column = np.zeros(n_times, dtype=np.int64), int(total.argmin())
    for t in range(n_times - 1, -1, -1):
        path[t] = column
        column = column if stays[t, column] else best_before[t]
    return path
