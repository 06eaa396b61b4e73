"""Sparsified binary segmentation of a multivariate time series (SBS-MVTS), the paper's comparator.

The method is that of Cho and Fryzlewicz (2015), "Multiple-change-point detection for high
dimensional time series via sparsified binary segmentation", JRSS B 77, 475-507. The level, the
trimming and the depth are the defaults in the manual of their package hdbinseg. As in that package:

- The CUSUMs are of the square root of each periodogram, after that is divided by its mean.
- A series' threshold comes from an autoregression of its own order, fitted by Yule-Walker, with
  resampled residuals.
- A pair's sign is that of the correlation of its values.

The rest is chosen here, and has not been checked against their text:

- Only the finest Haar scale is used.
- A periodogram's mean is that of the whole recording, and its threshold serves at every depth.
- AIC chooses the order of an autoregression.
- The bootstrap has 199 draws, for speed, where the manual's default is 1,000.
- A split needs some series above its threshold at every sample within the trimming of it.
- Afterwards, splits at which no series passes between the two neighbours are dropped, one at a
  time from the left.
"""

import numpy as np
from scipy.linalg import cholesky, solve_toeplitz, toeplitz
from scipy.signal import lfilter

LEVEL = 0.01  # of each series' test, not of the recording's
N_DRAWS = 199  # so that LEVEL * (N_DRAWS + 1) is whole, as a Monte Carlo test needs
BURN_IN = 50


def sbs_mvts(values: np.ndarray) -> np.ndarray:
    """The breaks of a (time, channel) recording: the first sample of each new segment."""
    n_samples = len(values)
    series = channels_and_pairs(values - values.mean(axis=0))
    rng = np.random.default_rng(0)
    thresholds = np.array([bootstrap_threshold(one, rng) for one in series.T])
    roots = root_periodograms(series)
    trim = trimming(n_samples)

    def sparsified(start: int, stop: int) -> np.ndarray:
        statistics = cusums(roots[start:stop])
        return statistics.sum(axis=1, where=statistics > thresholds)

    def splits(start: int, stop: int, depth: int) -> list[int]:
        if depth == 0 or stop - start < 2 * trim + 2:
            return []
        total = sparsified(start, stop)
        is_held = np.convolve(total > 0, np.ones(2 * trim + 1), "same") > 2 * trim
        if not is_held.any():
            return []
        split = start + 1 + int(np.argmax(total * is_held))
        return [*splits(start, split, depth - 1), split, *splits(split, stop, depth - 1)]

    edges = [0, *splits(0, len(roots), int(np.log2(n_samples) / 2)), len(roots)]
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


def channels_and_pairs(values: np.ndarray) -> np.ndarray:
    """The (time, series) whose periodograms stand for the auto- and cross-periodograms.

    These are the centred channels, and then each pair's difference, or its sum if the two
    correlate negatively.
    """
    first, second = np.triu_indices(values.shape[1], 1)
    cross_products = (values.T @ values)[first, second]
    sign = np.where(cross_products < 0, -1, 1)
    return np.hstack([values, values[:, first] - sign * values[:, second]])


def root_periodograms(series: np.ndarray) -> np.ndarray:
    """For (time, series), the square root of each finest-scale Haar periodogram over its mean."""
    periodograms = np.diff(series, axis=0) ** 2 / 2
    return np.sqrt(periodograms / periodograms.mean(axis=0))


def cusums(series: np.ndarray) -> np.ndarray:
    """The absolute CUSUM statistics of (time, series), for a split after each but the last time."""
    length = len(series)
    before = np.arange(1, length)[:, None]
    weights = np.sqrt(length / (before * (length - before)))
    partial_sums = np.cumsum(series[:-1] - series.mean(axis=0), axis=0)
    return weights * np.abs(partial_sums)


def yule_walker(series: np.ndarray) -> np.ndarray:
    """The Yule-Walker coefficients of one centred series, at the order with the least AIC."""
    n_samples = len(series)
    max_order = min(int(10 * np.log10(n_samples)), n_samples - 1)
    lagged_products = np.correlate(series, series, "full")[n_samples - 1 :]
    autocovariances = lagged_products[: max_order + 1] / n_samples
    # The Cholesky factor's diagonal holds the innovations' standard deviation at each order.
    variances = np.diag(cholesky(toeplitz(autocovariances))) ** 2
    aic = n_samples * np.log(variances) + 2 * np.arange(max_order + 1)
    order = np.argmin(aic)
    return solve_toeplitz(autocovariances[:order], autocovariances[1 : order + 1])


def sieve_bootstrap(series: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(time, draw) from one centred series' autoregression, driven by its resampled residuals."""
    polynomial = np.append(1, -yule_walker(series))
    residuals = np.convolve(series, polynomial, "valid")
    residuals -= residuals.mean()
    innovations = rng.choice(residuals, size=(BURN_IN + len(series), N_DRAWS))
    if len(polynomial) == 1:  # white noise, on which lfilter is slow
        return innovations[BURN_IN:]
    return lfilter([1], polynomial, innovations, axis=0)[BURN_IN:]


def bootstrap_threshold(series: np.ndarray, rng: np.random.Generator) -> float:
    """What one centred series' largest CUSUM exceeds with probability `LEVEL`, given no break."""
    draws = sieve_bootstrap(series, rng)
    statistics = cusums(root_periodograms(draws))
    trim = trimming(len(series))
    largest = statistics[trim:-trim].max(axis=0)
    rank = round(LEVEL * (N_DRAWS + 1))
    return np.sort(largest)[-rank]
