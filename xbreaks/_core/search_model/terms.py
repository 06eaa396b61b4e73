"""Which terms each target needs, by forward selection in windows of every length.

A link may last for a while only, or flip its sign, and then cancels out over the whole recording.
So a term is fitted anew in each window, and is kept if it gains more in all than chance allows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from ..costs.equations import term_values
from ..kernel import kernel
from ..solvers.stepwise import ROWS_PER_TERM
from .signals import LEVEL, Basis, Signals, long_gaps

# Lags 1 and 2, and then the means of lags 3 to 4, 5 to 8, 9 to 16 and 17 to 32.
_LAGS = np.array([(1, 1), (2, 1), (3, 2), (5, 4), (9, 8), (17, 16)])
_MOST_LAGGED = 400  # terms in the dictionary, past which the longest lags go
_SAMPLES_PER_LAG = 10
MOST_TERMS = 16
_RISK = 0.05  # that any idle term is kept, for each length of window
_WINDOWS, _SHORTEST_WINDOW = 16, 24
_MOSTLY_THERE = 0.9  # a channel with more long gaps than this leaves is no term of the others


class Dictionary(NamedTuple):
    """All the terms on offer. The last are the present values of the targets."""

    terms: np.ndarray  # (term, 3)
    floor: np.ndarray  # (term,)

    @classmethod
    def of(cls, basis: Basis, n_samples: int) -> Dictionary:
        n_signals, n_targets = len(basis.floor), basis.n_targets
        n_lags = np.count_nonzero(_LAGS.sum(axis=1) - 1 <= n_samples / _SAMPLES_PER_LAG)
        lags = _LAGS[: max(1, min(n_lags, _MOST_LAGGED // n_targets - 1))].tolist()
        targets = range(n_signals - n_targets, n_signals)
        terms = np.array(
            [(signal, 0, 1) for signal in range(targets[0])]
            + [(signal, *lag) for lag in [*lags, (0, 1)] for signal in targets]
        )
        return cls(terms, basis.floor[terms[:, 0]] / terms[:, 2])


def default_eta(dictionary: Dictionary, n_targets: int) -> float:
    """What a term must gain over the whole recording."""
    return float(chdtri(1, _RISK / (len(dictionary.terms) * n_targets)))


def select_terms(
    signals: Signals, dictionary: Dictionary, n_exog: int, eta: float, *, simultaneous: bool
) -> list[np.ndarray]:
    """Each target's terms in the order in which they entered, and then the target itself.

    Without `simultaneous`, no target is regressed on the present values of the others.
    """
    terms, n_targets = dictionary.terms, len(signals.known)
    first_target = len(signals.values) - n_targets
    # The target of each term, or a negative number.
    source, lag, targets = terms[:, 0] - first_target, terms[:, 1], np.arange(n_targets)[:, None]
    offered = (lag > 0) | (source < targets * simultaneous)
    for target, gap in long_gaps(signals).items():
        if 1 - gap.mean() < _MOSTLY_THERE:
            offered &= (source != target) | (targets == target)
    # In a short window any slow term looks useful, since it stands in for the level.
    quick = offered & (source >= 0) & (lag <= 1)

    given = [LEVEL, *range(2, 2 + n_exog)]
    chosen = np.full((n_targets, n_exog + MOST_TERMS), -1)
    chosen[:, : len(given)] = given
    for products, n_rows in _long_windows(signals, terms):
        allowed = offered if len(n_rows) < _WINDOWS else quick
        threshold = chdtri(len(n_rows), chdtrc(1, eta))
        _add_terms(products, n_rows, dictionary.floor, allowed, threshold, chosen)
    length = signals.known.shape[1] // _WINDOWS
    while length > 1.5 * _SHORTEST_WINDOW:
        length = max(length // 4, _SHORTEST_WINDOW)
        needed = (source >= 0) & (lag <= 1)
        needed[chosen[chosen >= 0]] = True
        index, place = np.append(np.flatnonzero(needed), -1), np.append(needed.cumsum() - 1, -1)
        products, n_rows = _windows(signals, terms[needed], _WINDOWS, length)
        among = place[chosen]
        _add_terms(
            products, n_rows, dictionary.floor[needed], quick.compress(needed, 1), threshold, among
        )
        chosen = index[among]
    first = len(terms) - n_targets
    return [np.append(own[own >= 0], first + target) for target, own in enumerate(chosen)]


def _long_windows(signals: Signals, terms: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """`_windows` of the whole, its halves, its quarters and its sixteenths, if not too short."""
    n_rows = signals.known.shape[1]
    counts = [1, 2, *(count for count in (4, _WINDOWS) if n_rows // count >= _SHORTEST_WINDOW)]
    levels = [_windows(signals, terms, counts[-1], n_rows // counts[-1])]
    for count in counts[-2::-1]:
        products, rows = (
            part.reshape(count, -1, *part.shape[1:]).sum(axis=1) for part in levels[-1]
        )
        levels.append((products, rows))
    return reversed(levels)


def _windows(
    signals: Signals, terms: np.ndarray, count: int, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """The (window, term, term) products of evenly spread windows, and their usable rows."""
    usable = np.logical_or.reduce(signals.known)
    starts = np.arange(count) * (len(usable) - length) // (count - 1)
    so_far = np.concatenate([[0], usable.cumsum()])
    products, n_rows = (
        np.empty((count, len(terms), len(terms))),
        so_far[starts + length] - so_far[starts],
    )
    for start, product, rows in zip(starts.tolist(), products, n_rows.tolist(), strict=True):
        window = term_values(signals.values, signals.n_trials, terms, start, start + length)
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
    along, gain = np.zeros((n_windows, most, width)), np.zeros(width)
    # What the terms so far leave of each variable's squares, and of its product with the target.
    spare, overlap = np.zeros((2, n_windows, width))
    for target in range(len(chosen)):
        own = width - len(chosen) + target
        for w in range(n_windows if chosen[target, -1] < 0 else 0):
            for k in range(width):
                spare[w, k] = products[w, k, k] + n_rows[w] * floor[k] + 1e-300
                overlap[w, k] = products[w, own, k]
        for i in range(most if chosen[target, -1] < 0 else 0):
            if chosen[target, i] < 0:
                best, total, n_offered = 0, 0.0, 0
                for k in range(width):
                    gain[k] = 0.0
                    for w in range(n_windows if allowed[target, k] else 0):
                        if n_rows[w] > ROWS_PER_TERM * i and spare[w, k] > 2 * n_rows[w] * floor[k]:
                            share = min(
                                overlap[w, k] ** 2 / (spare[w, k] * spare[w, own]), 1 - 1e-9
                            )
                            # The series is close enough for the many terms that gain little.
                            fall = share * (1 + share / 2) if share < 0.1 else -np.log(1 - share)
                            gain[k] += (n_rows[w] - i - 1.5) * fall
                    best, total = k if gain[k] > gain[best] else best, total + gain[k]
                    n_offered += gain[k] > 0
                # Among persistent signals, all terms gain more in short windows than they should.
                is_short = n_windows == _WINDOWS and i > 1
                inflation = total / max(n_offered, 1) / n_windows if is_short else 1.0
                if gain[best] <= threshold * max(inflation, 1.0):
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
