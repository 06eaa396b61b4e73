"""The signals of a recording: level, trend, drivers, cycles, factors and channels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..costs.equations import Signals
from ..recording.cycles import find_cycles, waves, without_cycles
from ..recording.recording import Recording
from ..recording.series import Series
from ..recording.tiles import Tiles

LEVEL, TREND, _FIRST_DRIVER = 0, 1, 2  # the first signals
LONGEST_LAG = 32

_FEWEST_FOR_FACTORS = 8  # among fewer channels, regression on the others does as well
_CHANNELS_PER_FACTOR, _MOST_FACTORS = 6, 10  # so that each channel keeps noise of its own
_NOISE_FLOOR = 0.08  # of the steps that a channel shares with no other: none is predicted closer
_LOUDEST = 10  # median steps that can count towards that, so that an artefact does not deafen

SignalTile = tuple[Signals, int]  # with the sample of the first row


@dataclass(frozen=True)
class Basis:
    """How any tile of a recording becomes `Signals`. Its targets are factors, and then channels."""

    frequencies: np.ndarray  # (cycle,)
    order: np.ndarray  # (channel,) a target's noise is regressed on that of those before it
    mixing: np.ndarray  # (factor, channel): the factors, from the channels
    loadings: np.ndarray  # (channel, factor): the part of the channels that the factors explain
    floor: np.ndarray  # (target,) the least variance that each can resolve
    memory: float  # the targets' mean autocorrelation at lag 1
    n_exog: int
    n_samples: int

    @classmethod
    def of(cls, series: Series, n_samples: int) -> Basis:
        """Learn from one tile of a recording of `n_samples`."""
        values, frequencies = series.values, np.empty(0)
        if series.n_trials == 1:  # trials differ in phase, and lags follow any phase
            frequencies, values = find_cycles(values, series.position)
        steps = values[:, series.n_trials :] - values[:, : -series.n_trials]
        products = steps @ steps.T / steps.shape[1]
        size = np.sqrt(products.diagonal() + series.scaling.floor)
        variance, axes = np.linalg.eigh(products / size / size[:, None])

        own_share = 1 / (axes**2 @ (1 / np.maximum(variance, 1e-3)))
        typical = np.minimum(size, _LOUDEST * np.median(np.abs(steps), axis=1))
        floor = series.scaling.floor + own_share * (_NOISE_FLOOR * typical) ** 2

        axes = axes[:, ::-1][:, : _count_factors(variance, steps.shape[1])]
        mixing, loadings = (axes / size[:, None]).T, axes * size[:, None]
        # Any order would do. This one does not depend on the input's.
        order = np.argsort(products.diagonal(), kind="stable")
        floor = np.concatenate([mixing**2 @ floor, floor[order]])
        memory = _mean_memory(_targets(values, mixing, loadings, order), floor, series.n_trials)
        return cls(frequencies, order, mixing, loadings, floor, memory, len(series.exog), n_samples)

    @property
    def given(self) -> list[int]:
        """The signals that every equation has: the level and the drivers."""
        return [LEVEL, *range(_FIRST_DRIVER, _FIRST_DRIVER + self.n_exog)]

    @property
    def first_target(self) -> int:
        return _FIRST_DRIVER + self.n_exog + 2 * len(self.frequencies)

    def signals(self, series: Series) -> Signals:
        """The signals of a tile."""
        n_rows, n_factors = series.values.shape[1], len(self.mixing)
        values = np.empty((self.first_target + len(self.floor), n_rows))
        sample = series.first + np.arange(n_rows) // series.n_trials
        values[LEVEL] = series.scaling.centered
        values[TREND] = (2 * sample / self.n_samples - 1) * series.scaling.centered
        values[self.given[1:]] = series.exog
        channels = series.values
        if len(self.frequencies):
            cycles = waves(self.frequencies, series.position)
            values[_FIRST_DRIVER + self.n_exog : self.first_target] = cycles
            channels = without_cycles(channels, cycles)
        values[self.first_target :] = _targets(channels, self.mixing, self.loadings, self.order)

        known = series.has_history(1)[None].repeat(len(self.floor), axis=0)
        channel, row = np.divmod(series.missing, n_rows)
        known[n_factors + self.order.argsort()[channel], row] = False
        return Signals(values, known, series.n_trials, self.memory)

    def by_channel(self, of_targets: np.ndarray) -> np.ndarray:
        """Share (..., target) amounts among the channels, a factor's by its squared loadings."""
        n_factors, squares = len(self.mixing), self.loadings**2
        own = of_targets[..., n_factors + self.order.argsort()]
        return own + of_targets[..., :n_factors] @ (squares / squares.sum(axis=0)).T


def choose_basis(recording: Recording) -> Basis:
    """The basis of a typical tile."""
    spans, n_samples = recording.spans, recording.n_samples

    def merit(tile: int) -> tuple[int, int]:
        """A full tile, and then one near the middle."""
        start, stop = spans[tile]
        return round(math.log2(stop - start)), -abs(start + stop - n_samples)

    [basis] = recording.tiles.map(Basis.of, {max(spans, key=merit): n_samples}, "candidates")
    return basis


def signal_tiles(recording: Recording, basis: Basis) -> Tiles[SignalTile]:
    """Every tile's signals."""
    return recording.tiles.then(partial(_in_basis, basis=basis), recording.spans, "candidates")


def excerpt_signals(recording: Recording, tiles: Tiles[SignalTile]) -> Signals:
    """The signals of the recording's excerpt, laid end to end."""
    cuts = tiles.map(_cut, recording.by_tile(recording.excerpt), "candidates")
    parts = [part for cut in cuts for part in cut]
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        part.known[:, : LONGEST_LAG * part.n_trials] = False
    values = np.hstack([part.values for part in parts])
    return parts[0]._replace(values=values, known=np.hstack([part.known for part in parts]))


def _in_basis(series: Series, _: Any, basis: Basis) -> SignalTile:
    return basis.signals(series), series.first


def _cut(tile: SignalTile, pieces: list[tuple[int, int, int]]) -> list[Signals]:
    signals, first = tile
    step = signals.n_trials
    return [signals.cut((start - first) * step, (stop - first) * step) for _, start, stop in pieces]


def _targets(
    channels: np.ndarray, mixing: np.ndarray, loadings: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """The factors, and then what they leave of each channel."""
    if not len(mixing):
        return channels[order]
    factors = mixing @ channels
    return np.vstack([factors, channels[order] - loadings[order] @ factors])


def _mean_memory(targets: np.ndarray, floor: np.ndarray, n_trials: int) -> float:
    centred = targets - targets.mean(axis=1, keepdims=True)
    now, before = centred[:, n_trials:], centred[:, :-n_trials]
    squares = np.vecdot(before, before) + before.shape[1] * floor
    return float(np.mean(np.vecdot(now, before) / squares))


def _count_factors(variance: np.ndarray, n_rows: int) -> int:
    """The principal components with twice the `variance` that chance gives (Marchenko, Pastur)."""
    n_channels = len(variance)
    if n_channels < _FEWEST_FOR_FACTORS:
        return 0
    n_clear = (variance > 2 * (1 + np.sqrt(n_channels / n_rows)) ** 2).sum()
    return int(min(n_clear, n_channels // _CHANNELS_PER_FACTOR, _MOST_FACTORS))
