"""Where exactly a break is, and how surely, from the likelihood of each sample on either side."""

from collections.abc import Callable

import numpy as np

from ..kernel import lean_kernel, subroutine

# From the numbers of some splits and a (split, 2) window of samples in each, to each sample's
# log-likelihood ratio of the earlier model to the later. The windows are laid end to end.
Evidence = Callable[[np.ndarray, np.ndarray], np.ndarray]
# From (split, 3) to each break's best sample and the ends of its 95% interval. The best is the
# median, which has the least expected distance from the truth.
Place = Callable[[np.ndarray], np.ndarray]

_TAIL = 12.0  # degrees of freedom of the Student likelihood, which bounds an outlier's pull
_FIRST_REACH = 96  # samples on each side that are looked at first, which is usually enough
_DECISIVE = 40.0  # a fall of the log-likelihood past which the rest of a segment cannot matter
_LIKELIHOOD_DROP = 3.68  # of a 95% set: -log(1 - sqrt(0.95)), one exponential for each side


def placing_once(place: Place) -> Place:
    """`place` with a memory. The splits that are new to it are placed together."""
    known: dict[tuple[int, ...], list[int]] = {}

    def remembered(splits: np.ndarray) -> np.ndarray:
        wanted = list(map(tuple, splits.tolist()))
        new = [split for split in dict.fromkeys(wanted) if split not in known]
        if new:
            known.update(zip(new, place(np.array(new)).tolist(), strict=True))
        return np.array([known[split] for split in wanted], dtype=np.int64).reshape(-1, 3)

    return remembered


def locate(evidence: Evidence, splits: np.ndarray) -> np.ndarray:
    """Place the break of each (split, 3), looking as far from its present sample as matters."""
    locations, waiting, reach = np.full(splits.shape, -1), np.arange(len(splits)), _FIRST_REACH
    while len(waiting):
        start, guess, stop = splits[waiting].T
        first, last = np.maximum(start, guess - reach), np.minimum(stop, guess + reach)
        windows, curve = np.column_stack([first, last]), np.zeros((last - first).max() + 1)
        _place(evidence(waiting, windows), waiting, splits, windows, curve, locations)
        waiting, reach = waiting[locations[waiting, 0] < 0], 4 * reach
    return locations


@lean_kernel
def add_evidence(
    errors: np.ndarray,
    variance: tuple[float, float],
    floor: float,
    weight: float,
    known: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Add a target's `known` rows, from the (side, row) `errors` of models with such `variance`.

    The variances include `floor`, so the squares do too. Otherwise the quieter model would win on
    both sides.
    """
    earlier, later = _TAIL * variance[0], _TAIL * variance[1]
    # The ratio of (1 + square / later) to (1 + square / earlier) has this constant factor.
    constant = (_TAIL + 2) * np.log(earlier / later)
    for t in range(len(evidence)):
        ratio = (later + floor + errors[1, t] ** 2) / (earlier + floor + errors[0, t] ** 2)
        evidence[t] += known[t] * weight / 2 * ((_TAIL + 3) * np.log(ratio) + constant)


@lean_kernel
def _place(
    evidence: np.ndarray,
    numbers: np.ndarray,
    splits: np.ndarray,
    windows: np.ndarray,
    curve: np.ndarray,
    locations: np.ndarray,
) -> None:
    """Write the locations of those splits whose windows are wide enough."""
    offset = 0
    for i in range(len(numbers)):
        split, first, last = splits[numbers[i]], windows[i, 0], windows[i, 1]
        own = evidence[offset : offset + last - first]
        offset, peak, curve[0] = offset + len(own), 0, 0.0
        for t in range(len(own)):
            curve[t + 1] = curve[t] + own[t]
            peak = t + 1 if curve[t + 1] > curve[peak] else peak
        tempering = _tempering(own, peak)
        if first > split[0] and tempering * (curve[peak] - curve[0]) <= _DECISIVE:
            continue
        if last < split[2] and tempering * (curve[peak] - curve[len(own)]) <= _DECISIVE:
            continue

        # A break must leave a sample on each side.
        low, high = max(first, split[0] + 1), min(last, split[2] - 1)
        places, top = curve[low - first : high - first + 1], -np.inf
        for t in range(len(places)):
            top = max(top, places[t])
        mass, best, lower, upper = 0.0, 0, split[1], split[1]
        for t in range(len(places)):
            if tempering * (places[t] - top) >= -_LIKELIHOOD_DROP:
                lower, upper = min(lower, low + t), max(upper, low + t)
            mass += np.exp(places[t] - top) if places[t] - top > -_DECISIVE else 0.0
            places[t] = mass
        while places[best] < mass / 2:
            best += 1
        location = locations[numbers[i]]
        location[0], location[1], location[2] = low + best, lower, upper


@subroutine
def _tempering(evidence: np.ndarray, peak: int) -> float:
    """How far to trust the likelihood, from 0 to 1.

    A true log-likelihood ratio has twice its mean as variance. Correlated channels, memory and
    fitted parameters all raise the variance, and the ratio of the two undoes that. It errs on the
    low side where single samples are decisive, which is safe for an interval but skews a median.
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
            memory = min(max(lagged / squares, 0.0), 0.9)
            drift += sign * total
            variance += squares * (1 + memory) / (1 - memory)
    return min(max(2 * drift / variance, 1e-3), 1.0) if variance > 0 else 1.0
