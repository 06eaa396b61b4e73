"""CUSUMs of conformal e-values, which need no model of a score's distribution.

Each multiplies up the ratios ``f(score) / mean of f over the regime so far``, where f is about
``exp(shift * score)``, and starts anew when the product falls below 1. For a Gaussian score that
is the likelihood ratio of Page (1954). For any exchangeable one the product has mean 1, however few
samples the regime has (Vovk, Nouretdinov and Gammerman, arXiv:2006.02329).

A score of rare events sits at one value nearly always. The least drift of that value, as its
running centre moves, would then be sure evidence. So the mean of f is taken to be at least what a
Gaussian score with half the deviation would give.
"""

import numpy as np

from ..kernel import kernel

_MIN_SHIFT, _N_SHIFTS = 0.3, 4  # of a score's mean, in deviations: 0.3, 0.6, 1.2 and 2.4
_PAIR_SHIFT = 0.6  # deviations: pairs are many, so they get one shift
_CLIP = 4.0  # deviations at which a score is winsorised, so that no one sample raises an alarm
_MIN_SPREAD = 0.5  # deviations, of the Gaussian score that sets the least mean of f
_MAX_THRESHOLD = 690.0  # as a log, since a product must stay a float


class Cusums:
    """For each score, a CUSUM upwards and one downwards at each of some doubling shifts.

    Parameters
    ----------
    center, deviation : (score,)
        The in-control mean and standard deviation.
    inflation : (score,)
        What each threshold is multiplied by.
    groups : three slices
        The pooled scores, those of one channel, and those of a pair.
    run_length : float
        The least mean number of samples between false alarms.
    """

    def __init__(
        self,
        center: np.ndarray,
        deviation: np.ndarray,
        inflation: np.ndarray,
        groups: tuple[slice, slice, slice],
        run_length: float,
    ) -> None:
        """Each threshold is inflation * log(run_length / its share of the false alarms)."""
        shift, shares = np.empty((2, len(center)))
        ladders = [(_MIN_SHIFT, _N_SHIFTS), (_MIN_SHIFT, _N_SHIFTS), (_PAIR_SHIFT, 1)]
        for group, (first, n_shifts) in zip(groups, ladders, strict=True):
            # The groups share the false alarms equally, and so do the CUSUMs of a group.
            shift[group] = first
            shares[group] = len(groups) * 2 * n_shifts * len(center[group])
        threshold = inflation * (np.log(run_length) + np.log(shares))
        self._threshold = np.minimum(threshold, _MAX_THRESHOLD)
        self._limit = np.exp(self._threshold)
        self._center, self._slope, self._reach = center, shift / deviation, shift * _CLIP
        self._first_pair = int(groups[2].start)
        self._count = np.zeros(len(center))
        self._total = np.zeros((2 * _N_SHIFTS, len(center)))
        self._product = np.ones_like(self._total)
        self._start = np.zeros(self._total.shape, np.int64)

    def learn(self, scores: np.ndarray) -> None:
        """Take in (sample, score) as normal."""
        self._run(scores, np.zeros(len(scores), np.int64), stop=False)
        self._product[:] = 1.0

    def advance(self, scores: np.ndarray, index: np.ndarray) -> int:
        """Take in (sample, score), and return how many samples came before an alarm."""
        return self._run(scores, index, stop=True)

    def take_over(self, earlier: Cusums) -> None:
        """Go on from the evidence of `earlier` CUSUMs, if they are of the same scores."""
        if earlier._product.shape == self._product.shape:
            self._product = np.exp(earlier.evidence() * self._threshold)
            self._start = earlier._start

    def keep_from(self, earlier: Cusums, scores: np.ndarray) -> None:
        """Go on from where the `earlier` CUSUMs are, in these `scores` alone."""
        for name in ("_count", "_total", "_product", "_start"):
            getattr(self, name)[..., scores] = getattr(earlier, name)[..., scores]

    def evidence(self) -> np.ndarray:
        """(cusum, score), as a share of the threshold."""
        return np.log(np.maximum(self._product, 1.0)) / self._threshold

    def strongest_since(self, index: int) -> float:
        """The most evidence in any CUSUM that began to rise after `index`."""
        return float(self.evidence().max(where=self._start > index, initial=0.0))

    def forget_up_to(self, index: int) -> None:
        """Drop the evidence of the CUSUMs that began to rise at `index` or before."""
        self._product[self._start <= index] = 1.0

    def onset(self, scores: slice = slice(None)) -> int:
        """The index at which the strongest CUSUM of these `scores` began to rise."""
        return int(self._start[:, scores].flat[self.evidence()[:, scores].argmax()])

    def _run(self, scores: np.ndarray, index: np.ndarray, *, stop: bool) -> int:
        return _advance(
            scores, index, self._center, self._slope, self._reach, self._first_pair, self._limit,
            self._count, self._total, self._product, self._start, stop,
        )  # fmt: skip


