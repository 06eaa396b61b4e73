"""Shifts of level that happen in one step.

A persistent model takes such a shift for one large residual, and the search leaves those out. So
the jump is all the evidence that there is, and it is judged on its own.
"""

from __future__ import annotations

import numpy as np

from .design import Design

_REACH = 64  # samples on each side, over which the level must move by half the jump
_GLARING = 100  # times a channel's median step: a jump this large needs no test
_RISK = 0.003  # that the tail of a recording's steps passes for a jump
_TAIL_STEPS = 24  # the largest ordinary steps, which show how heavy that tail is
_LIGHTEST_TAIL = 0.1  # 1 / index, about the Gaussian's: rounded steps would show none at all


def glaring_jumps(design: Design, missing: np.ndarray) -> np.ndarray:
    """The (jump, 2) target and sample of the skipped leaps that last and that no tail explains."""
    observed = ~np.isin(design.skipped, missing) & ~np.isin(design.skipped - 1, missing)
    target, sample = np.divmod(design.skipped[observed], design.n_samples)
    step = design.values[target, sample] - design.values[target, sample - 1]
    glaring = _shift(design, target, sample) * step > step**2 / 2
    near_end = np.minimum(sample, design.n_samples - sample) < _REACH // 2
    for channel in np.unique(target[glaring]):
        sizes = np.maximum(np.abs(np.diff(design.values[channel])), np.sqrt(design.floor[channel]))
        bar = _GLARING * np.median(sizes)
        own = target == channel
        passing = np.abs(step[own & ~glaring]).max(initial=0)
        tested = min(bar, max(passing, _largest_ordinary(sizes, _RISK / design.n_channels)))
        glaring[own] &= np.abs(step[own]) > np.where(near_end[own], bar, tested)
    return np.column_stack([target, sample])[glaring]


def _shift(design: Design, target: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The median level after each sample, less that before it."""
    reach = np.arange(_REACH)
    before, after = (
        np.median(design.values[target[:, None], np.clip(at, 0, design.n_samples - 1)], axis=1)
        for at in (sample[:, None] - 1 - reach, sample[:, None] + reach)
    )
    return after - before


def _largest_ordinary(sizes: np.ndarray, risk: float) -> float:
    """The size past which steps stand apart from the tail of the rest.

    In a power-law tail of any index, the log of the ratio of each step to the next smaller one,
    times its rank, is exponential with one mean. So each such gap is tested against those below.
    """
    n_tail = min(_TAIL_STEPS, len(sizes) // 3)
    largest = np.sort(np.partition(sizes, -2 * n_tail - 1)[-2 * n_tail - 1 :])[::-1]
    rank = np.arange(1, 2 * n_tail + 1)
    gap = rank * np.log(largest[:-1] / largest[1:])
    below = np.convolve(gap[1:], np.ones(n_tail), "valid")
    chance = (1 + gap[:n_tail] / np.maximum(below, n_tail * _LIGHTEST_TAIL)) ** -n_tail
    n_apart = rank[:n_tail][chance < risk / (rank * (rank + 1))[:n_tail]].max(initial=0)
    return float(largest[n_apart])
