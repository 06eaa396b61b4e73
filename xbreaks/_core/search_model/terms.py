"""Which terms each target needs, by forward selection in windows of every length.

A link may last for a while only, or flip its sign, and then cancels out over the whole recording.
So a term is fitted anew in each window, and is kept if it gains more in all than chance allows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from ..costs.equations import INNOVATION, PRESENT, Equations, Signals, term_values
from ..kernel import kernel
from ..solvers.stepwise import ROWS_PER_TERM
from .signals import Basis
from .weights import long_gaps

# Lags 1 and 2, and then the means of lags 3 to 4, 5 to 8, 9 to 16 and 17 to 32.
_LAGS = [(1, 1), (2, 1), (3, 2), (5, 4), (9, 8), (17, 16)]
_MOST_LAGGED = 400  # terms in the dictionary, past which the longest lags go
_SAMPLES_PER_LAG = 10  # so that at most a tenth of a recording lacks some of its lags
_MOST_TERMS = 16  # in an equation, besides the drivers
_WINDOW_ROWS_PER_TERM = 10  # with fewer, what a term gains in a window is mostly luck
_RISK = 0.005  # that any idle term is kept; at 0.05, terms that come and go moved the breaks
_WINDOWS, _SHORTEST_WINDOW = 16, 24  # of each length, and rows: for breaks a few dozen apart
_MOST_IN_GAPS = 0.1  # a target with more of its rows deep in gaps is no term of the others


class Dictionary(NamedTuple):
    """All the terms on offer: the fixed signals first, and the targets' present values last."""

    terms: np.ndarray  # (term, 3)
    floor: np.ndarray  # (term,)
    source: np.ndarray  # (term,) the target that each comes from; negative for a fixed signal

    @classmethod
    def of(cls, basis: Basis) -> Dictionary:
        n_targets, first = len(basis.floor), basis.first_target
        lags = [lag for lag in _LAGS if sum(lag) - 1 <= basis.n_samples / _SAMPLES_PER_LAG]
        lags = lags[: max(_MOST_LAGGED // n_targets - 1, 1)] or _LAGS[:1]
        targets = range(first, first + n_targets)
        terms = np.array(
            [(signal, *PRESENT) for signal in range(first)]
            + [(signal, *lag) for lag in [*lags, INNOVATION, PRESENT] for signal in targets]
        )
        source = terms[:, 0] - first
        floor = basis.floor[np.maximum(source, 0)] / np.maximum(terms[:, 2], 1)
        return cls(terms, np.where(source < 0, 1e-12, floor), source)

    @property
    def longest_lag(self) -> int:
        return int(self.terms[:, 1:].sum(axis=1).max() - 1)

    def equations(self, chosen: list[list[int]], target: np.ndarray) -> Equations:
        return Equations.of(self.terms, self.floor, chosen, target)

    def default_eta(self, n_targets: int) -> float:
        """What a term must gain over the whole recording, by Bonferroni's bound."""
        return float(chdtri(1, _RISK / ((len(self.terms) - n_targets) * n_targets)))

    def offered(self, signals: Signals, *, simultaneous: bool) -> np.ndarray:
        """The (target, term) that may enter. Without `simultaneous`, no innovation may."""
        target = np.arange(len(signals.known))[:, None]
        _, first_lag, n_lags = self.terms.T
        is_earlier_innovation = (n_lags == 0) & (self.source < target)
        offered = (self.source < 0) | (first_lag > 0) | (simultaneous & is_earlier_innovation)
        for lacking, gap in long_gaps(signals).items():
            if gap.mean() > _MOST_IN_GAPS:
                offered &= (self.source != lacking) | (target == lacking)
        return offered


def select_terms(
    signals: Signals, dictionary: Dictionary, offered: np.ndarray, given: list[int], eta: float
) -> list[list[int]]:
    """Each target's terms in the order in which they entered, and then the target itself."""
    (terms, floor, source), (n_targets, n_rows) = dictionary, signals.known.shape
    chosen = np.full((n_targets, len(given) - 1 + _MOST_TERMS), -1)
    chosen[:, : len(given)] = given

    n_parts = 4 if n_rows >= 4 * _SHORTEST_WINDOW else 2
    parts = _windows(signals, terms, n_parts, n_rows // n_parts)
    for count in (1, 2, 4)[: n_parts // 2 + 1]:
        products, rows = (one.reshape(count, -1, *one.shape[1:]).sum(axis=1) for one in parts)
        _add_terms(products, rows, floor, offered, chdtri(count, chdtrc(1, eta)), chosen)

    # In a short window any slow term looks useful, since it stands in for the level.
    is_quick = (source >= 0) & (terms[:, 1] <= 1)
    threshold = chdtri(_WINDOWS, chdtrc(1, eta))
    for length in _short_lengths(n_rows):
        # Leaving out the other terms saves most of the work.
        index = np.union1d(np.flatnonzero(is_quick), chosen[chosen >= 0])
        among = np.where(chosen < 0, -1, index.searchsorted(chosen))
        products, rows = _windows(signals, terms[index], _WINDOWS, length)
        allowed = (offered & is_quick).take(index, axis=1)
        _add_terms(products, rows, floor[index], allowed, threshold, among)
        chosen = np.append(index, -1)[among]
    first = len(terms) - n_targets
    return [[*own[own >= 0].tolist(), first + target] for target, own in enumerate(chosen)]


def _short_lengths(n_rows: int) -> list[int]:
    """A sixteenth of the rows, and then a quarter of that again and again."""
    lengths = [n_rows // _WINDOWS]
    while lengths[-1] > 1.5 * _SHORTEST_WINDOW:
        lengths.append(max(lengths[-1] // 4, _SHORTEST_WINDOW))
    return lengths if lengths[0] >= _SHORTEST_WINDOW else []


def _windows(
    signals: Signals, terms: np.ndarray, count: int, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (window, term, term) products of evenly spread windows, and their usable rows."""
    usable = np.logical_or.reduce(signals.known)
    starts = np.arange(count) * (len(usable) - length) // (count - 1)
    so_far = np.append(0, usable.cumsum())
    n_rows = so_far[starts + length] - so_far[starts]
    products = np.empty((count, len(terms), len(terms)))
    for start, product, rows in zip(starts.tolist(), products, n_rows.tolist(), strict=True):
        window = term_values(signals, terms, start, start + length)
        if rows < length:
            window *= usable[start : start + length]
        np.dot(window, window.T, out=product)
    return products, n_rows


@kernel
def _add_terms(
    products: np.ndarray,
    n_rows: np.ndarray,
    floor: np.ndarray,
    allowed: np.ndarray,
    threshold: float,
    chosen: np.ndarray,
) -> None:
    """Go on with each target's row of `chosen`, which is padded with -1."""
    n_windows, width, most = len(products), len(floor), chosen.shape[1]
    per_term = ROWS_PER_TERM if n_windows == 1 else _WINDOW_ROWS_PER_TERM
    along = np.zeros((n_windows, most, width))  # a growing Cholesky factor
    # What the terms so far leave of each variable's squares, and of its product with the target.
    spare, overlap = np.zeros((2, n_windows, width))
    for target in range(len(chosen)):
        if chosen[target, -1] >= 0:
            continue
        own = width - len(chosen) + target
        for w in range(n_windows):
            for k in range(width):
                spare[w, k] = products[w, k, k] + n_rows[w] * floor[k] + 1e-300
                overlap[w, k] = products[w, own, k]
        for i in range(most):
            if chosen[target, i] < 0:
                best, best_gain, total, n_offered = 0, 0.0, 0.0, 0
                for k in range(width):
                    gain = 0.0
                    for w in range(n_windows if allowed[target, k] else 0):
                        if n_rows[w] > per_term * i and spare[w, k] > 2 * n_rows[w] * floor[k]:
                            share = overlap[w, k] ** 2 / (spare[w, k] * spare[w, own])
                            # A series for the logarithm does for the many terms that gain little.
                            fall = share * (1 + share / 2)
                            if share > 0.1:
                                fall = -np.log(max(1 - share, 1e-9))
                            gain += (n_rows[w] - i - 1.5) * fall
                    if gain > best_gain:
                        best, best_gain = k, gain
                    total += gain
                    n_offered += gain > 0
                # Among smooth signals, idle terms gain more in windows than they should. Keeping
                # them would make breaks at the windows' edges.
                inflation = (total - best_gain) / max(n_offered - 1, 1) / n_windows
                is_inflated = n_windows > 1 and i > 1 and inflation > 1
                if best_gain <= threshold * (inflation if is_inflated else 1.0):
                    break
                chosen[target, i] = best
            term = chosen[target, i]
            for w in range(n_windows):
                column, unit = along[w, i], 1 / np.sqrt(max(spare[w, term], 1e-300))
                if spare[w, term] <= 1e-11 * products[w, term, term]:
                    unit = 0.0
                for k in range(width):
                    column[k] = products[w, term, k]
                column[term] += n_rows[w] * floor[term]
                for earlier in range(i):
                    weight = along[w, earlier, term]
                    for k in range(width):
                        column[k] -= weight * along[w, earlier, k]
                part = column[own] * unit
                for k in range(width):
                    column[k] *= unit
                    spare[w, k] -= column[k] ** 2
                    overlap[w, k] -= column[k] * part
                spare[w, own] = max(spare[w, own], n_rows[w] * floor[own] + 1e-300)
