"""Where exactly a break is, and how surely, from the likelihood of each sample on either side."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernel import kernel

Split = tuple[int, ...]  # the samples of a break's earlier neighbour, itself and its later one

_TAIL = 12.0  # degrees of freedom of the Student likelihood, which bounds an outlier's pull
_FIRST_REACH = 96  # samples on each side that are looked at first, which is usually enough
_DECISIVE = 40.0  # a fall of the log-likelihood past which the rest of a segment cannot matter
_LIKELIHOOD_DROP = 3.68  # of a 95% set: -log(1 - sqrt(0.95)), one exponential for each side


class Location(NamedTuple):
    """Samples at which a break's new segment may start."""

    best: int  # the median, which has the least expected distance from the truth
    lower: int
    upper: int


def located_once(
    splits: np.ndarray,
    known: dict[Split, Location],
    locate_new: Callable[[list[Split]], dict[Split, Location]],
) -> np.ndarray:
    """The (split, 3) locations. Those that are not yet `known` are found together, and added."""
    wanted = list(map(tuple, splits.tolist()))
    if new := [split for split in dict.fromkeys(wanted) if split not in known]:
        known |= locate_new(new)
    return np.array([known[split] for split in wanted], dtype=np.int64).reshape(-1, 3)


def locate(
    evidence_between: Callable[[int, int], np.ndarray], start: int, guess: int, stop: int
) -> Location:
    """Place the break between `start` and `stop`, looking as far from `guess` as matters.

    `evidence_between` gives each sample's log-likelihood ratio of the earlier model to the later.
    """
    reach = _FIRST_REACH
    while True:
        first, last = max(start, guess - reach), min(stop, guess + reach)
        evidence = evidence_between(first, last)
        curve = np.concatenate([[0.0], evidence.cumsum()])
        peak = int(curve.argmax())
        tempering = _tempering(evidence, peak)
        fall = tempering * (curve[peak] - curve[0]), tempering * (curve[peak] - curve[-1])
        if (fall[0] > _DECISIVE or first == start) and (fall[1] > _DECISIVE or last == stop):
            break
        reach *= 4
    low = max(first, start + 1)
    curve = curve[low - first : min(last, stop - 1) - first + 1]
    curve -= curve.max()
    mass, likely = np.exp(curve).cumsum(), np.flatnonzero(tempering * curve >= -_LIKELIHOOD_DROP)
    best = low + int(mass.searchsorted(mass[-1] / 2))
    return Location(best, min(low + int(likely[0]), guess), max(low + int(likely[-1]), guess))


def log_likelihood_ratio(
    errors: np.ndarray, variance: np.ndarray, floor: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """From the (side, target, row) `errors` of two models with these (side, target) variances.

    The variances include `floor`, so the squares do too. Otherwise the quieter model would win on
    both sides. `weight` is (target, row).
    """
    misfit = 1 + (errors**2 + floor[:, None]) / (_TAIL * variance[..., None])
    terms = (_TAIL + 3) * np.log(misfit[1] / misfit[0]) + np.log(variance[1] / variance[0])[:, None]
    return np.einsum("ct,ct->t", weight, terms) / 2


@kernel
def _tempering(evidence: np.ndarray, peak: int) -> float:
    """How far to trust the likelihood, from 0 to 1.

    A true log-likelihood ratio has twice its mean as variance. Correlated channels, memory and
    fitted parameters all raise the variance, and the ratio of the two undoes that. It errs on the
    low side where single samples are decisive, which is safe for an interval but skews a median.
    """
    drift = variance = 0.0
    for sign, side in ((1, evidence[:peak]), (-1, evidence[peak:])):
        total = squares = lagged = 0.0
        for value in side:
            total += value
        mean = total / max(len(side), 1)
        for t in range(len(side)):
            squares += (side[t] - mean) ** 2
            lagged += (side[t] - mean) * (side[t - 1] - mean) if t else 0.0
        if squares > 0:
            memory = min(max(lagged / squares, 0.0), 0.9)
            drift += sign * total
            variance += squares * (1 + memory) / (1 - memory)
    return min(max(2 * drift / variance, 1e-3), 1.0) if variance > 0 else 1.0
