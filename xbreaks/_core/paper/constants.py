"""The paper's constants, made relative to the noise."""

import numpy as np

from ..limits import fewest_samples
from ..ranges import Numbering
from ..recording.design import Design
from .sparse_fitter import SparseFitter

# The simulations for which the constants were set had this noise, and at least these channels.
_NOISE_VARIANCE, _FEWEST_CHANNELS = 0.01, 20
_OMEGA_DIVISOR = 1.75


def _log_n_log_p(design: Design) -> float:
    """Below the sizes that the constants were set for, log p gives way to a line through zero.

    A break's gain falls in proportion to p, and log p is far too high at 5 and vanishes at 1.
    """
    size = max(design.n_channels, _FEWEST_CHANNELS)
    return float(np.log(design.usable.sum()) * np.log(size) * design.n_channels / size)


def trimming_radius(design: Design) -> int:
    """The paper's omega in its own units, rounded up."""
    return int(np.ceil(_log_n_log_p(design) / _OMEGA_DIVISOR))


def paper_margins(design: Design, segments: np.ndarray, uncertain: np.ndarray) -> np.ndarray:
    """The (break, 2) samples to trim before and after each break.

    The radius is a bound. A segment with fewer samples than predictors cannot spare that many,
    and loses only the `uncertain` ones.
    """
    radius = trimming_radius(design)
    scarce = segments[:, 1] - segments[:, 0] < design.n_predictors
    return np.where(
        np.column_stack([scarce[:-1], scarce[1:]]), np.minimum(uncertain, radius), radius
    )


def noise_variance(fitter: SparseFitter) -> float:
    """The noise variance of a typical stretch, averaged over channels.

    One model for the whole recording would count the breaks as noise. So the recording is cut
    into 1, 2, 4, ... equal pieces, and the cut whose median piece fits best is taken.
    """
    design = fitter.design
    least, n_pieces = np.inf, 1
    while n_pieces == 1 or n_pieces <= min(
        64, design.n_samples // (3 * fewest_samples(design.lags))
    ):
        cuts = np.arange(1, n_pieces) * design.n_samples // n_pieces
        fits = fitter.fits(Numbering(design.n_samples).segments_of(cuts))
        informed = fits.n_rows > fits.n_terms + 1
        pieces = informed.any(axis=1)
        if pieces.any():
            variance = np.mean(fitter.variance(fits)[pieces], axis=1, where=informed[pieces])
            least = min(least, np.median(variance))
        n_pieces *= 2
    return float(least) if np.isfinite(least) else 1.0


def default_tuning(design: Design, noise: float) -> tuple[float, float]:
    """The paper's eta and omega, for noise of this variance."""
    unit = _log_n_log_p(design) * noise / _NOISE_VARIANCE
    return float(unit / design.usable.sum()), unit / _OMEGA_DIVISOR
