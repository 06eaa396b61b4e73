"""The design matrix of a segment's VAR, block by block, and regressions on some of its columns.

Every test, draw and comparison of segments gets its rows here. A regression on some columns needs
only the cross-products of all. A *table* holds many such regressions: each of its rows lists the
columns of one, padded with -1.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

_BLOCK_VALUES = 2**21  # the size of the largest array that is made from one block
MIN_BLOCK_ROWS = 256  # however wide they are
_SPIKE_HEIGHT = 2.0  # in 95th percentiles of a channel's steps: over five deviations of white noise
_MIN_TOLERANCE = 1e-10  # 1 - R squared of a column on those in the model, or it counts as collinear


def min_rows(lags: int) -> int:
    """With fewer complete rows, a segment gets no test and no draws."""
    return 16 + 4 * lags


@dataclass(frozen=True)
class Rows:
    """A row for each sample from `start` to `stop` at which `channels` and their lags are known.

    The columns are those that every model has (the constant and the drivers), then the lags of
    each channel in turn, then the channels themselves. Values are less `origin` and over `scale`.
    The trials of a sample are neighbouring rows.
    """

    values: np.ndarray  # (trial, time, variable): the input's channels, and then its drivers
    start: int
    stop: int
    lags: int
    channels: np.ndarray  # (channel,) positions among the variables
    drivers: np.ndarray  # (driver,) likewise, of those that vary here
    origin: np.ndarray  # (variable,)
    scale: np.ndarray  # (variable,) zero for one that is constant here
    spike_height: np.ndarray | None = None  # (channel,) past both neighbours, to count as missing

    @classmethod
    def of(cls, values: np.ndarray, start: int, stop: int, lags: int, used: np.ndarray) -> Rows:
        """The rows of the `used` channels, centred on their means and scaled by their ranges.

        A channel is left out unless it has over half as many values as the fullest one.
        """
        n_trials, _, n_variables = values.shape
        counts, sums = np.zeros((2, n_variables))
        low, high = np.full((2, n_variables), np.nan)
        for first, last in _spans(start, stop, n_variables, n_trials):
            block = np.asarray(values[:, first:last], dtype=float).reshape(-1, n_variables)
            block = np.where(np.isfinite(block), block, np.nan)
            counts += np.isfinite(block).sum(axis=0)
            sums += np.nansum(block, axis=0)
            low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
        # Keeping such a channel would cost all the others most of their rows.
        own = counts[: len(used)]
        channels = np.flatnonzero(used & (2 * own > own[used].max(initial=0)))
        origin = sums / np.maximum(counts, 1)
        scale = np.nan_to_num(high - low)
        drivers = len(used) + np.flatnonzero(scale[len(used) :] > 0)
        return cls(values, max(start, lags), stop, lags, channels, drivers, origin, scale)

    @property
    def n_trials(self) -> int:
        return self.values.shape[0]

    @property
    def n_fixed(self) -> int:
        return 1 + len(self.drivers)

    @property
    def n_predictors(self) -> int:
        return self.n_fixed + self.lags * len(self.channels)

    @property
    def lag_columns(self) -> np.ndarray:
        """The column of each (channel, lag)."""
        return np.arange(self.n_fixed, self.n_predictors).reshape(-1, self.lags)

    @property
    def varying(self) -> np.ndarray:
        """Those of `channels` that are not constant here."""
        return self.channels[self.scale[self.channels] > 0]

    def with_channels(self, channels: np.ndarray) -> Rows:
        return replace(self, channels=channels)

    def within(self, start: int, stop: int) -> Rows:
        """Some of the rows, with the same origin and scale."""
        return replace(self, start=max(start, self.lags), stop=stop)

    def without_spikes(self) -> Rows:
        """With a lone sample far beyond both its neighbours taken for missing."""
        stop = min(self.stop, self.start + _BLOCK_VALUES // (self.n_trials * len(self.channels)))
        steps = np.abs(np.diff(self._samples(self.start, stop), axis=0))
        known = (column[np.isfinite(column)] for column in steps.T)
        usual = np.array([np.quantile(column, 0.95) if len(column) else 0.0 for column in known])
        # In a channel that seldom moves, the lone samples are the signal.
        return replace(self, spike_height=np.where(usual > 0, _SPIKE_HEIGHT * usual, np.inf))

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blocks of complete (row, column), each with its mask among all (sample * trial,)."""
        lags, channels, width = self.lags, self.channels, self.n_predictors
        for first, last in _spans(self.start, self.stop, width * lags, self.n_trials):
            samples = self._samples(first - lags, last)
            block = np.ones((last - first, self.n_trials, width + len(channels)))
            block[..., 1 : self.n_fixed] = self._scaled(first, last, self.drivers)
            for lag in range(1, lags + 1):
                block[..., self.n_fixed + lag - 1 : width : lags] = samples[lags - lag : -lag]
            block[..., width:] = samples[lags:]
            rows = block.reshape(-1, block.shape[-1])
            complete = np.asarray(np.isfinite(rows).all(axis=1))
            yield rows if complete.all() else rows[complete], complete

    def products(self) -> tuple[np.ndarray, int]:
        """The cross-products (column, column), and the number of rows."""
        width = self.n_predictors + len(self.channels)
        total, count = np.zeros((width, width)), 0
        for block, _ in self.blocks():
            total += block.T @ block
            count += len(block)
        return total, count

    def _samples(self, first: int, last: int) -> np.ndarray:
        """(sample, trial, channel), scaled and without spikes."""
        before = min(first, 1)  # a spike is judged by its neighbours
        samples = self._scaled(first - before, last + 1, self.channels)
        if self.spike_height is not None:
            inner, sides = samples[1:-1], (samples[:-2], samples[2:])
            height = np.fmax(inner - np.fmax(*sides), np.fmin(*sides) - inner)
            inner[height > self.spike_height] = np.nan
        return samples[before : before + last - first]

    def _scaled(self, first: int, last: int, variables: np.ndarray) -> np.ndarray:
        """(sample, trial, variable), less `origin` and over `scale`."""
        samples = self.values[:, first:last].swapaxes(0, 1)[..., variables] - self.origin[variables]
        samples /= np.where(self.scale > 0, self.scale, 1.0)[variables]
        return samples


