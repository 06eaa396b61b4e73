"""The cost of any segment in a stack, memoised, from the running sums that its tiles supply.

A cost reads the data only through a function from samples to running sums. So wrapping that
function leaves out some samples, or some kinds of change.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import distinct
from ..data.samples import Numbering, in_tasks
from ..data.stack import Stack
from ..data.tiles import Tiles
from ..settings import Map, serial_map
from .deviance import least_squares, range_deviances
from .equations import Equations
from .sums import WeightedTile, square_layout

Sums = Callable[[np.ndarray], np.ndarray]  # from (sample,) to the (sample, sum) up to each

_MIN_RANGES_TO_SPLIT = 12  # fewer are not worth two tasks, whatever their size


class RunningSums:
    """The sums of whole recordings, at the samples where they have been needed."""

    def __init__(self, stack: Stack, tiles: Tiles[WeightedTile], equations: Equations) -> None:
        self.stack, self.tiles, self.equations = stack, tiles, equations
        self._known = _KeyedRows((equations.n_sums,))
        starts = stack.numbering.starts
        self._known.add(starts, np.zeros((len(starts), equations.n_sums)))

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """The (sample, sum) over all of its recording that comes before each sample.

        Only new samples read their tiles.
        """
        new = self._known.absent(samples)
        if len(new):
            jobs = {tile: new[places] for tile, places in self.stack.places_by_tile(new).items()}
            work = partial(WeightedTile.sums_up_to, equations=self.equations)
            for tile, sums in zip(jobs, self.tiles.map(work, jobs, "screening"), strict=True):
                self.remember(tile, jobs[tile], sums)
        return self._known[samples]

    def of_ranges(self, ranges: np.ndarray) -> np.ndarray:
        """The (range, sum) over each (range, 2)."""
        at_ends = self(ranges.ravel())
        return at_ends[1::2] - at_ends[::2]

    def remember(self, tile: int, samples: np.ndarray, sums: np.ndarray) -> None:
        """Keep the `sums` that a tile has given. Those up to its start must be known."""
        tile_start = self.stack.numbering.start_of(samples) + self.stack.edges[tile]
        self._known.add(samples, self._known[tile_start] + sums)


@dataclass(frozen=True)
class SegmentCosts:
    """The cost of any (range, 2) of samples, each worked out once."""

    deviances: RangeCache  # weighted, for each target
    numbering: Numbering
    jumps: np.ndarray  # (jump, 2) target and sample
    per_jump: np.ndarray  # (recording,) what it costs to run a segment across one

    def __call__(self, ranges: np.ndarray) -> np.ndarray:
        return self.by_target(ranges).sum(axis=1)

    def by_target(self, ranges: np.ndarray) -> np.ndarray:
        """The (range, target) deviances, plus the price of each jump inside a range."""
        costs = self.deviances(ranges)
        for target in set(self.jumps[:, 0].tolist()):
            at = self.jumps[self.jumps[:, 0] == target, 1]
            crossed = at.searchsorted(ranges[:, 1]) - at.searchsorted(ranges[:, 0], "right")
            per_jump = self.per_jump[self.numbering.owner(ranges[:, 0])]
            costs[:, target] += per_jump * np.maximum(crossed, 0)
        return costs


class RangeCache:
    """Remembers a row of values for each range of samples.

    `evaluator` takes the (range, 2) that are new, and returns a function for any part of them.
    That one goes to the workers, so it holds only what those ranges need.
    """

    def __init__(
        self,
        evaluator: Callable[[np.ndarray], Callable],
        row: tuple[int, ...],
        work_each: float,
        run: Map,
    ) -> None:
        self._evaluator, self._work_each, self._run = evaluator, work_each, run
        self.known = _KeyedRows(row)

    def __call__(self, ranges: np.ndarray) -> np.ndarray:
        keys = ranges[:, 0] << 32 | ranges[:, 1]
        new = self.known.absent(keys)
        if len(new):
            self._evaluate(new)
        return self.known[keys]

    def _evaluate(self, keys: np.ndarray) -> None:
        ranges = np.column_stack([keys >> 32, keys & (2**32 - 1)])
        is_large = len(keys) >= max(_MIN_RANGES_TO_SPLIT, len(self.known) // 2)
        is_large &= self._run is not serial_map
        tasks = in_tasks(ranges, self._work_each, fewest=2 if is_large else 1)
        run = self._run if len(tasks) > 1 else serial_map
        self.known.add(keys, np.concatenate(run(self._evaluator(ranges), tasks, "screening")))


def cached_deviances(
    sums_up_to: Sums, equations: Equations, numbering: Numbering, run: Map
) -> RangeCache:
    """Each target's weighted deviance on any range."""

    def evaluator(ranges: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        points = distinct(ranges.ravel())
        return partial(_target_deviances, points, sums_up_to(points), equations, numbering)

    return RangeCache(evaluator, (equations.n_targets,), float(equations.work.mean()), run)


def without_ranges(sums_up_to: Sums, ranges: np.ndarray, numbering: Numbering) -> Sums:
    """Running sums that leave out the (range, 2) of samples, so that isolating one gains nothing.

    The ranges may overlap.
    """
    # An empty range at the start of each recording gives every sample one that it has passed.
    ranges = np.vstack([ranges, numbering.starts[:, None].repeat(2, axis=1)])
    starts, stops = ranges[np.lexsort(ranges.T[::-1])].T
    stops = np.maximum.accumulate(stops)
    starts[1:] = np.maximum(starts[1:], stops[:-1])
    each = numbering.apart(sums_up_to(stops) - sums_up_to(starts), starts)
    left_out = np.vstack([own.cumsum(axis=0) for own in each])

    def rest_up_to(samples: np.ndarray) -> np.ndarray:
        n_passed = stops.searchsorted(samples, "right")
        kept_until = np.minimum(samples, np.append(starts, samples.max())[n_passed])
        return sums_up_to(kept_until) - left_out[n_passed - 1]

    return rest_up_to


def dynamics_alone(sums_up_to: RunningSums, breaks: np.ndarray) -> Sums:
    """Running sums in which the segments between `breaks` differ in their dynamics alone.

    In each segment, every term is centred on its weighted mean, and each equation is scaled so that
    its noise variance is the geometric mean over the recording.
    """
    equations, numbering = sums_up_to.equations, sums_up_to.stack.numbering
    segments = numbering.segments_of(breaks)
    starts, owner = segments[:, 0], numbering.owner(segments[:, 0])
    at_starts, totals = sums_up_to(starts), sums_up_to.of_ranges(segments)
    layout = square_layout(equations.first_sum, equations.n_parameters, equations.max_terms)
    # Equations that are padding work on a spare sum, after the others.
    layout[equations.n_parameters == 0] = equations.n_sums

    each = np.arange(len(segments))
    of_level = _with_spare_sum(totals)[each[:, None, None], layout[owner, :, 0]]
    means = of_level / np.where(of_level[..., :1] > 0, of_level[..., :1], np.inf)
    means[..., 0] = 0
    n_rows = np.maximum(totals[each[:, None], equations.first_sum[owner]], 1)
    variance = least_squares(totals, owner, equations)[1]
    firsts = starts.searchsorted(numbering.starts)
    mean_log = np.add.reduceat(n_rows * np.log(variance), firsts) / np.add.reduceat(n_rows, firsts)
    precision = np.exp(mean_log[owner]) / variance

    def standardized(sums: np.ndarray, segment: np.ndarray) -> np.ndarray:
        sums, mean = _with_spare_sum(sums), means[segment]
        where = np.arange(len(sums))[:, None, None, None], layout[owner[segment]]
        products = sums[where]
        products = products - mean[..., None] * products[..., :1, :]
        products = products - products[..., :1] * mean[..., None, :]
        sums[where] = products * precision[segment][..., None, None]
        return sums[:, :-1]

    by_recording = numbering.apart(standardized(totals, each), starts)
    before = np.vstack([np.cumsum([0 * own[0], *own[:-1]], axis=0) for own in by_recording])

    def standardized_up_to(samples: np.ndarray) -> np.ndarray:
        segment = starts.searchsorted(samples, "right") - 1
        return before[segment] + standardized(sums_up_to(samples) - at_starts[segment], segment)

    return standardized_up_to


def _target_deviances(
    points: np.ndarray,
    sums: np.ndarray,
    equations: Equations,
    numbering: Numbering,
    ranges: np.ndarray,
) -> np.ndarray:
    owner = numbering.owner(ranges[:, 0])
    return range_deviances(sums, sums, points.searchsorted(ranges), owner, equations)


def _with_spare_sum(sums: np.ndarray) -> np.ndarray:
    return np.column_stack([sums, np.zeros(len(sums))])


class _KeyedRows:
    """Rows of values, each under an integer key."""

    def __init__(self, row: tuple[int, ...]) -> None:
        self._keys, self._places = np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64)
        self._rows = np.empty((0, *row))  # in the order in which they came, and room for more

    def __len__(self) -> int:
        return len(self._keys)

    def __getitem__(self, keys: np.ndarray) -> np.ndarray:
        return self._rows.take(self._places[self._keys.searchsorted(keys)], axis=0)

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: len(self)]

    def absent(self, keys: np.ndarray) -> np.ndarray:
        """The `keys` that have no row yet, sorted and without repeats."""
        is_absent = np.append(self._keys, -1)[self._keys.searchsorted(keys)] != keys
        return distinct(keys[is_absent])

    def add(self, keys: np.ndarray, rows: np.ndarray) -> None:
        """Keep `rows` under their `keys`. A key that is there already keeps its first row."""
        start, stop = len(self), len(self) + len(keys)
        if stop > len(self._rows):
            roomier = np.empty((stop + stop // 2, *self._rows.shape[1:]))
            roomier[:start] = self.rows
            self._rows = roomier
        self._rows[start:stop] = rows
        keys = np.concatenate([self._keys, keys])
        order = keys.argsort(kind="stable")
        self._keys = keys[order]
        self._places = np.append(self._places, np.arange(start, stop))[order]
