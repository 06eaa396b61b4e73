"""The adaptive method's cost of a segment: a Gaussian deviance for each channel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .ranges import in_tasks
from .settings import Map
from .stepwise import Fits, SparseFitter


class Deviance(NamedTuple):
    """Twice the negative log-likelihood, and how far chance alone is expected to lower it.

    Their sum is a cost under which a needless split gains nothing on average.
    """

    value: np.ndarray
    optimism: np.ndarray


def deviance_of(fitter: SparseFitter, ranges: np.ndarray) -> np.ndarray:
    """The (range, 2, target) value and optimism of the sparse fits."""
    fits: Fits = fitter.fits(ranges)
    n_rows = np.maximum(fits.n_rows, 1)
    variance = fits.rss / n_rows
    floored = variance + fitter.design.floor
    value = fits.n_rows * np.log(floored) + fitter.price * fits.n_added
    spare = np.maximum(n_rows - fits.n_terms - 1, 0.5)
    optimism = fits.n_rows * np.log1p(fits.n_terms / spare) * variance / floored
    return np.stack([value, optimism], axis=1)


def work_of_fit(fitter: SparseFitter) -> float:
    """Rough operations for one range."""
    return 5 * fitter.design.n_channels * (fitter.design.n_predictors + 20)
