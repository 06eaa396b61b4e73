"""Weights for the rows that would pass for breaks, from the errors of a pilot fit.

The *pilot* is each target's fullest equation, fitted with no break. Its errors give weights for
outliers, for the first rows, which lack some of their lags, and for clusters of volatility. Rows
deep in a predictor's gap get no weight.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...costs.deviance import least_squares
from ...costs.equations import STORED, Equations, Signals, residuals
from ...costs.sums import range_sums
from ...kernel import lean_kernel

_OUTLIER_THRESHOLD = 3.0  # local deviations, past which an error loses weight, lest it be a break
_N_NEIGHBOURS = 24  # known rows on each side that give the local deviation
_NORMAL_FOURTH_ROOT = 0.8825  # the mean of |z| ** (1 / 4) for a standard normal z
_MIN_LONG_GAP = 10  # samples, after which a forecast no longer stands in for a missing channel
_N_RESTARTS = 16  # places at which the variance that missing lags add is measured

_EWMA_DECAY = 0.9  # the share of the errors' recent size that is kept from one sample to the next
_EWMA_START_ROWS = 24  # whose mean size starts that average
_CLUSTER_WINDOW = 201  # samples: a change that lasts longer is a break, not clustering
# Slopes of an error's relative size on the log of the recent size, for no damping and for the most:
# a slight one, and that of a wild GARCH.
_SLOPE_RAMP = (0.1, 0.5)
# The power of the recent size that errors are divided by. It is enough to calm GARCH noise, while a
# lasting change keeps a quarter of its gain.
_MAX_POWER = 0.5
_MAX_TARGETS_AT_FULL_POWER = 4  # among more, separate swings average out, and need less damping
_MAX_TRIALS = 64  # that the power is learnt from, since this takes several copies of their errors


class PilotErrors(NamedTuple):
    """The pilot's errors, and their weights. Every array starts with the recording."""

    values: np.ndarray  # (target, row)
    outlier_weights: np.ndarray  # (target, row), 0 where a row does not count
    start_weights: np.ndarray  # (target, row) for the rows that lack some of their lags, if any
    squared_errors: np.ndarray  # (sample,) standardised, and summed over targets and trials


@dataclass(frozen=True)
class Pilot:
    """The least-squares fit with no break. Every array starts with the recording."""

    equations: Equations
    coefficients: np.ndarray  # (target, slot)
    variance: np.ndarray  # (target,)
    start_weights: np.ndarray  # (target, row) of the recording's first rows

    def errors(self, signals: Signals, first: int) -> PilotErrors:
        """The errors on `signals` that start at the recordings' sample `first`."""
        return self.weigh(signals, residuals(signals, self.equations, self.coefficients), first)

    def weigh(self, signals: Signals, errors: np.ndarray, first: int) -> PilotErrors:
        """The same, from the (recording, target, row) plain residuals. Overwrites `errors`."""
        start = self.start_weights[..., first * signals.n_trials :][..., : signals.n_rows]
        errors[..., : start.shape[2]] *= np.sqrt(start)
        counted = _counted_rows(signals, self.equations)
        weights = outlier_weights(errors, counted, self.equations.min_variance)
        by_row = np.zeros((len(errors), signals.n_rows))
        _add_standardized_squares(errors, counted, self.variance, by_row)
        squared_errors = by_row.reshape(len(errors), -1, signals.n_trials).sum(axis=2)
        return PilotErrors(errors, weights, start, squared_errors)


def fit_pilot(
    signals: Signals, has_lags: np.ndarray, equations: Equations, longest_lag: int
) -> tuple[Pilot, PilotErrors]:
    """Fit to the (recording, target, row) that have their lags. The errors are those of all."""
    owner = np.arange(len(has_lags))
    whole = np.tile([0, signals.n_rows], (len(owner), 1))
    sums = range_sums(signals, equations, has_lags.astype(STORED), owner, whole)
    coefficients, variance = least_squares(sums, owner, equations)
    errors = residuals(signals, equations, coefficients)
    start = _start_weights(signals, equations, coefficients, errors, longest_lag)
    pilot = Pilot(equations, coefficients, variance, start)
    return pilot, pilot.weigh(signals, errors, 0)


