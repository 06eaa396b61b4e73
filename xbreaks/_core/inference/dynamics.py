"""What one recording's models imply: spectra and impulse responses.

The functions take the padded variables of the result, and give NaN for padding, unused channels
and unstable segments. A bootstrap draw gets its values even if it is unstable: they are smooth in
the coefficients, and a band without the draws at one end would be too narrow.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..var.companion import spectral_radius

if TYPE_CHECKING:
    from .diagnostics import Notify

_Model = tuple[int, np.ndarray, np.ndarray]  # a segment, and its used channels' links and noise

_PAIRS_AT_ONCE = 2**19  # over all the frequencies that are worked on together
_UNSTABLE = (
    "The model is unstable in {segments}: its spectral_radius is 1 or more. It implies no spectrum "
    "and no response that dies out, so its values are NaN. Difference any channel that trends."
)


def spectra(
    lags: int,
    coefficients: np.ndarray,
    noise_covariance: np.ndarray,
    used: np.ndarray,
    *,
    frequencies: np.ndarray,
    rate: float,
    measures: Sequence[str],
    shown: np.ndarray,
    is_draw: bool,
    notify: Notify,
) -> tuple[np.ndarray, ...]:
    """Each of the `measures` as (segment, frequency, target[, source]), of the channels `shown`."""
    shape = (len(coefficients), len(frequencies), len(shown), len(shown))
    found = tuple(np.full(shape[: 3 if name == "power" else 4], np.nan) for name in measures)
    places = np.flatnonzero(used[shown])
    among_used = (np.cumsum(used) - 1)[shown[places]]
    step = max(_PAIRS_AT_ONCE // len(used) ** 2, 1)
    models = _models(lags, coefficients, noise_covariance, used)
    for segment, matrices, noise in models if is_draw else _stable(models, notify):
        for first in range(0, len(frequencies), step):
            band = slice(first, first + step)
            spectrum = _Spectrum(matrices, noise, frequencies[band], rate)
            for name, values in zip(measures, found, strict=True):
                own, measure = values[segment, band], getattr(spectrum, name)()
                if name == "power":
                    own[:, places] = measure[:, among_used]
                else:
                    own[:, places[:, None], places] = measure[:, among_used[:, None], among_used]
    return found


class _Spectrum:
    """The measures of one model, as (frequency, target[, source])."""

    def __init__(
        self, matrices: np.ndarray, noise: np.ndarray, frequencies: np.ndarray, rate: float
    ) -> None:
        delays = np.outer(frequencies / rate, np.arange(1, len(matrices) + 1))
        lagged = np.tensordot(np.exp(-2j * np.pi * delays), matrices, 1)
        self._whitening, self._noise, self._rate = np.eye(len(noise)) - lagged, noise, rate

    @cached_property
    def _transfer(self) -> np.ndarray:
        return np.linalg.inv(self._whitening)

    @cached_property
    def _density(self) -> np.ndarray:
        return self._transfer @ self._noise @ self._transfer.conj().swapaxes(1, 2)

    def power(self) -> np.ndarray:
        return 2 * np.einsum("fcc->fc", self._density).real / self._rate

    def coherence(self) -> np.ndarray:
        own = np.einsum("fcc->fc", self._density).real
        return _over(np.abs(self._density) ** 2, own[..., None] * own[:, None])

    def pdc(self) -> np.ndarray:
        return _shares(np.abs(self._whitening) ** 2, axis=1)

    def gpdc(self) -> np.ndarray:
        return _shares(_over(np.abs(self._whitening) ** 2, np.diag(self._noise)[:, None]), axis=1)

    def dtf(self) -> np.ndarray:
        return _shares(np.abs(self._transfer) ** 2, axis=2)


def impulse_responses(
    lags: int,
    coefficients: np.ndarray,
    noise_covariance: np.ndarray,
    used: np.ndarray,
    *,
    steps: int,
    is_draw: bool,
    notify: Notify,
) -> tuple[np.ndarray, ...]:
    """Responses (segment, step, target, source), and variance shares (segment, target, source)."""
    response = np.full((len(coefficients), steps, len(used), len(used)), np.nan)
    share = np.full(noise_covariance.shape, np.nan)
    target, source = np.ix_(used, used)
    models = _models(lags, coefficients, noise_covariance, used)
    for segment, matrices, noise in models if is_draw else _stable(models, notify):
        path = np.zeros((steps, *noise.shape))
        path[0] = np.eye(len(noise))
        for step in range(1, steps):
            path[step] = (matrices[:step] @ path[:step][::-1][:lags]).sum(axis=0)
        response[segment][:, target, source] = path
        explained = _over(((path @ noise) ** 2).sum(axis=0), np.diag(noise))
        share[segment, target, source] = _shares(explained, axis=1)
    return response, share


def _models(
    lags: int, coefficients: np.ndarray, noise_covariance: np.ndarray, used: np.ndarray
) -> Iterator[_Model]:
    if lags < 0:
        return
    for segment, (matrices, noise) in enumerate(zip(coefficients, noise_covariance, strict=True)):
        matrices, noise = matrices[:lags, used][..., used], noise[np.ix_(used, used)]
        if np.isfinite(matrices).all():
            yield segment, matrices, noise


def _stable(models: Iterator[_Model], notify: Notify) -> Iterator[_Model]:
    for segment, matrices, noise in models:
        # Rounding can put a unit root just inside the circle.
        if spectral_radius(np.hstack(list(matrices))) < 1 - 1e-12:
            yield segment, matrices, noise
        else:
            notify(_UNSTABLE, segment)


def _over(values: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """The quotient, or NaN for a channel that has no noise to measure by."""
    return values / np.where(divisor > 0, divisor, np.nan)


def _shares(values: np.ndarray, axis: int) -> np.ndarray:
    return _over(values, np.nansum(values, axis=axis, keepdims=True))
