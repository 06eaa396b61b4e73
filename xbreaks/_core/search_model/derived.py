"""Signals made from the targets, with which correlated noise takes few terms.

A target's *innovation* is what one AR(1), common to all, leaves of it. Regressing each target on
the innovations of those before it is the triangular form of a vector autoregression, in which the
equations' errors are independent and their deviances add up.

A target *unmixed* is the target less what the noise of those before it explains. Where sensors
hear the same sources, its lags show a change in one source, which their own lags would blur.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..costs.equations import Signals

_MIXED = 0.1  # the share of a target's noise that others must explain, for unmixing to matter
_NEEDED = 0.1  # the coefficient from which a signal cannot do without a target


class Derived(NamedTuple):
    """Each signal is a mix of the targets, less `memory` times that mix one sample earlier."""

    mix: np.ndarray  # (signal, target)
    memory: np.ndarray  # (signal,)
    target: np.ndarray  # (signal,) the one that it stands for

    @classmethod
    def of(cls, signals: Signals, floor: np.ndarray) -> Derived:
        """The innovation of every target, and then some targets unmixed."""
        n_targets, lag = len(floor), signals.n_trials
        usable = np.logical_or.reduce(signals.known)[lag:]
        centred = signals.targets - signals.targets.mean(axis=1, keepdims=True)
        now, before = centred[:, lag:] * usable, centred[:, :-lag] * usable
        squares = (before**2).sum(axis=1) + usable.sum() * floor
        memory = np.mean((now * before).sum(axis=1) / squares)

        innovations = now - memory * before
        covariance = innovations @ innovations.T / usable.sum()
        # A ridge that grows as the rows per target get fewer.
        covariance += np.diag(covariance.diagonal() * n_targets / usable.sum() + floor)
        root = np.linalg.cholesky(covariance)
        mixed = np.flatnonzero(root.diagonal() ** 2 < (1 - _MIXED) * covariance.diagonal())
        unmixing = np.linalg.inv(root / root.diagonal())[mixed]
        return cls(
            np.vstack([np.eye(n_targets), unmixing]),
            np.repeat([memory, 0.0], [n_targets, len(mixed)]),
            np.append(np.arange(n_targets), mixed),
        )

    def added_to(self, signals: Signals) -> Signals:
        """`signals` with these after the targets."""
        if not len(self.mix):
            return signals
        lag, values = signals.n_trials, self.mix @ signals.targets
        values[:, lag:] -= self.memory[:, None] * values[:, :-lag]
        return signals._replace(values=np.vstack([signals.values, values]))

    def needs(self, first_target: int) -> np.ndarray:
        """The (signal, target) that each signal of any kind is made from."""
        n_targets = self.mix.shape[1]
        fixed = np.zeros((first_target, n_targets))
        return np.abs(np.vstack([fixed, np.eye(n_targets), self.mix])) > _NEEDED