class Volatility(NamedTuple):
    """Weights that damp clusters of volatility, which would pass for changes of noise.

    A variant of a log-GARCH model: an error's deviation is a power of the recent size, which is an
    exponentially weighted moving average (EWMA) of the absolute errors. The power is not fitted by
    likelihood. It grows smoothly with the evidence of clustering, and is 0 for steady noise.
    """

    power: np.ndarray  # (recording,)
    mean_log_size: np.ndarray  # (recording, target) with which the weights keep the errors' scale
    floor: np.ndarray  # (recording, target)
    n_trials: int

    @classmethod
    def of(
        cls, errors: np.ndarray, weights: np.ndarray, floor: np.ndarray, n_trials: int
    ) -> Volatility:
        """Learn the power from the (recording, target, row) `errors` and their outlier `weights`.

        Each error's size is regressed on the log of the recent size, both relative to their moving
        means. One slope serves all targets. Less one standard error, it sets the power.
        """
        n_used = min(n_trials, _MAX_TRIALS)
        if n_used < n_trials:
            used = np.arange(errors.shape[2]) % n_trials < n_used
            errors, weights = errors.compress(used, axis=2), weights.compress(used, axis=2)
        counted = weights > 0
        size, recent = _ewma_sizes(errors, weights, floor, n_used)
        log_recent = np.log(recent, out=recent)

        local_size = np.maximum(_moving_means(size, counted, n_used), 1)
        excess = _idiosyncratic(size / local_size - 1) * counted
        swing = _idiosyncratic(log_recent - _moving_means(log_recent, counted, n_used)) * counted
        n_counted = np.maximum(counted.sum(axis=2), 1)
        squares = np.vecdot(swing, swing).sum(axis=1, dtype=float) + 1e-9
        slope = np.vecdot(swing, excess).sum(axis=1, dtype=float) / squares
        variance = np.vecdot(excess, excess).sum(axis=1, dtype=float) / n_counted.sum(axis=1)
        power = np.interp(slope - np.sqrt(variance / squares), _SLOPE_RAMP, [0, _MAX_POWER])
        power *= min(_MAX_TARGETS_AT_FULL_POWER / errors.shape[1], 1)
        mean_log_size = (log_recent * counted).sum(axis=2, dtype=float) / n_counted
        return cls(power, mean_log_size, floor, n_trials)

    def damp(self, errors: np.ndarray, weights: np.ndarray) -> None:
        """Multiply `weights` in place by (recent size / its geometric mean) ** (-2 * power)."""
        some = np.flatnonzero(self.power)
        if len(some):
            _, recent = _ewma_sizes(errors[some], weights[some], self.floor[some], self.n_trials)
            swing = np.log(recent, out=recent) - self.mean_log_size[some, :, None].astype(STORED)
            exponent = -2 * self.power[some, None, None].astype(STORED)
            weights[some] *= np.exp(exponent * _idiosyncratic(swing))


