"""A break's posterior median and its likelihood-ratio confidence set.

A sample's *evidence* is its log-likelihood ratio of the model before the break to the one after.
With both models held fixed, the cumulative sum of the evidence is the log-likelihood of the break's
place, up to a constant.

The best place is the posterior median under a flat prior, which has the least expected distance
from the truth. The interval spans the likelihood-ratio set (Siegmund, 1988) of the tempered
likelihood, and the break's present sample.
"""

from collections.abc import Callable

import numpy as np

from ..kernel import lean_kernel, subroutine

# From the numbers of some splits and a (split, 2) window in each, to the evidence of their samples.
Evidence = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the windows are laid end to end
# From (split, 3) to each break's best sample and the ends of its 95% interval.
Place = Callable[[np.ndarray], np.ndarray]

_STUDENT_DF = 14.0  # degrees of freedom of the errors' likelihood, which bound an outlier's pull
_FIRST_REACH = 96  # samples on each side that are read first; usually enough, and else it grows
_DECISIVE_DROP = 40.0  # of log-likelihood from the peak, past which further samples cannot matter
INTERVAL_DROP = 3.68  # of log-likelihood, in a 95% set: -log(1 - sqrt(0.95)), for two exponentials
_MAX_AUTOCORRELATION = 0.9  # of the evidence at lag 1, which keeps its long-run variance finite
_MIN_TEMPERING = 1e-3  # the power of the likelihood; at 0 an interval would be the whole split


def locate(evidence: Evidence, splits: np.ndarray, power: float = 0.0) -> np.ndarray:
    """The (split, 3) posterior median of each break, and the ends of its 95% interval.

    `splits` is (split, 3): start, break and stop. The window around a break grows until the
    likelihood has fallen decisively at both its ends, or they are those of the split. It is
    tempered by `power`, or if that is 0 as the evidence suggests.
    """
    locations = np.full(splits.shape, -1)
    waiting, reach = np.arange(len(splits)), _FIRST_REACH
    while len(waiting):
        start, guess, stop = splits[waiting].T
        first, last = np.maximum(start, guess - reach), np.minimum(stop, guess + reach)
        windows = np.column_stack([first, last])
        profile = np.zeros((last - first).max() + 1)
        found = evidence(waiting, windows)
        _locate_in_windows(found, waiting, splits, windows, float(power), profile, locations)
        waiting, reach = waiting[locations[waiting, 0] < 0], 4 * reach
    return locations


def placing_once(place: Place) -> Place:
    """`place` with a cache. The splits that are new to it are placed together."""
    known: dict[tuple[int, ...], list[int]] = {}

    def cached(splits: np.ndarray) -> np.ndarray:
        wanted = list(map(tuple, splits.tolist()))
        new = [split for split in dict.fromkeys(wanted) if split not in known]
        if new:
            known.update(zip(new, place(np.array(new)).tolist(), strict=True))
        return np.array([known[split] for split in wanted], dtype=np.int64).reshape(-1, 3)

    return cached


@lean_kernel
def add_evidence(
    errors: np.ndarray,
    variance: tuple[float, float],
    floor: float,
    weight: float,
    known: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Add to the (row,) `evidence` one target's log-likelihood ratios, times `weight`.

    `errors` is (side, row), and only the `known` rows count. On each side they are taken for
    Student's t with df degrees of freedom and that side's `variance` v:

        log f(e) = constant - log(v) / 2 - (df + 1) / 2 * log(1 + e² / ((df - 2) v))

    The variances include `floor`, so the squares do too. Otherwise the quieter model would win on
    both sides.
    """
    earlier, later = (_STUDENT_DF - 2) * variance[0], (_STUDENT_DF - 2) * variance[1]
    # The ratio of (1 + square / later) to (1 + square / earlier) has this constant factor.
    constant = _STUDENT_DF * np.log(earlier / later)
    for t in range(len(evidence)):
        ratio = (later + floor + errors[1, t] ** 2) / (earlier + floor + errors[0, t] ** 2)
        evidence[t] += known[t] * weight / 2 * ((_STUDENT_DF + 1) * np.log(ratio) + constant)


@lean_kernel
def _locate_in_windows(
    evidence: np.ndarray,
    numbers: np.ndarray,
    splits: np.ndarray,
    windows: np.ndarray,
    power: float,
    profile: np.ndarray,
    locations: np.ndarray,
) -> None:
    """Write the `locations` of those of the splits `numbers` whose windows are wide enough.

    `windows` is (number, 2), and their `evidence` is laid end to end. `profile` is scratch space
    for one window's log-likelihood, and then for its cumulative posterior mass.
    """
    offset = 0
    for i in range(len(numbers)):
        split, first, last = splits[numbers[i]], windows[i, 0], windows[i, 1]
        own = evidence[offset : offset + last - first]
        offset += len(own)
        peak, profile[0] = 0, 0.0
        for t in range(len(own)):
            profile[t + 1] = profile[t] + own[t]
            peak = t + 1 if profile[t + 1] > profile[peak] else peak
        tempering = power if power > 0 else _tempering_power(own, peak)
        if first > split[0] and tempering * (profile[peak] - profile[0]) <= _DECISIVE_DROP:
            continue
        if last < split[2] and tempering * (profile[peak] - profile[len(own)]) <= _DECISIVE_DROP:
            continue

        # A break must leave a sample on each side.
        low, high = max(first, split[0] + 1), min(last, split[2] - 1)
        places, top = profile[low - first : high - first + 1], -np.inf
        for t in range(len(places)):
            top = max(top, places[t])
        mass, median, lower, upper = 0.0, 0, split[1], split[1]
        for t in range(len(places)):
            if tempering * (places[t] - top) >= -INTERVAL_DROP:
                lower, upper = min(lower, low + t), max(upper, low + t)
            mass += np.exp(places[t] - top) if places[t] - top > -_DECISIVE_DROP else 0.0
            places[t] = mass
        while places[median] < mass / 2:
            median += 1
        location = locations[numbers[i]]
        location[0], location[1], location[2] = low + median, lower, upper


@subroutine
def _tempering_power(evidence: np.ndarray, peak: int) -> float:
    """The power, up to 1, to which the likelihood is raised, from the (sample,) `evidence`.

    A true log-likelihood ratio of two close models has twice its mean as variance. Correlated
    channels, autocorrelation and fitted parameters all raise the variance, and the power 2 * mean /
    variance undoes that. Each side of the `peak` has its own mean, and the long-run variance of an
    AR(1).

    The power errs on the low side where single samples are decisive, which is safe for an interval
    but would skew the median.
    """
    drift = variance = 0.0
    for sign, side in ((1, evidence[:peak]), (-1, evidence[peak:])):
        total = squares = lagged = 0.0
        for t in range(len(side)):
            total += side[t]
        mean = total / max(len(side), 1)
        for t in range(len(side)):
            squares += (side[t] - mean) ** 2
            lagged += (side[t] - mean) * (side[t - 1] - mean) if t else 0.0
        if squares > 1e-20 * total * mean:  # a flat stretch varies by rounding alone
            autocorrelation = min(max(lagged / squares, 0.0), _MAX_AUTOCORRELATION)
            drift += sign * total
            variance += squares * (1 + autocorrelation) / (1 - autocorrelation)
    return min(max(2 * drift / variance, _MIN_TEMPERING), 1.0) if variance > 0 else 1.0
