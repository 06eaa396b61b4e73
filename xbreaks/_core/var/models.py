"""Sizes that follow from the shape of a recording alone.

A vector autoregression of any order, written as one of the first order in its stacked lags.
"""

import math

import numpy as np

from ..settings import Settings

CV_STEPS = 8
BIC_STEPS = 56
IC_STEPS = 33
LOWEST_PENALTY = 0.01  # of a path, times the default. Noise pays for breaks well above it.

_TABLE_BYTES = 64 * 2**20  # what a table of cross-products may take, however short the recording
_MIN_BLOCKS = 16
_FUSED_BLOCKS = {"adaptive": 16, "paper": 2500}

TILE_OVERLAP = 1024  # positions on each side, for the lags and for placing a break near an edge
_TILE_VALUES, _SHORTEST_TILE, _LONGEST_TILE = 2**20, 2**13, 2**16
_HELD_VALUES = 2**25
_STACK_VALUES, _SAMPLES_PER_VARIABLE = 2**18, 24


def tile_edges(n_positions: int, n_series: int, settings: Settings) -> np.ndarray:
    """The positions that cut a recording into equal tiles. The paper's method needs it whole."""
    length = min(max(_TILE_VALUES // n_series, _SHORTEST_TILE), _LONGEST_TILE)
    n_tiles = 1 if settings.method == "paper" else math.ceil(n_positions / length)
    return np.arange(n_tiles + 1) * n_positions // n_tiles


def stack_size(shape: tuple[int, ...], settings: Settings) -> int:
    """The most recordings of (trial, time, variable) that go through the steps together."""
    n_trials, n_positions, n_variables = shape
    if settings.method == "paper":
        return 1
    # Wide recordings are mostly matrices of products, which weigh like so many samples a variable.
    per_variable = _SAMPLES_PER_VARIABLE * max_lags(n_positions, n_variables, settings)
    return max(
        _STACK_VALUES // (n_variables * (n_trials * n_positions + per_variable * n_variables)), 1
    )


def is_held(n_values: int) -> bool:
    """Whether a recording is small enough to keep its tiles in memory between the passes."""
    return n_values <= _HELD_VALUES


def min_samples(lags: int) -> int:
    """The shortest recording that can be fitted, and the default `min_size`."""
    return 7 + 3 * lags


def shortest_segment(lags: int, settings: Settings) -> int:
    """The `min_size` in force. Below a few rows, a segment has no variance to measure."""
    return min_samples(lags) if settings.min_size is None else max(settings.min_size, lags + 3)


def max_lags(n_samples: int, n_channels: int, settings: Settings) -> int:
    """The lag order, or the highest one that ``"auto"`` tries."""
    if settings.lags != "auto":
        return settings.lags
    return max(1, min(12, n_samples // 20, max(2, 240 // max(n_channels, 1))))


def _bytes_per_block(n_channels: int, lags: int) -> int:
    n_predictors = 1 + n_channels * lags
    return 8 * (n_predictors + n_channels) * (n_predictors + 1)


def _affordable_blocks(n_samples: int, n_channels: int, lags: int) -> int:
    budget = max(_TABLE_BYTES, 6 * n_samples * n_channels)
    return max(_MIN_BLOCKS, budget // _bytes_per_block(n_channels, lags))


def table_block(n_samples: int, n_channels: int, lags: int) -> int:
    """Samples per block of cross-products.

    The size stops growing with the recording, so that a short burst in a long one still shows.
    """
    wanted = min(64, max(2, round(math.sqrt(n_samples) / 4)))
    return max(wanted, math.ceil(n_samples / _affordable_blocks(n_samples, n_channels, lags)))


def fused_block(n_samples: int, n_channels: int, lags: int, settings: Settings) -> int:
    """Samples between the points at which the fused lasso lets the coefficients move."""
    if settings.tuning.block_size is not None:
        return settings.tuning.block_size
    most = min(_FUSED_BLOCKS[settings.method], _affordable_blocks(n_samples, n_channels, lags))
    return math.ceil(n_samples / most)


def memory_needed(
    shape: tuple[int, int, int], settings: Settings, *, return_path: bool = False
) -> int:
    """The bytes that the stages take for (trial, time, variable), beyond the input itself."""
    n_trials, n_samples, n_channels = shape
    n_rows, lags = n_trials * max(n_samples, 1), max_lags(n_samples, n_channels, settings)
    per_block = _bytes_per_block(n_channels, lags)
    path = 2 * 8 * n_samples * lags * n_channels**2 if return_path else 0
    fused = n_rows // fused_block(n_rows, n_channels, lags, settings) + 1
    blocks = 2 * fused + 16  # and scratch space, and the fitted models
    n_values = n_rows * n_channels
    if settings.method == "paper":
        blocks += n_rows // table_block(n_rows, n_channels, lags) + 2
        return 16 * n_values + 32 * n_rows + blocks * per_block + path
    # A tile has all the trials, however many there are.
    tile = int(tile_edges(n_samples, n_trials * n_channels, settings)[1]) + 2 * TILE_OVERLAP
    in_tile = min(n_trials * tile * n_channels, n_values)
    held = n_values if is_held(n_values) else in_tile
    return 32 * held + 36 * in_tile + (blocks + 16) * per_block + path


def memory_for_regression(n_channels: int, lags: int, n_matrices: int) -> int:
    """The bytes of so many matrices of a segment's cross-products, all held at once."""
    return n_matrices * _bytes_per_block(n_channels, lags)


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
