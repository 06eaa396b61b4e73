"""Which terms each target needs, by forward selection in windows of every length.

A link may last for a while only, or flip its sign, and then cancels out over the whole recording.
So a term is fitted anew in each window, and is kept if it gains more in all than chance allows.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..arrays import union
from ..costs.equations import INNOVATION, PRESENT, Equations, Signals
from ..settings import Map
from .signals import Basis
from .weights import long_gaps
from .windows import extended, windows_of

# Lags 1 and 2, and then the means of lags 3 to 4, 5 to 8, 9 to 16 and 17 to 32.
_LAGS = [(1, 1), (2, 1), (3, 2), (5, 4), (9, 8), (17, 16)]
_MOST_LAGGED = 400  # terms in the dictionary, past which the longest lags go
_SAMPLES_PER_LAG = 10  # so that at most a tenth of a recording lacks some of its lags
_MOST_TERMS = 16  # in an equation, besides the drivers
_RISK = 0.005  # that any irrelevant term is kept; low, since terms that come and go move breaks
_WINDOWS, _SHORTEST_WINDOW = 16, 24  # of each length, and rows: for breaks a few dozen apart
_MOST_IN_GAPS = 0.1  # a target with more of its rows deep in gaps is no term of the others


class Dictionary(NamedTuple):
    """All the terms on offer: the fixed signals first, and the targets' present values last."""

    terms: np.ndarray  # (term, 3)
    floor: np.ndarray  # (recording, term)
    source: np.ndarray  # (term,) the target that each comes from; negative for a fixed signal

    @classmethod
    def of(cls, basis: Basis) -> Dictionary:
        n_targets, first = basis.n_targets, basis.first_target
        lags = [lag for lag in _LAGS if sum(lag) - 1 <= basis.n_samples / _SAMPLES_PER_LAG]
        lags = lags[: max(_MOST_LAGGED // n_targets - 1, 1)] or _LAGS[:1]
        targets = range(first, first + n_targets)
        terms = np.array(
            [(signal, *PRESENT) for signal in range(first)]
            + [(signal, *lag) for lag in [*lags, INNOVATION, PRESENT] for signal in targets]
        )
        source = terms[:, 0] - first
        floor = basis.floor.take(np.maximum(source, 0), axis=1) / np.maximum(terms[:, 2], 1)
        return cls(terms, np.where(source < 0, 1e-12, floor), source)

    @property
    def longest_lag(self) -> int:
        return int(self.terms[:, 1:].sum(axis=1).max() - 1)

    def equations(self, chosen: np.ndarray, target: np.ndarray) -> Equations:
        return Equations.of(self.terms, self.floor, chosen, target)

    def default_eta(self, n_targets: int) -> float:
        """What a term must gain over the whole recording, by Bonferroni's bound."""
        return float(chdtri(1, _RISK / ((len(self.terms) - n_targets) * n_targets)))

    def offered(self, signals: Signals, *, simultaneous: bool) -> np.ndarray:
        """The (recording, target, term) that may enter. Innovations may only if `simultaneous`."""
        n_recordings, n_targets, _ = signals.known.shape
        target = np.arange(n_targets)[:, None]
        _, first_lag, n_lags = self.terms.T
        is_earlier_innovation = (n_lags == 0) & (self.source < target)
        offered = (self.source < 0) | (first_lag > 0) | (simultaneous & is_earlier_innovation)
        offered = offered[None].repeat(n_recordings, axis=0)
        for (recording, lacking), gap in long_gaps(signals).items():
            if gap.mean() > _MOST_IN_GAPS:
                offered[recording] &= (self.source != lacking) | (target == lacking)
        return offered


def select_terms(
    signals: Signals,
    dictionary: Dictionary,
    offered: np.ndarray,
    given: list[int],
    eta: float,
    run: Map,
) -> np.ndarray:
    """Each target's terms in the order in which they entered, and in the last slot the target.

    The shape is (recording, target, slot), and empty slots hold -1.
    """
    n_terms, (n_recordings, n_targets, n_rows) = len(dictionary.terms), signals.known.shape
    chosen = np.full((n_recordings, n_targets, len(given) - 1 + _MOST_TERMS), -1)
    chosen[..., : len(given)] = given

    chosen = _over_long_windows(chosen, signals, dictionary, offered, eta, run)
    for length in _short_lengths(n_rows):
        chosen = _over_short_windows(chosen, signals, dictionary, offered, eta, length, run)
    targets = np.arange(n_terms - n_targets, n_terms)
    return np.dstack([chosen, np.broadcast_to(targets, chosen.shape[:2])])


def _over_long_windows(
    chosen: np.ndarray,
    signals: Signals,
    dictionary: Dictionary,
    offered: np.ndarray,
    eta: float,
    run: Map,
) -> np.ndarray:
    """Add the terms that gain over the whole, over its halves, and over its quarters."""
    n_parts = 4 if signals.n_rows >= 4 * _SHORTEST_WINDOW else 2
    parts = windows_of(signals, dictionary.terms, n_parts, signals.n_rows // n_parts, run)
    for count in (1, 2, 4)[: n_parts // 2 + 1]:
        chosen = extended(chosen, parts.joined(count), dictionary.floor, offered, eta, run)
    return chosen


def _over_short_windows(
    chosen: np.ndarray,
    signals: Signals,
    dictionary: Dictionary,
    offered: np.ndarray,
    eta: float,
    length: int,
    run: Map,
) -> np.ndarray:
    """Add only quick terms: in a short window any slow one stands in for the level, and gains."""
    terms, floor, source = dictionary
    is_quick, is_open = (source >= 0) & (terms[:, 1] <= 1), chosen[..., -1:] < 0
    # Leaving out the terms that no open equation has saves most of the work.
    index = union(np.flatnonzero(is_quick), chosen[is_open & (chosen >= 0)])
    among = np.where(chosen < 0, -1, index.searchsorted(chosen))
    windows = windows_of(signals, terms[index], _WINDOWS, length, run)
    allowed = (offered & is_quick).take(index, axis=2)
    among = extended(among, windows, floor.take(index, axis=1), allowed, eta, run)
    return np.where(is_open, np.append(index, -1)[among], chosen)


def _short_lengths(n_rows: int) -> list[int]:
    """A sixteenth of the rows, and then a quarter of that again and again."""
    lengths = [n_rows // _WINDOWS]
    while lengths[-1] > 1.5 * _SHORTEST_WINDOW:
        lengths.append(max(lengths[-1] // 4, _SHORTEST_WINDOW))
    return lengths if lengths[0] >= _SHORTEST_WINDOW else []
