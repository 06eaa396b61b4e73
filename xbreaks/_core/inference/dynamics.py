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

from ..arrays import diagonals
from ..var.companion import spectral_radius

if TYPE_CHECKING:
    from .diagnostics import Notify

_SegmentModel = tuple[int, np.ndarray, np.ndarray]  # its number, and its used links and noise

_MAX_PAIRS = 2**19  # of channels, over all the frequencies that are worked on together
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
    """Each of the `measures` as (segment, frequency, target[, source]), of the channels `shown`.

    `coefficients` is (segment, lag, target, source), `noise_covariance` (segment, target, source)
    and `used` (channel,). The `measures` name methods of `_Spectrum`. `frequencies` are in the unit
    of the sampling `rate`.
    """
    shape = (len(coefficients), len(frequencies), len(shown), len(shown))
    found = tuple(np.full(shape[: 3 if name == "power" else 4], np.nan) for name in measures)
    places = np.flatnonzero(used[shown])
    among_used = (np.cumsum(used) - 1)[shown[places]]
    step = max(_MAX_PAIRS // len(used) ** 2, 1)
    models = _segment_models(lags, coefficients, noise_covariance, used)
    for segment, matrices, noise in models if is_draw else _stable_models(models, notify):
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
    """Responses (segment, step, target, source), and variance shares (segment, target, source).

    The responses to unit shocks are the moving-average matrices Psi[h] = sum_l Phi[l] Psi[h - l],
    with Psi[0] = I. The shares are the generalised forecast error variance decomposition of Pesaran
    and Shin (1998), sum_h (Psi[h] Sigma)_ij^2 / Sigma_jj. They are scaled to sum to one over the
    sources, as in Diebold and Yilmaz (2012). The arrays are those of `spectra`.
    """
    response = np.full((len(coefficients), steps, len(used), len(used)), np.nan)
    share = np.full(noise_covariance.shape, np.nan)
    target, source = np.ix_(used, used)
    models = _segment_models(lags, coefficients, noise_covariance, used)
    for segment, matrices, noise in models if is_draw else _stable_models(models, notify):
        psi = np.zeros((steps, *noise.shape))
        psi[0] = np.eye(len(noise))
        for step in range(1, steps):
            psi[step] = (matrices[:step] @ psi[:step][::-1][:lags]).sum(axis=0)
        response[segment][:, target, source] = psi
        explained = _ratio(((psi @ noise) ** 2).sum(axis=0), np.diag(noise))
        share[segment, target, source] = _shares(explained, axis=1)
    return response, share


class _Spectrum:
    """The spectral measures of one VAR, as (frequency, target[, source]).

    The lag polynomial is A = I - sum_l Phi[l] exp(-2 pi i f l / rate), from the (lag, target,
    source) `matrices`. The transfer function is H = A^-1, and the density is S = H Sigma H*.
    """

    def __init__(
        self, matrices: np.ndarray, noise: np.ndarray, frequencies: np.ndarray, rate: float
    ) -> None:
        delays = np.outer(frequencies / rate, np.arange(1, len(matrices) + 1))
        lagged = np.tensordot(np.exp(-2j * np.pi * delays), matrices, 1)
        self._polynomial, self._noise, self._rate = np.eye(len(noise)) - lagged, noise, rate

    @cached_property
    def _transfer(self) -> np.ndarray:
        return np.linalg.inv(self._polynomial)

    @cached_property
    def _density(self) -> np.ndarray:
        return self._transfer @ self._noise @ self._transfer.conj().swapaxes(1, 2)

    def power(self) -> np.ndarray:
        """The one-sided density, 2 S_ii / rate."""
        return 2 * diagonals(self._density).real / self._rate

    def coherence(self) -> np.ndarray:
        """Squared coherence, |S_ij|^2 / (S_ii S_jj)."""
        own = diagonals(self._density).real
        return _ratio(np.abs(self._density) ** 2, own[..., None] * own[:, None])

    def pdc(self) -> np.ndarray:
        """Squared partial directed coherence (Baccalá and Sameshima, 2001)."""
        return _shares(np.abs(self._polynomial) ** 2, axis=1)

    def gpdc(self) -> np.ndarray:
        """Generalised PDC: each row of A is first divided by its noise's standard deviation."""
        return _shares(_ratio(np.abs(self._polynomial) ** 2, np.diag(self._noise)[:, None]), axis=1)

    def dtf(self) -> np.ndarray:
        """The directed transfer function, |H_ij|^2 / sum_k |H_ik|^2."""
        return _shares(np.abs(self._transfer) ** 2, axis=2)


def _segment_models(
    lags: int, coefficients: np.ndarray, noise_covariance: np.ndarray, used: np.ndarray
) -> Iterator[_SegmentModel]:
    if lags < 0:
        return
    for segment, (matrices, noise) in enumerate(zip(coefficients, noise_covariance, strict=True)):
        matrices, noise = matrices[:lags, used][..., used], noise[np.ix_(used, used)]
        if np.isfinite(matrices).all():
            yield segment, matrices, noise


def _stable_models(models: Iterator[_SegmentModel], notify: Notify) -> Iterator[_SegmentModel]:
    for segment, matrices, noise in models:
        # Rounding can put a unit root just inside the circle.
        if spectral_radius(np.hstack(list(matrices))) < 1 - 1e-12:
            yield segment, matrices, noise
        else:
            notify(_UNSTABLE, segment)


def _ratio(values: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """The quotient, or NaN for a channel that has no noise to measure by."""
    return values / np.where(divisor > 0, divisor, np.nan)


def _shares(values: np.ndarray, axis: int) -> np.ndarray:
    return _ratio(values, np.nansum(values, axis=axis, keepdims=True))
