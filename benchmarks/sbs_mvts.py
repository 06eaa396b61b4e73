"""Sparsified binary segmentation of a multivariate time series (SBS-MVTS), the paper's comparator.

The method is that of Cho and Fryzlewicz (2015), "Multiple-change-point detection for high
dimensional time series via sparsified binary segmentation", JRSS B 77, 475-507. The level, the
number of draws, the trimming and the depth are the defaults in the manual of their package
hdbinseg. The rest is chosen here, and has not been checked against their text:

- Only the finest Haar scale is used.
- A pair's series is the squared difference of its coefficients, or their squared sum where they
  correlate negatively over the whole recording.
- A series' threshold comes from a Gaussian AR(1) with its own autocorrelation and the
  recording's length, and serves at every depth.
- A split needs some series above its threshold at every sample within the trimming of it.
- Afterwards, splits at which no series passes between the two neighbours are dropped, one at a
  time from the left.
"""

from functools import cache

import numpy as np
from scipy.signal import lfilter

LEVEL, N_DRAWS = 0.01, 1000
AUTOCORRELATIONS = np.linspace(-0.95, 0.95, 21)  # thresholds are interpolated between these
BURN_IN = 200


def sbs_mvts(values: np.ndarray) -> np.ndarray:
    """The breaks of a (time, channel) recording: the first sample of each new segment."""
    n_samples = len(values)
    series = channels_and_pairs(values - values.mean(axis=0))
    autocorrelation = (series[1:] * series[:-1]).sum(axis=0) / (series**2).sum(axis=0)
    thresholds = np.interp(autocorrelation, AUTOCORRELATIONS, bootstrap_thresholds(n_samples))
    periodograms, trim = haar(series) ** 2, trimming(n_samples)

    def sparsified(start: int, stop: int) -> np.ndarray:
        cusums = normalised_cusums(periodograms[start:stop])
        return cusums.sum(axis=1, where=cusums > thresholds)

    def splits(start: int, stop: int, depth: int) -> list[int]:
        if depth == 0 or stop - start < 2 * trim + 2:
            return []
        total = sparsified(start, stop)
        is_held = np.convolve(total > 0, np.ones(2 * trim + 1), "same") > 2 * trim
        if not is_held.any():
            return []
        split = start + 1 + int(np.argmax(total * is_held))
        return [*splits(start, split, depth - 1), split, *splits(split, stop, depth - 1)]

    edges = [0, *splits(0, len(periodograms), int(np.log2(n_samples) / 2)), len(periodograms)]
    while idle := [
        split
        for start, split, stop in zip(edges, edges[1:], edges[2:], strict=False)
        if sparsified(start, stop)[split - start - 1] == 0
    ]:
        edges.remove(idle[0])
    return np.array(edges[1:-1], int) + 1  # coefficient t is the first to hold sample t + 1


def trimming(n_samples: int) -> int:
    """The samples at each end of a stretch in which no split is sought."""
    return round(np.log(n_samples))


def haar(series: np.ndarray) -> np.ndarray:
    """The finest Haar coefficients of (time, series), without decimation."""
    return np.diff(series, axis=0) / np.sqrt(2)


def channels_and_pairs(values: np.ndarray) -> np.ndarray:
    """The (time, series) whose periodograms stand for the auto- and cross-periodograms."""
    first, second = np.triu_indices(values.shape[1], 1)
    coefficients = haar(values)
    sign = np.where((coefficients.T @ coefficients)[first, second] < 0, -1, 1)
    return np.hstack([values, values[:, first] - sign * values[:, second]])


def normalised_cusums(periodograms: np.ndarray) -> np.ndarray:
    """Each series' CUSUM over its mean, for a split after each sample but the last."""
    length = len(periodograms)
    before = np.arange(1, length)[:, None]
    excess = np.cumsum(periodograms[:-1], axis=0) / periodograms.mean(axis=0) - before
    return np.abs(excess) * np.sqrt(length / (before * (length - before)))


@cache
def bootstrap_thresholds(n_samples: int) -> np.ndarray:
    """For each of `AUTOCORRELATIONS`, what the largest CUSUM of an AR(1) exceeds at `LEVEL`."""
    noise = np.random.default_rng(0).standard_normal((BURN_IN + n_samples, N_DRAWS))
    draws = (lfilter([1], [1, -weight], noise, axis=0)[BURN_IN:] for weight in AUTOCORRELATIONS)
    trim = trimming(n_samples)
    largest = [normalised_cusums(haar(draw) ** 2)[trim:-trim].max(axis=0) for draw in draws]
    return np.quantile(largest, 1 - LEVEL, axis=1)
