"""The cost of any segment: its generalised least squares, with errors that start afresh in it.

The rows are whitened as by Prais and Winsten (1954). A row is its own value less the correlation
times the one before, and a segment's first row stands alone. So a step belongs to neither side, and
costs nothing once it is a break. Sums of the rows' products are packed lower triangles.
"""

import copy
from typing import NamedTuple

import numpy as np

from ..arrays import ragged_arange, union
from ..data.samples import Numbering
from ..kernel import lean_kernel, subroutine

# Of a column's running sum of squares. It outweighs the rounding in a difference of two such sums,
# which in a short stretch of a long recording could otherwise make a sum of squares negative.
_RIDGE = 1e-13


class Rows(NamedTuple):
    """The rows of each channel's regression, with what whitens them."""

    design: np.ndarray  # (sample, term)
    targets: np.ndarray  # (channel, sample)
    weight: np.ndarray  # (channel, sample) 1 over the error's standard deviation; 0 if left out
    previous: np.ndarray  # (channel, sample) the last sample with a weight before, or itself
    correlation: np.ndarray  # (channel, sample) of the error with that sample's
    restarts: bool = True  # or else a segment's first row is whitened like any other


class Costs:
    """The cost of any (range, 2), from running sums at its ends.

    It is the lesser of two residual sums of squares, over the (recording,) `dispersion`. One fits
    only the first `n_line` terms, which are the level and the trend, and keeps the others as they
    are in the whole recording. The other fits them all, and pays the (recording,) `surcharge`. So
    the commonest kind of break need not pay for a season that has not changed.
    """

    def __init__(
        self, rows: Rows, numbering: Numbering, n_line: int = 0, surcharge: np.ndarray | float = 0.0
    ) -> None:
        self.rows, self.numbering, self._n_line = rows, numbering, n_line
        self.dispersion = np.ones(numbering.n_recordings)
        self.surcharge = surcharge * self.dispersion
        self._tabulate(np.empty(0, dtype=np.int64))

    def dispersed(self, dispersion: np.ndarray | float) -> Costs:
        """The same costs with another dispersion, as in quasi-likelihood."""
        other = copy.copy(self)
        other.dispersion = np.full(len(self.dispersion), dispersion)
        return other

    def __call__(self, ranges: np.ndarray) -> np.ndarray:
        return self._lesser(self.squares(ranges), ranges[:, 0])

    def squares(self, ranges: np.ndarray, channels: slice = slice(None)) -> np.ndarray:
        """The (range, 2) residual sums of squares: of the line alone, and of all the terms."""
        places = self._places(ranges)
        squares, (row, work) = np.zeros((len(ranges), 2)), self._scratch(1)
        before, after, following = (one[channels] for one in self._table)
        points, n_line = self._points, self._n_line
        _cost_ranges(before, after, following, points, places, n_line, row, work[0], squares)
        return squares

    def products(self, ranges: np.ndarray) -> np.ndarray:
        """The (channel, range, term + 1, term + 1) products of the whitened rows."""
        start, stop = self._places(ranges).T
        before, after, following = self._table
        sums = (before[:, stop] - after[:, start]) * (following[:, start] < ranges[:, 1])[..., None]
        low, high = np.sort(np.indices([self.rows.design.shape[1] + 1] * 2), axis=0)
        return sums[..., high * (high + 1) // 2 + low]

    def split_costs(self, splits: np.ndarray, windows: np.ndarray, n_fixed: int) -> np.ndarray:
        """The cost of each (split, 3) with its break at each sample of its (split, 2) window.

        The windows are laid end to end. The last `n_fixed` terms are the same on both sides.
        """
        lengths = np.diff(windows).ravel()
        squares, (row, work) = np.zeros((lengths.sum(), 5)), self._scratch(4)
        ends = np.ascontiguousarray(np.column_stack([splits[:, 0], windows, splits[:, 2]]))
        n_changing = len(row) - 1 - n_fixed
        _cost_splits(self.rows, ends, self._n_line, n_changing, row, work, np.empty(5), squares)
        if n_fixed:
            return squares[:, 4]
        starts = splits[:, 0].repeat(lengths)
        return self._lesser(squares[:, :2], starts) + self._lesser(squares[:, 2:4], starts)

    def _lesser(self, squares: np.ndarray, starts: np.ndarray) -> np.ndarray:
        owner = self.numbering.owner(starts)
        of_line, of_all = squares.T / self.dispersion[owner]
        return np.minimum(of_line, of_all + self.surcharge[owner])

    def _places(self, ranges: np.ndarray) -> np.ndarray:
        """Where the ends of the `ranges` are in the table, which grows to hold them."""
        is_new = self._place[ranges] < 0
        if is_new.any():
            self._tabulate(union(self._points, ranges[is_new]))
        return np.ascontiguousarray(self._place[ranges])

    def _tabulate(self, points: np.ndarray) -> None:
        (row, work), n_channels = self._scratch(1), len(self.rows.targets)
        self._points, self._place = points, np.full(len(self.rows.design), -1)
        self._place[points] = np.arange(len(points))
        before, after = np.zeros((2, n_channels, len(points), work.shape[1]))
        self._table = before, after, np.zeros((n_channels, len(points)), dtype=np.int64)
        stops = self.numbering.stops[self.numbering.owner(points)]
        _accumulate(self.rows, points, stops, row, *self._table)

    def _scratch(self, n_sums: int) -> tuple[np.ndarray, np.ndarray]:
        size = self.rows.design.shape[1] + 1
        return np.empty(size), np.empty((n_sums, size * (size + 1) // 2))


class Profile(NamedTuple):
    """The costs of some splits with their breaks at each sample of a window, laid end to end."""

    sample: np.ndarray
    cost: np.ndarray
    first: np.ndarray  # (split,) where each window starts
    number: np.ndarray  # of each sample's split

    @classmethod
    def of(cls, costs: Costs, splits: np.ndarray, windows: np.ndarray, n_fixed: int = 0) -> Profile:
        lengths = np.diff(windows).ravel()
        sample, number = ragged_arange(windows[:, 0], lengths), np.arange(len(splits))
        cost = costs.split_costs(splits, windows, n_fixed)
        return cls(sample, cost, lengths.cumsum() - lengths, number.repeat(lengths))

    @property
    def least(self) -> np.ndarray:
        return np.minimum.reduceat(self.cost, self.first)

    def within(self, excess: float) -> np.ndarray:
        """The (split, 2) first and last sample whose cost is within `excess` of the least."""
        is_near = self.cost <= (self.least + excess)[self.number]
        first = np.minimum.reduceat(np.where(is_near, self.sample, 2**62), self.first)
        return np.column_stack([first, np.maximum.reduceat(self.sample * is_near, self.first)])

    def median(self) -> np.ndarray:
        """The (split,) posterior median under a flat prior."""
        # In whole numbers, so that no digit depends on the other splits.
        mass = (2**32 * np.exp((self.least[self.number] - self.cost) / 2)).astype(np.int64)
        total, so_far = np.add.reduceat(mass, self.first), mass.cumsum()
        return self.sample[so_far.searchsorted(total.cumsum() - total // 2)]


@lean_kernel
def _accumulate(
    rows: Rows,
    points: np.ndarray,
    stops: np.ndarray,
    row: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    following: np.ndarray,
) -> None:
    """Fill the (channel, point, sum) running sums, and each point's `following` row with a weight.

    A range's sums are those `before` its stop, less those `after` its start. The two differ in
    that following row. `stops` are the ends of the points' recordings.
    """
    for channel in range(len(before)):
        ahead = 0
        for i in range(len(points)):
            sums = before[channel, i]
            if i and stops[i] == stops[i - 1]:
                _combine(before[channel, i - 1], sums, 0.0, sums)
                for t in range(points[i - 1], points[i]):
                    _add_row(rows, channel, t, 1.0, row, sums)
            ahead = max(ahead, points[i])
            while ahead < stops[i] and rows.weight[channel, ahead] == 0:
                ahead += 1
            following[channel, i] = ahead
            _combine(sums, sums, 0.0, after[channel, i])
            _restart(rows, channel, ahead, -1.0, row, after[channel, i])


@lean_kernel
def _cost_ranges(
    before: np.ndarray,
    after: np.ndarray,
    following: np.ndarray,
    points: np.ndarray,
    places: np.ndarray,
    n_line: int,
    row: np.ndarray,
    work: np.ndarray,
    costs: np.ndarray,
) -> None:
    """The work of `Costs.squares`, on the ranges between the (range, 2) `places` of `points`."""
    for channel in range(len(before)):
        for i in range(len(places)):
            start, stop = places[i, 0], places[i, 1]
            if following[channel, start] < points[stop]:
                _combine(before[channel, stop], after[channel, start], -1.0, work)
                costs[i, 0] += _eliminate(work, before[channel, stop], 0, n_line, row)
                costs[i, 1] += _eliminate(work, before[channel, stop], n_line, len(row) - 1, row)


@lean_kernel
def _cost_splits(
    rows: Rows,
    ends: np.ndarray,
    n_line: int,
    n_changing: int,
    row: np.ndarray,
    work: np.ndarray,
    found: np.ndarray,
    costs: np.ndarray,
) -> None:
    """The work of `Costs.split_costs`. `ends` is (split, 4): its start, its window and its stop.

    The changing terms are eliminated on each side, and the fixed ones from the sum of both sides.
    `costs` is (sample, 5): two sums of squares on the left, two on the right, and the joint one.
    """
    total, passed, left, right = work[0], work[1], work[2], work[3]
    for channel in range(len(rows.targets)):
        end = 0
        for i in range(len(ends)):
            start, low, high, stop = ends[i, 0], ends[i, 1], ends[i, 2], ends[i, 3]
            end += high - low
            for entry in range(len(total)):
                total[entry] = passed[entry] = 0.0
            first = start
            while first < stop and rows.weight[channel, first] == 0:
                first += 1
            _restart(rows, channel, first, 1.0 * (first < stop), row, total)
            for t in range(start, stop):
                _add_row(rows, channel, t, 1.0, row, total)
            for t in range(start, stop + 1):
                if t == stop or rows.weight[channel, t] > 0:
                    if t >= low:
                        _combine(passed, passed, 0.0, left)
                        _combine(total, passed, -1.0, right)
                        _restart(rows, channel, t, 1.0 * (first < t < stop), row, right)
                        found[0] = _eliminate(left, total, 0, n_line, row)
                        found[1] = _eliminate(left, total, n_line, n_changing, row)
                        found[2] = _eliminate(right, total, 0, n_line, row)
                        found[3] = _eliminate(right, total, n_line, n_changing, row)
                        _combine(left, right, 1.0, left)
                        found[4] = _eliminate(left, total, n_changing, len(row) - 1, row)
                    # A break at any sample since this channel's last one costs it the same.
                    while low <= t and low < high:
                        own = costs[end - high + low]
                        _combine(own, found, 1.0, own)
                        low += 1
                    if low == high:
                        break
                    _restart(rows, channel, t, 1.0 * (t == first), row, passed)
                    _add_row(rows, channel, t, 1.0, row, passed)


@subroutine
def _add_row(
    rows: Rows, channel: int, t: int, sign: float, row: np.ndarray, sums: np.ndarray
) -> None:
    """Add the products of the whitened row `t` to `sums`, times `sign`."""
    if rows.weight[channel, t] > 0:
        last, correlation = rows.previous[channel, t], rows.correlation[channel, t]
        own, lagged = rows.weight[channel, t], correlation * rows.weight[channel, last]
        for j in range(len(row) - 1):
            row[j] = own * rows.design[t, j] - lagged * rows.design[last, j]
        row[-1] = own * rows.targets[channel, t] - lagged * rows.targets[channel, last]
        _add_products(row, sign / (1 - correlation**2), sums)


@subroutine
def _restart(
    rows: Rows, channel: int, t: int, sign: float, row: np.ndarray, sums: np.ndarray
) -> None:
    """Add to `sums`, times `sign`, what it changes if row `t` is the first of a segment.

    Its error then has a larger variance, whose log joins the sum of squares as in a deviance.
    """
    if rows.restarts and sign != 0 and rows.correlation[channel, t] != 0:
        _add_row(rows, channel, t, -sign, row, sums)
        for j in range(len(row) - 1):
            row[j] = rows.design[t, j]
        row[-1] = rows.targets[channel, t]
        _add_products(row, sign * rows.weight[channel, t] ** 2, sums)
        sums[-1] -= sign * np.log(1 - rows.correlation[channel, t] ** 2)


@subroutine
def _add_products(row: np.ndarray, weight: float, sums: np.ndarray) -> None:
    entry = np.uint64(0)
    for j in range(np.uint64(len(row))):
        weighted = weight * row[j]
        for k in range(j + np.uint64(1)):
            sums[entry + k] += weighted * row[k]
        entry += j + np.uint64(1)


@subroutine
def _combine(one: np.ndarray, other: np.ndarray, factor: float, out: np.ndarray) -> None:
    for entry in range(len(out)):
        out[entry] = one[entry] + factor * other[entry]


@subroutine
def _eliminate(
    sums: np.ndarray, running: np.ndarray, first: int, stop: int, column: np.ndarray
) -> float:
    """Gaussian elimination of the terms from `first` to `stop`, in place.

    With all the terms gone, the last sum is the residual sum of squares, which is returned. The
    `running` sums set the ridge. `column` is scratch space.
    """
    for j in range(first, stop):
        diagonal = j * (j + 3) // 2
        pivot = sums[diagonal] + _RIDGE * running[diagonal]
        if pivot > 0:
            inverse = 1 / pivot
            for i in range(j + 1, len(column)):
                line = i * (i + 1) // 2
                column[i] = sums[line + j]
                factor = column[i] * inverse
                for k in range(np.uint64(j + 1), np.uint64(i + 1)):
                    sums[np.uint64(line) + k] -= factor * column[k]
    return sums[-1]
