"""Whether residuals remember their past, which no standard error here allows for."""

import numpy as np
from scipy.special import ndtri

_BEYOND_ORDER = 8  # lags looked at, past those of the model
_HARMLESS = 0.1  # an autocorrelation below this hardly moves a standard error
_RISK = 1e-4  # of finding memory in a segment that has none


class Memory:
    """The autocorrelations of each channel's residuals, gathered block by block."""

    def __init__(self, lags: int, n_channels: int, n_trials: int) -> None:
        self._step = n_trials  # rows from one sample of a trial to its next
        self._squares = np.zeros(n_channels)
        self._products, self._variances = np.zeros((2, lags + _BEYOND_ORDER, n_channels))

    def add(self, residuals: np.ndarray, complete: np.ndarray) -> None:
        """Take in (row, channel) `residuals`, of the consecutive samples that are `complete`."""
        errors = np.zeros((len(complete), residuals.shape[1]))
        errors[complete] = residuals
        squares = errors**2
        self._squares += squares.sum(axis=0)
        for row in range(len(self._products)):
            lag = (row + 1) * self._step
            self._products[row] += np.einsum("tc,tc->c", errors[lag:], errors[:-lag])
            # From the products themselves, so that swings of volatility are not taken for memory.
            self._variances[row] += np.einsum("tc,tc->c", squares[lag:], squares[:-lag])

    def matters(self, channels: np.ndarray) -> bool:
        """Whether some autocorrelation of the marked `channels` is both large and beyond chance."""
        size = np.abs(self._products)
        is_sure = size > -ndtri(_RISK / 2 / size.size) * np.sqrt(self._variances)
        return bool((is_sure & (size > _HARMLESS * self._squares))[:, channels].any())
