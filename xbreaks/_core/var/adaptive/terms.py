"""Which terms each target needs, by forward selection in windows of every length.

A link may last for a while only, or flip its sign, and then cancels out over the whole recording.
So a term is fitted anew in each window, and is kept if its gains in deviance add up to more than
chance allows.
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
from ...solvers.stepwise import MIN_ROWS_PER_TERM
from .signals import Basis
from .weights import long_gaps

# As (first lag, number of lags): lags 1 and 2, and the means of 3-4, 5-8, 9-16 and 17-32.
_LAGS = [(1, 1), (2, 1), (3, 2), (5, 4), (9, 8), (17, 16)]
_MAX_LAGGED_TERMS = 400  # with the innovations; past it the longest lags go, as work is quadratic
_MIN_SAMPLES_PER_LAG = 10  # so that at most a tenth of a recording lacks some of its lags
_MAX_TERMS = 16  # in an equation, with the level but not the drivers; a fit's work is cubic in it
# The chance that any irrelevant term is kept. It is low, since terms that come and go move breaks.
_FAMILYWISE_ERROR = 0.005
_N_WINDOWS = 16  # of each short length; the longest of these cover the recording
_MIN_WINDOW_ROWS = 24  # short enough to find the links between breaks a few dozen rows apart
_MIN_WINDOW_ROWS_PER_TERM = 10  # with fewer, what a term gains in a window is mostly chance
_MAX_GAP_SHARE = 0.1  # of a target's rows deep in gaps; with more, it is no term of the others
_MAX_SERIES_R2 = 0.1  # up to which two terms of a series stand in for the slow log(1 - r²)


class Dictionary(NamedTuple):
    """All the terms on offer: the fixed signals first, and the targets' present values last."""

    terms: np.ndarray  # (term, 3)
    floor: np.ndarray  # (recording, term)
    source: np.ndarray  # (term,) the target that each comes from; negative for a fixed signal

    @classmethod
    def of(cls, basis: Basis) -> Dictionary:
        n_targets, first = basis.n_targets, basis.first_target
        lags = [lag for lag in _LAGS if sum(lag) - 1 <= basis.n_samples / _MIN_SAMPLES_PER_LAG]
        lags = lags[: max(_MAX_LAGGED_TERMS // n_targets - 1, 1)] or _LAGS[:1]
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
        """The deviance that a term must gain: chi-squared(1), with Bonferroni's correction."""
        return float(chdtri(1, _FAMILYWISE_ERROR / ((len(self.terms) - n_targets) * n_targets)))

    def offered(self, signals: Signals, *, simultaneous: bool) -> np.ndarray:
        """The (recording, target, term) that may enter. Innovations may only if `simultaneous`."""
        n_recordings, n_targets, _ = signals.known.shape
        target = np.arange(n_targets)[:, None]
        _, first_lag, n_lags = self.terms.T
        is_earlier_innovation = (n_lags == 0) & (self.source < target)
        offered = (self.source < 0) | (first_lag > 0) | (simultaneous & is_earlier_innovation)
        offered = offered[None].repeat(n_recordings, axis=0)
        for (recording, lacking), gap in long_gaps(signals).items():
            if gap.mean() > _MAX_GAP_SHARE:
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
    """The (recording, target, slot) terms in their order of entry, and last the target.

    Empty slots hold -1. Forward selection starts from the terms `given`, and adds those `offered`,
    which is (recording, target, term): first in long windows, and then in ever shorter ones. `eta`
    is the deviance that a term must gain in a single window.
    """
    n_terms, (n_recordings, n_targets, n_rows) = len(dictionary.terms), signals.known.shape
    chosen = np.full((n_recordings, n_targets, len(given) - 1 + _MAX_TERMS), -1)
    chosen[..., : len(given)] = given

    chosen = _select_in_long_windows(chosen, signals, dictionary, offered, eta, run)
    for length in _short_lengths(n_rows):
        chosen = _select_in_short_windows(chosen, signals, dictionary, offered, eta, length, run)
    targets = np.arange(n_terms - n_targets, n_terms)
    return np.dstack([chosen, np.broadcast_to(targets, chosen.shape[:2])])


def _select_in_long_windows(
    chosen: np.ndarray,
    signals: Signals,
    dictionary: Dictionary,
    offered: np.ndarray,
    eta: float,
    run: Map,
) -> np.ndarray:
    """Add the terms that gain over the whole, over its halves, and over its quarters."""
    n_parts = 4 if signals.n_rows >= 4 * _MIN_WINDOW_ROWS else 2
    parts = _window_products(signals, dictionary.terms, n_parts, signals.n_rows // n_parts, run)
    for count in (1, 2, 4)[: n_parts // 2 + 1]:
        windows = parts.joined(count)
        chosen = _forward_select_terms(chosen, windows, dictionary.floor, offered, eta, run)
    return chosen


def _select_in_short_windows(
    chosen: np.ndarray,
    signals: Signals,
    dictionary: Dictionary,
    offered: np.ndarray,
    eta: float,
    length: int,
    run: Map,
) -> np.ndarray:
    """Add the terms that gain in windows of `length` rows, where `chosen` has a free slot.

    Only targets at lags 0 and 1 may enter: in a short window any slower term stands in for the
    level, and gains.
    """
    terms, floor, source = dictionary
    is_recent = (source >= 0) & (terms[:, 1] <= 1)
    is_open = chosen[..., -1:] < 0
    # Leaving out the terms that no open equation has saves most of the work.
    index = union(np.flatnonzero(is_recent), chosen[is_open & (chosen >= 0)])
    among = np.where(chosen < 0, -1, index.searchsorted(chosen))
    windows = _window_products(signals, terms[index], _N_WINDOWS, length, run)
    allowed = (offered & is_recent).take(index, axis=2)
    among = _forward_select_terms(among, windows, floor.take(index, axis=1), allowed, eta, run)
    return np.where(is_open, np.append(index, -1)[among], chosen)


def _short_lengths(n_rows: int) -> list[int]:
    """A sixteenth of the rows, and then a quarter of that again and again."""
    lengths = [n_rows // _N_WINDOWS]
    while lengths[-1] > 1.5 * _MIN_WINDOW_ROWS:
        lengths.append(max(lengths[-1] // 4, _MIN_WINDOW_ROWS))
    return lengths if lengths[0] >= _MIN_WINDOW_ROWS else []


class _Windows(NamedTuple):
    """Stretches of each recording, in each of which the terms are fitted anew."""

    products: np.ndarray  # (recording, window, term, term)
    n_rows: np.ndarray  # (recording, window)

    def joined(self, count: int) -> _Windows:
        """With neighbours added up, so that `count` are left."""
        if count == self.n_rows.shape[1]:
            return self
        return _Windows(*(one.reshape(len(one), count, -1, *one.shape[2:]).sum(2) for one in self))


def _window_products(
    signals: Signals, terms: np.ndarray, count: int, length: int, run: Map
) -> _Windows:
    """The cross-products of the `terms` in `count` evenly spread windows, over usable rows."""
    starts = np.arange(count) * (signals.n_rows - length) // (count - 1)
    # The products of short, wide windows take longer to gather from tasks than to form.
    tasks = in_tasks(starts, length * len(terms) ** 2 / 40, most=2 if length > len(terms) else 1)
    found = run(partial(_products_from, signals, terms, length), tasks, "candidates")
    return found[0] if len(found) == 1 else _Windows(*map(np.hstack, zip(*found, strict=True)))


def _products_from(
    signals: Signals, terms: np.ndarray, length: int, starts: np.ndarray
) -> _Windows:
    usable = signals.known.max(axis=1)[:, starts[:, None] + np.arange(length)]
    products = np.empty((*usable.shape[:2], len(terms), len(terms)))
    for window, start in enumerate(starts.tolist()):
        values = term_values(signals, terms, start, start + length)
        values.mT[~usable[:, window]] = 0
        np.matmul(values, values.mT, out=products[:, window])
    return _Windows(products, np.ascontiguousarray(usable.sum(axis=2)))


def _forward_select_terms(
    chosen: np.ndarray,
    windows: _Windows,
    floor: np.ndarray,
    allowed: np.ndarray,
    eta: float,
    run: Map,
) -> np.ndarray:
    """The (recording, target, slot) `chosen`, with more terms from forward selection.

    An irrelevant term's gain, summed over w windows, is chi-squared(w). The best term enters for as
    long as that sum has a lower p value than `eta` has under chi-squared(1). `floor` is (recording,
    term), and `allowed` is (recording, target, term).
    """
    _, n_windows, width, _ = windows.products.shape
    threshold = chdtri(n_windows, chdtrc(1, eta))
    tasks = in_tasks(np.arange(chosen.shape[1]), 10 * n_windows * width, most=2)
    work = partial(_select_for_targets, chosen, windows, floor, allowed, threshold)
    return np.hstack(run(work, tasks, "candidates"))


def _select_for_targets(
    chosen: np.ndarray,
    windows: _Windows,
    floor: np.ndarray,
    allowed: np.ndarray,
    threshold: float,
    targets: np.ndarray,
) -> np.ndarray:
    """One task of `_forward_select_terms`: a copy of the `targets`' part of `chosen`, filled."""
    _, n_windows, width, _ = windows.products.shape
    scratch = np.zeros((n_windows, chosen.shape[2], width)), np.zeros((3, n_windows + 1, width))
    chosen = chosen.take(targets, axis=1)
    _select_by_cholesky(windows, floor, allowed, threshold, targets, *scratch, chosen)
    return chosen


@lean_kernel
def _select_by_cholesky(
    windows: _Windows,
    floors: np.ndarray,
    allowed: np.ndarray,
    threshold: float,
    targets: np.ndarray,
    cholesky: np.ndarray,
    scratch: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Forward selection, which fills the empty slots of (recording, target, slot) `chosen`.

    Each window has a Cholesky factor of its products, which grows by a column for each term. The
    `floors` act as a ridge. `cholesky` is (window, slot, term) scratch space for those factors, and
    `scratch` is (3, window + 1, term).
    """
    (n_windows, max_terms, width), n_targets = cholesky.shape, allowed.shape[1]
    per_term = MIN_ROWS_PER_TERM if n_windows == 1 else _MIN_WINDOW_ROWS_PER_TERM
    # What the terms so far leave of each variable's squares, and of its product with the target.
    squares, cross, r2, gains = scratch[0], scratch[1], scratch[2, 0], scratch[2, 1]
    for number in range(len(chosen) * len(targets)):
        recording, place = number // len(targets), number % len(targets)
        products, n_rows = windows.products[recording], windows.n_rows[recording]
        terms, floor, target = chosen[recording, place], floors[recording], targets[place]
        if terms[-1] >= 0:
            continue
        own, offered = width - n_targets + target, allowed[recording, target]
        for w in range(n_windows):
            for k in range(width):
                squares[w, k] = products[w, k, k] + n_rows[w] * floor[k] + 1e-300
                cross[w, k] = products[w, own, k]
        for i in range(max_terms):
            if terms[i] < 0:
                for k in range(width):
                    gains[k] = 0.0
                for w in range(n_windows):
                    if n_rows[w] > per_term * i:
                        n = n_rows[w]
                        _add_gains(squares[w], cross[w], floor, offered, own, n, i, r2, gains)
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
                column = cholesky[w, i]
                unit = 1 / np.sqrt(max(squares[w, term], 1e-300))
                if squares[w, term] <= 1e-11 * products[w, term, term]:
                    unit = 0.0
                for k in range(width):
                    column[k] = products[w, term, k]
                column[term] += n_rows[w] * floor[term]
                for earlier in range(i):
                    weight = cholesky[w, earlier, term]
                    for k in range(width):
                        column[k] -= weight * cholesky[w, earlier, k]
                part = column[own] * unit
                for k in range(width):
                    column[k] *= unit
                    squares[w, k] -= column[k] ** 2
                    cross[w, k] -= column[k] * part
                squares[w, own] = max(squares[w, own], n_rows[w] * floor[own] + 1e-300)


@subroutine
def _add_gains(
    squares: np.ndarray,
    cross: np.ndarray,
    floor: np.ndarray,
    offered: np.ndarray,
    target: int,
    n_rows: int,
    n_terms: int,
    partial_r2: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Add to the (term,) `gains` the deviance that each `offered` term would gain in one window.

    That is the likelihood-ratio statistic with Bartlett's correction, -(n - k - 1.5) log(1 - r²),
    for n rows, k terms so far, and the partial correlation r with the target. `squares` and `cross`
    are the residual sums of squares and of products with the target. `partial_r2` is scratch space.
    """
    bartlett = n_rows - n_terms - 1.5
    rss, n_large = squares[target], 0
    for k in range(len(gains)):
        is_offered = offered[k] & (squares[k] > 2 * n_rows * floor[k])
        r2 = partial_r2[k] = cross[k] ** 2 / (squares[k] * rss) if is_offered else 0.0
        gains[k] += bartlett * r2 * (1 + r2 / 2) if r2 <= _MAX_SERIES_R2 else 0.0
        n_large += r2 > _MAX_SERIES_R2
    for k in range(len(gains) if n_large else 0):
        if partial_r2[k] > _MAX_SERIES_R2:
            gains[k] -= bartlett * np.log(max(1 - partial_r2[k], 1e-9))
