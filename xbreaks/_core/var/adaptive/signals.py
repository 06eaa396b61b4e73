"""The signals that the search regresses: level, trend, drivers, cycles, factors and channels.

The factors are principal components of the channels' first differences. The *targets* are those
factors, and then what they and the cycles leave of each channel.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...arrays import diagonals, nanquantile
from ...costs.equations import STORED, Signals
from ...data.cycles import find_cycles, sinusoids, without_cycles
from ...data.series import Series
from ...data.stack import Pieces, Stack
from ...data.tiles import Tiles
from ...outcomes import common

_LEVEL, TREND, _FIRST_DRIVER = 0, 1, 2  # the first signals
_MAX_LAG = 32  # samples, as in `terms`: so many are skipped after each seam of an excerpt

_MIN_CHANNELS_FOR_FACTORS = 8  # among fewer, regression on the other channels does as well
_MIN_CHANNELS_PER_FACTOR = 6  # so that each channel keeps noise of its own
_MAX_FACTORS = 10  # principal components, however many channels there are
# The least error, in deviations of the differences that a channel shares with no other. Without
# it, a run of equal values would be infinitely likely.
_NOISE_FLOOR = 0.08
_MAX_DEVIATION = 10  # median absolute differences, so that an artefact does not raise that floor
_ROWS_AT_ONCE = 4096  # which bounds the temporary copies of the channels

SignalTile = tuple[Signals, int]  # with the sample of the first row


@dataclass(frozen=True)
class Basis:
    """How any tile of a stack becomes `Signals`. Its targets are factors, and then channels.

    Every array starts with the recording.
    """

    frequencies: np.ndarray  # (cycle,)
    order: np.ndarray  # (channel,) a target's noise is regressed on that of those before it
    mixing: np.ndarray  # (factor, channel): the factors, from the channels
    loadings: np.ndarray  # (channel, factor): the part of the channels that the factors explain
    floor: np.ndarray  # (target,) the least variance that each can resolve
    autocorrelation: np.ndarray  # the targets' mean autocorrelation at lag 1
    n_exog: int
    n_samples: int

    @classmethod
    def of(cls, series: Series, n_samples: int) -> Basis:
        """Find the cycles, factors and variance floors in one tile of recordings of `n_samples`.

        The factors' axes are the leading eigenvectors of the correlation matrix R of the first
        differences, taken about zero. A channel's floor grows with its *uniqueness*, 1 / diag(R⁻¹):
        the share of its differences' variance that the other channels do not explain.
        """
        values, n_trials = series.values, series.n_trials
        frequencies = np.empty((len(values), 0))
        if n_trials == 1:  # trials differ in phase, and lags follow any phase
            frequencies, values = find_cycles(values, series.position)
        products, rms, deviation = _difference_moments(values, series.scaling.floor, n_trials)
        eigenvalues, axes = np.linalg.eigh(products / rms[:, None] / rms[..., None])

        uniqueness = 1 / (axes**2 / np.maximum(eigenvalues, 1e-3)[:, None]).sum(axis=2)
        floor = series.scaling.floor + uniqueness * (_NOISE_FLOOR * deviation) ** 2

        n_factors = common(_count_factors(eigenvalues, values.shape[2] - n_trials))
        axes = axes[..., ::-1][..., :n_factors]
        mixing, loadings = (axes / rms[..., None]).mT, axes * rms[..., None]
        # Any order would do. This one does not depend on the input's.
        order = np.argsort(diagonals(products), kind="stable")
        floor = np.hstack([(mixing**2 * floor[:, None]).sum(axis=2), _in_order(floor, order)])
        targets = np.empty((*floor.shape, values.shape[2]))
        _fill_targets(values, mixing, loadings, order, targets)
        autocorrelation = _mean_autocorrelation(targets, floor, n_trials)
        n_exog = series.exog.shape[1]
        return cls(frequencies, order, mixing, loadings, floor, autocorrelation, n_exog, n_samples)

    @property
    def given(self) -> list[int]:
        """The signals that every equation has: the level and the drivers."""
        return [_LEVEL, *range(_FIRST_DRIVER, _FIRST_DRIVER + self.n_exog)]

    @property
    def first_target(self) -> int:
        return _FIRST_DRIVER + self.n_exog + 2 * self.frequencies.shape[1]

    @property
    def n_targets(self) -> int:
        return self.floor.shape[1]

    @property
    def n_factors(self) -> int:
        return self.mixing.shape[1]

    @property
    def ordered_loadings(self) -> np.ndarray:
        """The `loadings`, with the channels in the order of their targets."""
        return _in_order(self.loadings, self.order)

    def signals(self, series: Series) -> Signals:
        """The (recording, signal, row) values of a tile, and the rows that count for each target.

        The trend runs from -1 to 1 over the whole recording.
        """
        n_recordings, _, n_rows = series.values.shape
        dtype = STORED if series.scaling.centered else float  # the input's units may be extreme
        values = np.empty((n_recordings, self.first_target + self.n_targets, n_rows), dtype)
        sample = series.first + np.arange(n_rows) // series.n_trials
        values[:, _LEVEL] = series.scaling.centered
        values[:, TREND] = (2 * sample / self.n_samples - 1) * series.scaling.centered
        values[:, self.given[1:]] = series.exog
        channels = series.values
        if self.frequencies.size:
            cycles = sinusoids(self.frequencies, series.position)
            values[:, _FIRST_DRIVER + self.n_exog : self.first_target] = cycles
            channels = without_cycles(channels, cycles)
        _fill_targets(
            channels, self.mixing, self.loadings, self.order, values[:, self.first_target :]
        )

        known = series.has_history(1)[:, None].repeat(self.n_targets, axis=1)
        owner, channel, row = np.unravel_index(series.missing, series.values.shape)
        known[owner, self.n_factors + self.order.argsort()[owner, channel], row] = False
        return Signals(values, known, series.n_trials, self.autocorrelation)

    def by_channel(self, of_targets: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """Share (break, target) amounts among the channels, a factor's by its squared loadings."""
        of_factors, own = np.split(of_targets, [self.n_factors], axis=1)
        squares = self.loadings**2
        shares = squares / squares.sum(axis=1, keepdims=True)
        shared = (shares[owner] * of_factors[:, None]).sum(axis=2)
        return _in_order(own, self.order.argsort()[owner]) + shared