@kernel
def _advance(
    scores: np.ndarray,
    index: np.ndarray,
    center: np.ndarray,
    slope: np.ndarray,
    reach: np.ndarray,
    first_pair: int,
    limit: np.ndarray,
    count: np.ndarray,
    total: np.ndarray,
    product: np.ndarray,
    start: np.ndarray,
    stop: bool,
) -> int:
    """Run the CUSUMs over (sample, score) `scores`, and return how many came before an alarm.

    f is exp(asinh(z)) at the least shift, where z is `slope` * (score - `center`), clipped at
    `reach`. An alarm is a product over its `limit`. Those four arrays are (score,). Unless `stop`
    is set, alarms are ignored. The scores from `first_pair` on have one shift.

    Overwrites the state: the (score,) `count` of known samples, and as (cusum, score) the `total`
    of f, the `product`, and the `start`, which is the `index` at which the product began to rise.
    Even CUSUMs look upwards, and odd ones downwards.
    """
    up, down = np.empty(len(center)), np.empty(len(center))
    min_mean = np.empty((_N_SHIFTS, len(center)))  # of f, at each shift
    for k in range(len(center)):
        min_mean[0, k] = np.exp((_MIN_SPREAD * reach[k] / _CLIP) ** 2 / 2)
        for doubling in range(1, _N_SHIFTS):
            min_mean[doubling, k] = min_mean[doubling - 1, k] ** 4
    for t in range(len(scores)):
        row, n_over = scores[t], 0
        for k in range(len(row)):
            known = row[k] == row[k]
            step = min(max((row[k] - center[k]) * slope[k], -reach[k]), reach[k])
            # exp(asinh(step)) and its inverse, at a fraction of the cost of exp(step).
            root = np.sqrt(1 + step * step)
            up[k], down[k] = root + step if known else 0.0, root - step if known else 0.0
            count[k] += 1.0 if known else 0.0
        for c in range(len(total)):
            factor = (down if c % 2 else up)[: len(row) if c < 2 else first_pair]
            n_over += _update_products(
                factor, index[t], limit, min_mean[c // 2], count, total[c], product[c], start[c]
            )
        if n_over and stop:
            return t
    return len(scores)


@kernel
def _update_products(
    factor: np.ndarray,
    index: int,
    limit: np.ndarray,
    min_mean: np.ndarray,
    count: np.ndarray,
    total: np.ndarray,
    product: np.ndarray,
    start: np.ndarray,
) -> int:
    """One step of Page's recursion, product = max(product, 1) * f / mean of f, in place.

    The arrays are (score,). `factor` is f, or 0 for a missing score. It is left squared, which
    doubles the shift. Returns how many products are over their `limit`.
    """
    n_over = 0
    for k in range(len(factor)):
        value, before = factor[k], product[k]
        summed = total[k] + value
        ratio = value * count[k] / max(summed, min_mean[k] * count[k]) if value > 0 else 1.0
        after = max(before, 1.0) * ratio
        start[k] = start[k] if before > 1 else index
        total[k], product[k], factor[k] = summed, after, value * value
        n_over += after > limit[k]
    return n_over
