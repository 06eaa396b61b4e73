"""What one recording's models imply: spectra and impulse responses.

The functions take the padded variables of the result, and give NaN for padding, unused channels
and unstable segments.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

_UNSTABLE = (
    "The model of a segment is unstable: its spectral_radius is 1 or more. It implies no spectrum "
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
    notify: Callable[[str], None],
) -> tuple[np.ndarray, ...]:
    """Power (segment, frequency, target), and coherence, PDC, gPDC and DTF (..., source)."""
    shape = (len(coefficients), len(frequencies), len(used))
    power, pairs = np.full(shape, np.nan), np.full((4, *shape, len(used)), np.nan)
    target, source = np.ix_(used, used)
    for segment, matrices, noise in _stable(lags, coefficients, noise_covariance, used, notify):
        delays = np.exp(-2j * np.pi * np.outer(frequencies / rate, np.arange(1, lags + 1)))
        whitening = np.eye(len(noise)) - np.tensordot(delays, matrices, 1)
        transfer = np.linalg.inv(whitening)
        density = transfer @ noise @ transfer.conj().swapaxes(1, 2)
        own, direct = np.einsum("fcc->fc", density).real, np.abs(whitening) ** 2
        power[segment][:, used] = 2 * own / rate
        coherence, pdc, gpdc, dtf = pairs[:, segment]
        coherence[:, target, source] = _over(np.abs(density) ** 2, own[..., None] * own[:, None])
        pdc[:, target, source] = _shares(direct, axis=1)
        gpdc[:, target, source] = _shares(_over(direct, np.diag(noise)[:, None]), axis=1)
        dtf[:, target, source] = _shares(np.abs(transfer) ** 2, axis=2)
    return power, *pairs


def impulse_responses(
    lags: int,
    coefficients: np.ndarray,
    noise_covariance: np.ndarray,
    used: np.ndarray,
    *,
    steps: int,
    notify: Callable[[str], None],
) -> tuple[np.ndarray, ...]:
    """Responses (segment, step, target, source), and variance shares (segment, target, source)."""
    response = np.full((len(coefficients), steps, len(used), len(used)), np.nan)
    share = np.full(noise_covariance.shape, np.nan)
    target, source = np.ix_(used, used)
    for segment, matrices, noise in _stable(lags, coefficients, noise_covariance, used, notify):
        path = np.zeros((steps, *noise.shape))
        path[0] = np.eye(len(noise))
        for step in range(1, steps):
            path[step] = (matrices[:step] @ path[:step][::-1][:lags]).sum(axis=0)
        response[segment][:, target, source] = path
        explained = _over(((path @ noise) ** 2).sum(axis=0), np.diag(noise))
        share[segment, target, source] = _shares(explained, axis=1)
    return response, share


def _stable(
    lags: int,
    coefficients: np.ndarray,
    noise_covariance: np.ndarray,
    used: np.ndarray,
    notify: Callable[[str], None],
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Each stable segment, with the coefficients and the noise of its used channels."""
    if lags < 0:
        return
    for segment, (matrices, noise) in enumerate(zip(coefficients, noise_covariance, strict=True)):
        matrices, noise = matrices[:lags, used][..., used], noise[np.ix_(used, used)]
        if not np.isfinite(matrices).all():
            continue
        companion = np.eye(lags * len(noise), k=-len(noise))
        companion[: len(noise)] = np.hstack(list(matrices))
        # Rounding can put a unit root just inside the circle.
        if np.abs(np.linalg.eigvals(companion)).max() < 1 - 1e-12:
            yield segment, matrices, noise
        else:
            notify(_UNSTABLE)


def _over(values: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """The quotient, or NaN for a channel that has no noise to measure by."""
    return values / np.where(divisor > 0, divisor, np.nan)


def _shares(values: np.ndarray, axis: int) -> np.ndarray:
    return _over(values, np.nansum(values, axis=axis, keepdims=True))
