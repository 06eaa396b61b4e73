"""The costs of segments, which are worked out once."""

from collections.abc import Callable

import numpy as np

from .arrays import distinct
from .ranges import in_tasks
from .settings import Map, serial_map

_FEW = 12  # ranges that are not worth two tasks, whatever their size


class Table:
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

    def has(self, keys: np.ndarray) -> np.ndarray:
        return np.append(self._keys, -1)[self._keys.searchsorted(keys)] == keys

    def lacking(self, keys: np.ndarray) -> np.ndarray:
        """The `keys` that have no row yet, sorted and without repeats."""
        return distinct(keys[~self.has(keys)])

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
        self.known = Table(row)

    def __call__(self, ranges: np.ndarray) -> np.ndarray:
        keys = ranges[:, 0] << 32 | ranges[:, 1]
        new = self.known.lacking(keys)
        if len(new):
            self._learn(new)
        return self.known[keys]

    def _learn(self, keys: np.ndarray) -> None:
        ranges = np.column_stack([keys >> 32, keys & (2**32 - 1)])
        is_large = len(keys) >= max(_FEW, len(self.known) // 2) and self._run is not serial_map
        tasks = in_tasks(ranges, self._work_each, fewest=2 if is_large else 1)
        run = self._run if len(tasks) > 1 else serial_map
        self.known.add(keys, np.concatenate(run(self._evaluator(ranges), tasks, "screening")))