def outlier_weights(errors: np.ndarray, known: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The weight min(1, c s / |e|) ** 4 of each (..., row) error e, or 0 if it is not `known`.

    These are Huber's (1964) weights to the fourth power, so that an outlier's pull falls back to 0.
    c is the threshold. The local deviation s comes from the mean fourth root of the neighbours'
    sizes, which outliers hardly move. The noisier side counts, so the start of a noisy stretch is
    no outlier. `floor` is each series' least variance.
    """
    n_rows, weights = errors.shape[-1], np.zeros(errors.shape, STORED)
    scratch = np.zeros((2, n_rows), STORED), np.zeros(n_rows + _N_NEIGHBOURS + 1)
    errors, known, by_series = (one.reshape(-1, n_rows) for one in (errors, known, weights))
    _fill_outlier_weights(errors, known, floor.ravel(), *scratch, by_series)
    return weights


def long_gaps(signals: Signals) -> dict[tuple[int, int], np.ndarray]:
    """By (recording, target), a (row,) mask of the rows deep in its own gaps, and of the next.

    A target that has no such row is left out.
    """
    lacking = ~signals.known & signals.known.any(axis=1, keepdims=True)
    series = np.flatnonzero(lacking) // signals.n_rows
    gaps = {}
    for number in np.flatnonzero(np.bincount(series) >= _MIN_LONG_GAP).tolist():
        recording, target = divmod(number, lacking.shape[1])
        so_far = np.cumsum(lacking[recording, target].reshape(-1, signals.n_trials), axis=0)
        deep = np.zeros(so_far.shape, dtype=bool)
        deep[_MIN_LONG_GAP:] = so_far[_MIN_LONG_GAP:] - so_far[:-_MIN_LONG_GAP] == _MIN_LONG_GAP
        if deep.any():
            deep[1:] |= deep[:-1].copy()
            gaps[recording, target] = deep.ravel()
    return gaps


def _counted_rows(signals: Signals, pilot: Equations) -> np.ndarray:
    """The (recording, target, row) that are known, and have no term that is deep in a gap."""
    gaps = long_gaps(signals)
    counted = signals.known.copy() if gaps else signals.known
    for (recording, lacking), gap in gaps.items():
        signal = pilot.terms[pilot.chosen[recording], 0]
        users = (signal == signals.first_target + lacking).any(axis=1)
        counted[recording, users] &= ~gap
    return counted


def _start_weights(
    signals: Signals, pilot: Equations, fit: np.ndarray, errors: np.ndarray, n_samples: int
) -> np.ndarray:
    """The (recording, target, row) weights of the first `n_samples`, which lack some lags.

    They are inverse-variance weights. The variance that missing lags add to the `errors` of the
    coefficients `fit` is measured by starting afresh at other places.
    """
    n_trials, length = signals.n_trials, n_samples * signals.n_trials
    last = signals.n_rows // n_trials - n_samples
    starts = np.linspace(n_samples, last, _N_RESTARTS).astype(np.int64) * n_trials
    added = np.zeros((*errors.shape[:2], length))
    for start in starts.tolist():
        afresh = residuals(signals.cut(start, start + length), pilot, fit)
        added += (afresh - errors[..., start : start + length]) ** 2 / _N_RESTARTS
    later = errors[..., length:]
    variance = np.vecdot(later, later) / later.shape[2] + pilot.min_variance
    return 1 / (1 + added / variance[..., None])


@lean_kernel
def _add_standardized_squares(
    errors: np.ndarray, counted: np.ndarray, variance: np.ndarray, total: np.ndarray
) -> None:
    for recording in range(len(errors)):
        for target in range(errors.shape[1]):
            precision = 1 / variance[recording, target]
            for row in range(errors.shape[2]):
                at = recording, target, row
                total[recording, row] += counted[at] * precision * errors[at] ** 2


@lean_kernel
def _fill_outlier_weights(
    errors: np.ndarray,
    known: np.ndarray,
    floor: np.ndarray,
    scratch: np.ndarray,
    around: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Write `outlier_weights` for (series, row) `errors`, by moving sums over the known rows.

    `scratch` is (2, row), and `around` is scratch space for those sums.
    """
    squares, roots = scratch[0], scratch[1]
    for series in range(len(errors)):
        # The squares of the known errors alone, in units of the floor.
        error, is_known, unit, count = errors[series], known[series], 1 / floor[series], 0
        for t in range(len(error)):
            squares[np.uint64(count)] = error[t] ** 2 * unit
            count += is_known[t]
        for i in range(count):
            roots[i] = np.sqrt(np.sqrt(np.sqrt(squares[i] + STORED(1))))
        # around[i] is the sum before error i. Near an end the windows slide inwards.
        reach, total = min(_N_NEIGHBOURS, (count + 1) // 2), 0.0
        for i in range(reach):
            total += roots[i]
        for i in range(count + reach + 1):
            if reach < i <= count:
                total += np.float64(roots[np.uint64(i - 1)]) - roots[np.uint64(i - 1 - reach)]
            around[i] = total
        after, unit = around[reach + 1 :], 1 / (reach * _NORMAL_FOURTH_ROOT)
        for i in range(count):
            deviation = (max(around[i], after[i]) * unit) ** 4
            roots[i] = min((_OUTLIER_THRESHOLD * deviation) ** 2 / (squares[i] + 1e-30), 1.0) ** 2
        count = 0
        for t in range(len(error)):
            weights[series, t] = roots[np.uint64(count)] * is_known[t]
            count += is_known[t]


def _idiosyncratic(swing: np.ndarray) -> np.ndarray:
    """Take most of the targets' mean off the (recording, target, row) `swing`, in place.

    A swing that the targets share, as in a quake or a crash, is an event and is not damped.
    """
    swing -= swing.mean(axis=1, keepdims=True) * (1 - 1 / swing.shape[1])
    return swing


def _ewma_sizes(
    errors: np.ndarray, weights: np.ndarray, floor: np.ndarray, n_trials: int
) -> tuple[np.ndarray, np.ndarray]:
    """The size of each error, and the EWMA of the sizes before it that have a weight."""
    size, recent = np.empty((2, *errors.shape), STORED)
    _fill_sizes(errors, weights, floor, n_trials, size, recent)
    return size, recent


@lean_kernel
def _fill_sizes(
    errors: np.ndarray,
    weights: np.ndarray,
    floor: np.ndarray,
    n_trials: int,
    sizes: np.ndarray,
    recent: np.ndarray,
) -> None:
    """Write the (recording, target, row) `sizes` and their EWMA `recent`, within each trial.

    A size is sqrt(weight * error² / floor + 1), so its logarithm is finite.
    """
    for recording in range(len(errors)):
        for target in range(errors.shape[1]):
            at = recording, target
            error, weight, size, mean = errors[at], weights[at], sizes[at], recent[at]
            unit = 1 / floor[at]  # sizes are in units of the floor
            for t in range(len(size)):
                size[t] = np.sqrt(weight[t] * error[t] ** 2 * unit + 1)
            start, count = np.float64(size[0]), 0
            for t in range(len(size)):
                if weight[t] > 0:
                    count += 1
                    start += (size[t] - start) / count
                    if count == _EWMA_START_ROWS:
                        break
            for trial in range(n_trials):
                running = start
                for t in range(trial, len(size), n_trials):
                    mean[t] = running
                    if weight[t] > 0:
                        running = _EWMA_DECAY * running + (1 - _EWMA_DECAY) * size[t]


def _moving_means(values: np.ndarray, counted: np.ndarray, n_trials: int) -> np.ndarray:
    """The mean of the `counted` values in the window around each row, mirrored at the ends."""
    n_rows, width = values.shape[2], _CLUSTER_WINDOW * n_trials
    rows = np.arange(-(width // 2), n_rows + width - width // 2) % (2 * n_rows)
    rows = np.minimum(rows, 2 * n_rows - 1 - rows)
    means = np.empty_like(values)
    values, counted, by_series = (one.reshape(-1, n_rows) for one in (values, counted, means))
    _slide(values, counted, by_series, rows.astype(np.uint64))
    return means


@lean_kernel
def _slide(values: np.ndarray, counted: np.ndarray, means: np.ndarray, rows: np.ndarray) -> None:
    """Write the (series, row) moving `means`, for a window that slides along the indices `rows`."""
    width = len(rows) - values.shape[1]
    for series in range(len(values)):
        own, counts, total, count = values[series], counted[series], 0.0, 0
        for i in range(width):
            total += own[rows[i]] * counts[rows[i]]
            count += counts[rows[i]]
        for t in range(len(own)):
            means[series, t] = total / count if count else 0.0
            old, new = rows[t], rows[t + width]
            total += np.float64(own[new]) * counts[new] - np.float64(own[old]) * counts[old]
            count += int(counts[new]) - int(counts[old])
