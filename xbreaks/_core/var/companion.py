"""A vector autoregression of any order, written as one of the first order in its stacked lags."""

import numpy as np


def companion_matrix(links: np.ndarray) -> np.ndarray:
    """From (..., target, lag * source) `links`."""
    *leading, n_targets, width = links.shape
    companion = np.empty((*leading, width, width))
    companion[..., :n_targets, :] = links
    companion[..., n_targets:, :] = np.eye(width - n_targets, width)
    return companion


def spectral_radius(links: np.ndarray) -> np.ndarray:
    """Under 1 if the model of these (..., target, lag * source) `links` is stable."""
    if links.shape[-1] == 1:
        return np.abs(links[..., 0, 0])
    return np.abs(np.linalg.eigvals(companion_matrix(links))).max(axis=-1)
