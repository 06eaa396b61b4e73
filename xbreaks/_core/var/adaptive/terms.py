"""Which terms each target needs, by forward selection in windows of every length.

A link may last for a while only, or flip its sign, and then cancels out over the whole recording.
So a term is fitted anew in each window, and is kept if it gains more in all than chance allows.

Forward selection of terms by what they gain in all of several windows.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri

from ...arrays import union
from ...costs.equations import INNOVATION, PRESENT, Equations, Signals, term_values
from ...data.samples import in_tasks
from ...kernel import lean_kernel, subroutine
from ...settings import Map
from ...solvers.stepwise import ROWS_PER_TERM
from .signals import Basis
from .weights import long_gaps

# Lags 1 and 2, and then the means of lags 3 to 4, 5 to 8, 9 to 16 and 17 to 32.
_LAGS = [(1, 1), (2, 1), (3, 2), (5, 4), (9, 8), (17, 16)]
_MAX_LAGGED = 400  # terms in the dictionary, past which the longest lags go
_SAMPLES_PER_LAG = 10  # so that at most a tenth of a recording lacks some of its lags
_MAX_TERMS = 16  # in an equation, besides the drivers
_RISK = 0.005  # that any irrelevant term is kept; low, since terms that come and go move breaks
_WINDOWS, _SHORTEST_WINDOW = 16, 24  # of each length, and rows: for breaks a few dozen apart
_MAX_IN_GAPS = 0.1  # a target with more of its rows deep in gaps is no term of the others


_WINDOW_ROWS_PER_TERM = 10  # with fewer, what a term gains in a window is mostly chance


class Dictionary(NamedTuple):
    """All the terms on offer: the fixed signals first, and the targets' present values last."""

    terms: np.ndarray  # (term, 3)
    floor: np.ndarray  # (recording, term)
    source: np.ndarray  # (term,) the target that each comes from; negative for a fixed signal

    @classmethod
    def of(cls, basis: Basis) -> Dictionary:
        n_targets, first = basis.n_targets, basis.first_target
        lags = [lag for lag in _LAGS if sum(lag) - 1 <= basis.n_samples / _SAMPLES_PER_LAG]
        lags = lags[: max(_MAX_LAGGED // n_targets - 1, 1)] or _LAGS[:1]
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
            if gap.mean() > _MAX_IN_GAPS:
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
    chosen = np.full((n_recordings, n_targets, len(given) - 1 + _MAX_TERMS), -1)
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


class Windows(NamedTuple):
    """Stretches of each recording, in each of which the terms are fitted anew."""

    products: np.ndarray  # (recording, window, term, term)
    n_rows: np.ndarray  # (recording, window)

    def joined(self, count: int) -> Windows:
        """With neighbours added up, so that `count` are left."""
        if count == self.n_rows.shape[1]:
            return self
        return Windows(*(one.reshape(len(one), count, -1, *one.shape[2:]).sum(2) for one in self))


def windows_of(signals: Signals, terms: np.ndarray, count: int, length: int, run: Map) -> Windows:
    """The products of evenly spread windows, over their usable rows."""
    starts = np.arange(count) * (signals.n_rows - length) // (count - 1)
    # The products of short, wide windows take longer to gather from tasks than to form.
    tasks = in_tasks(starts, length * len(terms) ** 2 / 40, most=2 if length > len(terms) else 1)
    found = run(partial(_of_starts, signals, terms, length), tasks, "candidates")
    return found[0] if len(found) == 1 else Windows(*map(np.hstack, zip(*found, strict=True)))


def _of_starts(signals: Signals, terms: np.ndarray, length: int, starts: np.ndarray) -> Windows:
    usable = signals.known.max(axis=1)[:, starts[:, None] + np.arange(length)]
    products = np.empty((*usable.shape[:2], len(terms), len(terms)))
    for window, start in enumerate(starts.tolist()):
        values = term_values(signals, terms, start, start + length)
        values.mT[~usable[:, window]] = 0
        np.matmul(values, values.mT, out=products[:, window])
    return Windows(products, np.ascontiguousarray(usable.sum(axis=2)))


def extended(
    chosen: np.ndarray,
    windows: Windows,
    floor: np.ndarray,
    allowed: np.ndarray,
    eta: float,
    run: Map,
) -> np.ndarray:
    """`chosen` with more terms, for as long as the best is as significant as a gain of `eta`."""
    _, n_windows, width, _ = windows.products.shape
    threshold = chdtri(n_windows, chdtrc(1, eta))
    tasks = in_tasks(np.arange(chosen.shape[1]), 10 * n_windows * width, most=2)
    work = partial(_of_targets, chosen, windows, floor, allowed, threshold)
    return np.hstack(run(work, tasks, "candidates"))


def _of_targets(
    chosen: np.ndarray,
    windows: Windows,
    floor: np.ndarray,
    allowed: np.ndarray,
    threshold: float,
    targets: np.ndarray,
) -> np.ndarray:
    _, n_windows, width, _ = windows.products.shape
    scratch = np.zeros((n_windows, chosen.shape[2], width)), np.zeros((3, n_windows + 1, width))
    chosen = chosen.take(targets, axis=1)
    _select_forward(windows, floor, allowed, threshold, targets, *scratch, chosen)
    return chosen


@lean_kernel
def _select_forward(
    windows: Windows,
    floors: np.ndarray,
    allowed: np.ndarray,
    threshold: float,
    targets: np.ndarray,
    along: np.ndarray,
    left: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """`along` is scratch space for a growing Cholesky factor, and so is `left`."""
    (n_windows, most, width), n_targets = along.shape, allowed.shape[1]
    per_term = ROWS_PER_TERM if n_windows == 1 else _WINDOW_ROWS_PER_TERM
    # What the terms so far leave of each variable's squares, and of its product with the target.
    spare, overlap, shares, gains = left[0], left[1], left[2, 0], left[2, 1]
    for number in range(len(chosen) * len(targets)):
        recording, place = number // len(targets), number % len(targets)
        products, n_rows = windows.products[recording], windows.n_rows[recording]
        terms, floor, target = chosen[recording, place], floors[recording], targets[place]
        if terms[-1] >= 0:
            continue
        own, offered = width - n_targets + target, allowed[recording, target]
        for w in range(n_windows):
            for k in range(width):
                spare[w, k] = products[w, k, k] + n_rows[w] * floor[k] + 1e-300
                overlap[w, k] = products[w, own, k]
        for i in range(most):
            if terms[i] < 0:
                for k in range(width):
                    gains[k] = 0.0
                for w in range(n_windows):
                    if n_rows[w] > per_term * i:
                        _add_gains(
                            spare[w], overlap[w], floor, offered, own, n_rows[w], i, shares, gains
                        )
                best, best_gain, total, n_offered = 0, 0.0, 0.0, 0
                for k in range(width):
                    if gains[k] > best_gain:
                        best, best_gain = k, gains[k]
                    total += gains[k]
                    n_offered += gains[k] > 0
                # Among smooth signals, irrelevant terms gain more in windows than they should.
                # Keeping them would make breaks at the windows' edges.
                inflation = (total - best_gain) / max(n_offered - 1, 1) / n_windows
                is_inflated = n_windows > 1 and i > 1 and inflation > 1
                if best_gain <= threshold * (inflation if is_inflated else 1.0):
                    break
                terms[i] = best
            term = terms[i]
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


@subroutine
def _add_gains(
    spare: np.ndarray,
    overlap: np.ndarray,
    floor: np.ndarray,
    offered: np.ndarray,
    target: int,
    n_rows: int,
    n_terms: int,
    shares: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Add the deviance that each term would gain in one window."""
    freedom, left, n_large = n_rows - n_terms - 1.5, spare[target], 0
    for k in range(len(gains)):
        is_offered = offered[k] & (spare[k] > 2 * n_rows * floor[k])
        share = shares[k] = overlap[k] ** 2 / (spare[k] * left) if is_offered else 0.0
        # A series for the logarithm does for the many terms that gain little.
        gains[k] += freedom * share * (1 + share / 2) if share <= 0.1 else 0.0
        n_large += share > 0.1
    for k in range(len(gains) if n_large else 0):
        if shares[k] > 0.1:
            gains[k] -= freedom * np.log(max(1 - shares[k], 1e-9))
