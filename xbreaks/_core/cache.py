"""Things that are worked out once: the costs of segments, and attributes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from .ranges import distinct, in_tasks
from .settings import Map, serial_map

Value = TypeVar("Value")

_FEW = 12  # ranges that are not worth two tasks, whatever their size


class once(Generic[Value]):
    """`functools.cached_property` without the lock that, in Python 3.11, all instances share."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        if instance is None:
            return self._compute  # type: ignore[return-value]
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value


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
        self._keys, self.rows = np.empty(0, dtype=np.int64), np.empty((0, *row))

    def __call__(self, ranges: np.ndarray) -> np.ndarray:
        keys = ranges[:, 0] << 32 | ranges[:, 1]
        known = np.append(self._keys, -1)[np.searchsorted(self._keys, keys)] == keys
        new = distinct(keys[~known])
        if len(new):
            self._learn(new)
        return self.rows[np.searchsorted(self._keys, keys)]

    def _learn(self, keys: np.ndarray) -> None:
        ranges = np.column_stack([keys >> 32, keys & (2**32 - 1)])
        is_large = len(keys) >= max(_FEW, len(self._keys) // 2) and self._run is not serial_map
        tasks = in_tasks(ranges, self._work_each, fewest=2 if is_large else 1)
        run = self._run if len(tasks) > 1 else serial_map
        rows = np.concatenate(run(self._evaluator(ranges), tasks, "screening"))
        keys, rows = np.concatenate([self._keys, keys]), np.concatenate([self.rows, rows])
        order = keys.argsort(kind="stable")
        self._keys, self.rows = keys[order], rows[order]
