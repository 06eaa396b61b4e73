"""A vector autoregression of any order, written as one of the first order in its stacked lags."""

from __future__ import annotations

import numpy as np


def companion_matrix(links: np.ndarray) -> np.ndarray:
    """From (target, lag * source) `links`."""
    companion = np.eye(links.shape[1], k=-len(links))
    companion[: len(links)] = links
    return companion


def spectral_radius(links: np.ndarray) -> float:
    """Under 1 if the model of these (target, lag * source) `links` is stable."""
    if links.size == 1:
        return abs(links.item())
    return float(np.abs(np.linalg.eigvals(companion_matrix(links))).max())
