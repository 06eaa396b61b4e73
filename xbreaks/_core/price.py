"""The price of a break, and how far each channel's gains are to be discounted.

With no break, the gain of a split is chi-squared if the model is right. Where it is not, the
windows inside the segments show by how much gains run higher and wider than that.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

FALSE_ALARM_RATE = 0.05
P = dict(pool=0.05, chan=0.01, spread=0.05, power=1.0, minw=1.5, slack=1.0)


class Gains(NamedTuple):
    """Of the windows of one width that hold no break."""

    gain: np.ndarray  # (window, target)
    chance: np.ndarray  # (window, target)
    n_independent: float  # the windows overlap


class Discount(NamedTuple):
    """How one kind of gain departs from the chi-squared law."""

    inflation: np.ndarray  # (target,) of the mean
    spread: float  # of the upper tail of the sum over channels, once the mean is right

    def worst(self, other: Discount) -> Discount:
        return Discount(np.maximum(self.inflation, other.inflation), max(self.spread, other.spread))

    def cost(self, value: np.ndarray, optimism: np.ndarray) -> np.ndarray:
        return (value / self.inflation + optimism) / self.spread


def chance_price(n_parameters: float, n_samples: int) -> float:
    """How far above its mean a chi-squared gain gets, at the best of all positions."""
    n_parameters = max(n_parameters, 1.0)
    return float(chdtri(n_parameters, FALSE_ALARM_RATE / n_samples / P["slack"]) - n_parameters)


def spread_of(design_effect: float, n_shared: float, n_parameters: float, n_samples: int) -> float:
    """By how much dependence between channels lifts the tail of their summed gains."""
    if design_effect <= 1:
        return 1.0
    n_parameters = max(n_parameters, 1.0)
    level = np.log(n_samples / FALSE_ALARM_RATE)
    largest = 1 + np.sqrt((design_effect - 1) * n_parameters / n_shared)
    tail = (
        np.sqrt(design_effect * n_parameters * level)
        + min(largest, design_effect * n_parameters) * level
    )
    return float(tail / (np.sqrt(n_parameters * level) + level))


def design_effect(sample: np.ndarray) -> float:
    """The variance of a sum of squares over channels, against that of independent channels."""
    known = np.isfinite(sample)
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    centered = np.where(known, sample - np.nansum(sample, axis=1, keepdims=True) / count, 0.0)
    unit = centered / np.maximum(np.linalg.norm(centered, axis=1, keepdims=True), 1e-12)
    squares = unit**2
    # Products of a row with itself say nothing of correlation, and would swamp it when p > n.
    shared = ((unit @ unit.T) ** 2).sum() - (squares.sum(axis=0) ** 2).sum()
    own = (squares.sum(axis=1) ** 2).sum() - (squares**2).sum()
    return max(shared / own, 1.0) if own > 0 else 1.0


def measured_discount(levels: Iterable[Gains], n_channels: int, n_samples: int) -> Discount:
    """The least discount that the windows demand, at the width that demands most."""
    levels = [level for level in levels if level.n_independent >= P["minw"]]
    inflation, spread = np.ones(n_channels), 1.0
    for gain, chance, n_independent in levels:
        freedom = n_independent * chance.mean(axis=0)
        own = _at_least(gain.sum(axis=0), chance.sum(axis=0), freedom, P["chan"] / n_channels)
        common = _at_least((gain / own).sum(), chance.sum(), freedom.sum(), P["pool"])
        inflation = np.maximum(inflation, own * common)
    for gain, chance, n_independent in levels:
        n_parameters = chance.sum(axis=1).mean()
        excess = np.maximum((gain / inflation - chance).sum(axis=1), 0)
        effect = _at_least(
            (excess**2).sum(),
            _upper_square(n_parameters) * len(excess),
            n_independent / (1 + 3 / max(n_parameters, 1) ** 0.5) / 2.5,
            P["spread"],
        )
        spread = max(spread, spread_of(float(effect), 1, n_parameters, n_samples))
    return Discount(inflation, spread)


def _upper_square(n):
    return n * (1 + 0.8 / max(n, 1) ** 0.5)


def _at_least(observed, expected, freedom, risk):
    """A lower confidence bound, not below 1, on the scale of a chi-squared total."""
    freedom = np.maximum(freedom, 0.5)
    return np.maximum(observed / np.maximum(expected, 0.5) * freedom / chdtri(freedom, risk), 1.0)
