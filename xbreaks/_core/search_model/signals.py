"""What the search may regress on: level, trend, cycles, drivers, factors and the channels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..recording.cycles import find_cycles, waves, without_cycles
from ..recording.series import Series

LEVEL, TREND = 0, 1  # the first two signals
LONG_GAP = 10  # samples, after which a forecast no longer stands in for a missing channel

_FEWEST_FOR_FACTORS = 8  # among fewer channels, regression on the others does as well
_MOST_FACTORS = 10
_NOISE_FLOOR = 0.05  # of the steps that a channel shares with no other: none is predicted closer
_LOUDEST = 10  # median steps that can count towards that, so that an artefact does not deafen


class Signals(NamedTuple):
    """The signals of some samples. The targets come last: first the factors, then the channels."""

    values: np.ndarray  # (signal, row)
    known: np.ndarray  # (target, row) which rows count for each target
    n_trials: int


@dataclass(frozen=True)
class Basis:
    """How any tile of a recording becomes `Signals`."""

    frequencies: np.ndarray  # (cycle,)
    order: np.ndarray  # (channel,) a target is regressed on the present values of those before it
    mixing: np.ndarray  # (factor, channel): the factors, from the channels
    loadings: np.ndarray  # (channel, factor): the part of the channels that the factors explain
    floor: np.ndarray  # (signal,) the least variance that each can resolve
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
        roughness = products.diagonal()
        size = np.sqrt(roughness + series.scaling.floor)
        variance, axes = np.linalg.eigh(products / size / size[:, None])
        own_share = 1 / (axes**2 @ (1 / np.maximum(variance, 1e-3)))
        some = np.sort(np.abs(steps[:, :: 1 + steps.shape[1] // 500]))
        typical = np.minimum(size, _LOUDEST * some[:, some.shape[1] // 2])
        floor = series.scaling.floor + own_share * (_NOISE_FLOOR * typical) ** 2
        axes = axes[:, ::-1][:, : _count_factors(variance, steps.shape[1])]
        mixing, loadings = (axes / size[:, None]).T, axes * size[:, None]
        # Any order would do. This one does not depend on the input's.
        order = np.argsort(roughness, kind="stable")
        n_fixed = 2 + len(series.exog) + 2 * len(frequencies)
        floors = np.concatenate([np.full(n_fixed, 1e-12), mixing**2 @ floor, floor[order]])
        return cls(frequencies, order, mixing, loadings, floors, len(series.exog), n_samples)

    @property
    def n_targets(self) -> int:
        return len(self.mixing) + len(self.order)

    def signals(self, series: Series) -> Signals:
        """The signals of a tile. A channel's is what the cycles and the factors leave of it."""
        n_rows, n_factors = series.values.shape[1], len(self.mixing)
        values = np.empty((len(self.floor), n_rows))
        sample = series.first + np.arange(n_rows) // series.n_trials
        values[LEVEL] = series.scaling.centered
        values[TREND] = (2 * sample / self.n_samples - 1) * series.scaling.centered
        values[2 : 2 + self.n_exog] = series.exog
        channels, targets = series.values, values[-self.n_targets :]
        if len(self.frequencies):
            cycles = waves(self.frequencies, series.position)
            values[2 + self.n_exog : -self.n_targets] = cycles
            channels = without_cycles(channels, cycles)
        if n_factors:
            targets[:n_factors] = self.mixing @ channels
            channels = channels - self.loadings @ targets[:n_factors]
        channels.take(self.order, axis=0, out=targets[n_factors:], mode="clip")

        known = series.has_history(1)[None].repeat(self.n_targets, axis=0)
        if len(series.missing):
            channel, row = np.divmod(series.missing, n_rows)
            known[n_factors + self.order.argsort()[channel], row] = False
        return Signals(values, known, series.n_trials)

    def by_channel(self, of_targets: np.ndarray) -> np.ndarray:
        """Share (..., target) amounts among the channels, a factor's by its squared loadings."""
        n_factors, squares = len(self.mixing), self.loadings**2
        own = of_targets[..., n_factors + self.order.argsort()]
        return own + of_targets[..., :n_factors] @ (squares / squares.sum(axis=0)).T


def long_gaps(signals: Signals) -> dict[int, np.ndarray]:
    """For each target that has any, the rows deep in a gap of its own, and the row after it."""
    lacking = ~signals.known & signals.known.any(axis=0)
    gaps, n_trials = {}, signals.n_trials
    for target in np.flatnonzero(lacking.sum(axis=1) >= LONG_GAP).tolist():
        so_far = np.cumsum(lacking[target].reshape(-1, n_trials), axis=0)
        deep = np.zeros(so_far.shape, dtype=bool)
        deep[LONG_GAP:] = so_far[LONG_GAP:] - so_far[:-LONG_GAP] == LONG_GAP
        if deep.any():
            deep[1:] |= deep[:-1].copy()
            gaps[target] = deep.ravel()
    return gaps


def _count_factors(variance: np.ndarray, n_rows: int) -> int:
    """The principal components with twice the `variance` that chance gives (Marchenko, Pastur)."""
    if (n_channels := len(variance)) < _FEWEST_FOR_FACTORS:
        return 0
    n_clear = (variance > 2 * (1 + np.sqrt(n_channels / n_rows)) ** 2).sum()
    return int(min(n_clear, n_channels // 6, _MOST_FACTORS))
