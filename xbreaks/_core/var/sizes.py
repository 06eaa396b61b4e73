"""The sizes of a VAR's work, which follow from the shape of a recording alone."""

import math

from ..settings import Settings

CV_STEPS = 8  # values of lambda1 that cross-validation may try
BIC_STEPS = 56  # values of rho that BIC may choose from

_MAX_AUTO_LAGS = 12  # that lags="auto" tries
_MIN_SAMPLES_PER_LAG = 20  # likewise
_MAX_AUTO_PREDICTORS = 240  # channels times lags, likewise, though two lags are always tried

_MIN_TABLE_BYTES = 64 * 2**20  # that a table of cross-products may take in a short recording
_MIN_BLOCKS = 16  # that such a table may have, however wide the recording
_MAX_TABLE_BLOCK = 64  # samples, so that a short burst in a long recording still shows
MAX_DEFAULT_BLOCKS, MAX_PAPER_BLOCKS = 16, 2500  # of the fused lasso, for each method


def min_samples(lags: int) -> int:
    """The shortest recording that can be fitted, and the default `min_size`."""
    return 7 + 3 * lags


def min_size(lags: int, settings: Settings) -> int:
    """The `min_size` in force. Below a few rows, a segment has no variance to measure."""
    return min_samples(lags) if settings.min_size is None else max(settings.min_size, lags + 3)


def max_lags(n_samples: int, n_channels: int, settings: Settings) -> int:
    """The lag order, or the highest one that ``"auto"`` tries."""
    if settings.lags != "auto":
        return settings.lags
    for_width = max(2, _MAX_AUTO_PREDICTORS // max(n_channels, 1))
    return max(1, min(_MAX_AUTO_LAGS, n_samples // _MIN_SAMPLES_PER_LAG, for_width))


def gram_bytes(n_channels: int, lags: int) -> int:
    """The size of one matrix of a lagged regression's cross-products."""
    n_predictors = 1 + n_channels * lags
    return 8 * (n_predictors + n_channels) * (n_predictors + 1)


def table_block(n_samples: int, n_channels: int, lags: int) -> int:
    """Samples per block in the paper's table of running cross-products."""
    wanted = min(_MAX_TABLE_BLOCK, max(2, round(math.sqrt(n_samples) / 4)))
    return max(wanted, math.ceil(n_samples / _affordable_blocks(n_samples, n_channels, lags)))


def fused_block(
    n_samples: int, n_channels: int, lags: int, settings: Settings, max_blocks: int
) -> int:
    """Samples between the points at which the fused lasso lets the coefficients move."""
    if settings.tuning.block_size is not None:
        return settings.tuning.block_size
    return math.ceil(n_samples / min(max_blocks, _affordable_blocks(n_samples, n_channels, lags)))


def _affordable_blocks(n_samples: int, n_channels: int, lags: int) -> int:
    budget = max(_MIN_TABLE_BYTES, 6 * n_samples * n_channels)
    return max(_MIN_BLOCKS, budget // gram_bytes(n_channels, lags))