def demean_trials(values: np.ndarray, *, n_channels: int) -> np.ndarray:
    """(trial, time, variable) with each trial's means moved to their mean over the trials.

    This is the within transformation of a panel with fixed effects, with the grand mean added back.
    Only the samples whose drivers are known count.
    """
    finite = np.isfinite(values)
    known = finite & finite[..., n_channels:].all(axis=-1, keepdims=True)
    values = np.where(known, values, np.nan).astype(float, copy=False)
    # From one of its own values, so that a variable that never moves stays exactly constant.
    lowest = np.fmin.reduce(values, axis=1, keepdims=True)
    values -= lowest
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
    means = np.nansum(values, axis=1, keepdims=True) / counts
    common = np.nansum(lowest + means, axis=0) / np.maximum(known.any(axis=1).sum(axis=0), 1)
    return values - means + common


def forward_selection(
    products: np.ndarray,
    count: int,
    response: int,
    forced: Sequence[int],
    *,
    n_predictors: int,
    max_columns: int,
    alpha: float,
) -> list[int]:
    """Forward selection by partial F tests, on the (column, column) `products` of `count` rows.

    Returns up to `max_columns` of the first `n_predictors` columns that help the `forced` ones to
    predict the column `response`, best first. `alpha` is the chance that a step takes a column
    although none helps, by Bonferroni's bound. Each column that enters adds a row to a Cholesky
    factor, and is partialled out of all the others.
    """
    floor = _MIN_TOLERANCE * np.diag(products)
    rss = np.diag(products).copy()
    cross = products[response].copy()
    factors = np.empty((0, len(products)))

    def enter(column: int) -> None:
        nonlocal factors
        if rss[column] > floor[column]:
            factor = (products[column] - factors[:, column] @ factors) / np.sqrt(rss[column])
            factors = np.vstack([factors, factor])
            rss[:] -= factor**2
            cross[:] -= factor * factor[response]

    for column in forced:
        enter(column)
    chosen: list[int] = []
    while len(chosen) < max_columns and rss[response] > floor[response]:
        gain = np.divide(cross**2, rss, out=np.zeros(len(rss)), where=rss > floor)
        gain[response] = 0
        best = int(gain[:n_predictors].argmax())
        freedom = count - len(factors) - 1
        f_to_enter = stdtrit(freedom, alpha / 2 / n_predictors) ** 2
        if not gain[best] * freedom > f_to_enter * max(rss[response] - gain[best], 0):
            break
        chosen.append(best)
        enter(best)
    return chosen


def as_table(lists: Sequence[Sequence[int]]) -> np.ndarray:
    """Lists of columns as the rows of one array, with -1 for none."""
    table = np.full((len(lists), max(map(len, lists))), -1)
    for row, columns in zip(table, lists, strict=True):
        row[: len(columns)] = columns
    return table


def without_repeats(table: np.ndarray) -> np.ndarray:
    """`table` (regression, place) with -1 for a column that its row has named before."""
    repeats = np.tril(table[:, :, None] == table[:, None, :], -1).any(axis=2)
    return np.where(repeats, -1, table)


def submatrices(products: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The cross-products (regression, place, place). An empty place is one of the identity."""
    real = table >= 0
    parts = products[table[:, :, None], table[:, None, :]]
    return np.where(real[:, :, None] & real[:, None, :], parts, np.eye(table.shape[1]))


def _spans(start: int, stop: int, width: int, n_trials: int) -> Iterator[tuple[int, int]]:
    """The first sample of each block, and the one after its last."""
    length = max(_BLOCK_VALUES // (width * n_trials), MIN_BLOCK_ROWS // n_trials, 16)
    return ((first, min(first + length, stop)) for first in range(start, stop, length))