def choose_basis(stack: Stack) -> Basis:
    """The basis of a typical tile."""
    spans, n_samples = stack.spans, stack.n_samples

    def preference(tile: int) -> tuple[int, int]:
        """A full tile, and then one near the middle."""
        start, stop = spans[tile]
        return round(math.log2(stop - start)), -abs(start + stop - n_samples)

    [basis] = stack.tiles.map(Basis.of, {max(spans, key=preference): n_samples}, "candidates")
    return basis


def signal_tiles(stack: Stack, basis: Basis) -> Tiles[SignalTile]:
    """Every tile's signals."""
    return stack.tiles.then(partial(_signal_tile, basis=basis), stack.spans, "candidates")


def excerpt_signals(stack: Stack, tiles: Tiles[SignalTile]) -> Signals:
    """The signals of the stack's excerpt, laid end to end."""
    parts = [part for cut in tiles.map(_cut_pieces, stack.excerpt, "candidates") for part in cut]
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        part.known[..., : _MAX_LAG * part.n_trials] = False
    values = np.concatenate([part.values for part in parts], axis=2)
    known = np.concatenate([part.known for part in parts], axis=2)
    return parts[0]._replace(values=values, known=known)


def _signal_tile(series: Series, _: Any, basis: Basis) -> SignalTile:
    return basis.signals(series), series.first


def _cut_pieces(tile: SignalTile, pieces: Pieces) -> list[Signals]:
    signals, first = tile
    return [signals.cut(*rows) for rows in (pieces.ranges - first) * signals.n_trials]


def _in_order(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """(recording, channel, ...) `values`, with each recording's channels in its own `order`."""
    return values[np.arange(len(values))[:, None], order]


def _fill_targets(
    channels: np.ndarray,
    mixing: np.ndarray,
    loadings: np.ndarray,
    order: np.ndarray,
    targets: np.ndarray,
) -> None:
    """Write to (recording, target, row) `targets` the factors, and what they leave of `channels`.

    `channels` is (recording, channel, row). The other arrays are as in `Basis`.
    """
    n_factors = mixing.shape[1]
    for start in range(0, channels.shape[2], _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        left = _in_order(channels[..., rows], order)
        if n_factors:
            targets[:, :n_factors, rows] = factors = mixing @ channels[..., rows]
            left -= _in_order(loadings, order) @ factors
        targets[:, n_factors:, rows] = left


def _difference_moments(
    values: np.ndarray, floor: np.ndarray, n_trials: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The second moments of the first differences of (recording, channel, row) `values`.

    Returns the (recording, channel, channel) mean products, each channel's root mean square, and
    the same with a bound from the median, which artefacts cannot raise.
    """
    steps = values[..., n_trials:] - values[..., :-n_trials]
    products = steps @ steps.mT / steps.shape[2]
    rms = np.sqrt(diagonals(products) + floor)
    steps = np.abs(steps, out=steps)
    # The median is slow to find, and seldom matters.
    matters = 2 * (steps < rms[..., None] / _MAX_DEVIATION).sum(axis=2) >= steps.shape[2]
    deviation = rms.copy()
    deviation[matters] = np.minimum(rms[matters], _MAX_DEVIATION * nanquantile(steps[matters], 0.5))
    return products, rms, deviation


def _mean_autocorrelation(targets: np.ndarray, floor: np.ndarray, n_trials: int) -> np.ndarray:
    """The (recording,) mean of the targets' autocorrelations at lag 1. Overwrites `targets`."""
    targets -= targets.mean(axis=2, keepdims=True)
    now, before = targets[..., n_trials:], targets[..., :-n_trials]
    squares = np.vecdot(before, before) + before.shape[2] * floor
    return np.mean(np.vecdot(now, before) / squares, axis=1)


def _count_factors(eigenvalues: np.ndarray, n_rows: int) -> np.ndarray:
    """How many of the (recording, channel) `eigenvalues` are over twice the largest of noise.

    For p channels and n rows that is (1 + sqrt(p / n))², the upper edge of the law of Marchenko and
    Pastur (1967).
    """
    n_channels = eigenvalues.shape[1]
    max_factors = min(n_channels // _MIN_CHANNELS_PER_FACTOR, _MAX_FACTORS)
    n_clear = (eigenvalues > 2 * (1 + np.sqrt(n_channels / n_rows)) ** 2).sum(axis=1)
    return np.minimum(n_clear, max_factors if n_channels >= _MIN_CHANNELS_FOR_FACTORS else 0)
