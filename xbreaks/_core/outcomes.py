"""What the core hands back for each recording of a stack: its record, or its fault.

A *stack* is some recordings that go through each step together, along the first axis of every
array. That spares most of the time that Python would take over each. They must agree in all that
sets the shape of an array, such as the number of samples, live channels, cycles and lags. A step
that finds otherwise gives up, and the stack starts again in parts. One recording is a stack of one.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# One recording's result without padding, under the names of `_result.FIELDS`. Its positions,
# channels and units are those of the input.
Record = dict[str, Any]
Fields = dict[str, Iterable]  # the same for a stack: each has an entry for each recording


class Status(IntEnum):
    """How a recording fared. Stored results hold these numbers, so they never change."""

    OK = 0
    CAPPED = 1
    NOT_CONVERGED = 2
    TOO_FEW_SAMPLES = 3
    NO_USABLE_CHANNEL = 4
    INFINITE_VALUES = 5
    BREAKS_DO_NOT_FIT = 6
    PENDING = 7
    COLLINEAR_TERMS = 8


class Kind(IntEnum):
    """What changed most at a break. Stored results hold these numbers, so they never change."""

    DYNAMICS = 0
    LEVEL = 1
    NOISE = 2
    CORRELATION = 3
    TREND = 4
    SEASON = 5
    DRIVERS = 6


def statuses(*, converged: ArrayLike, capped: ArrayLike = False) -> np.ndarray:
    """Each recording's. "not_converged" outranks "capped", which the count of breaks hints at."""
    return np.where(converged, np.where(capped, Status.CAPPED, Status.OK), Status.NOT_CONVERGED)


def updated(records: Sequence[Record], fields: Fields) -> list[Record]:
    """Each record with its entries of `fields`, and the worse of its two statuses."""
    found = []
    for record, *entries in zip(records, *fields.values(), strict=False):  # some never end
        new = dict(zip(fields, entries, strict=True))
        status = max(record.get("status", Status.OK), new.get("status", Status.OK))
        found.append(record | new | {"status": status})
    return found


class Curve(NamedTuple):
    """A criterion along the grid that it was evaluated on."""

    grid: np.ndarray
    value: np.ndarray

    @classmethod
    def empty(cls) -> Curve:
        return cls(np.empty(0), np.empty(0))

    @classmethod
    def of_rows(cls, grids: np.ndarray, values: np.ndarray) -> list[Curve]:
        """Each recording's curve, from (recording, step) arrays. Infinite values were not tried."""
        rows = zip(grids, values, np.isfinite(values), strict=True)
        return [cls(grid[is_tried], value[is_tried]) for grid, value, is_tried in rows]


def best_on_grid(grids: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The first point of each recording's grid at which its criterion is least, up to rounding."""
    least = values.min(axis=1, keepdims=True)
    step = (values <= least + 1e-9 * np.abs(least)).argmax(axis=1)
    return grids[np.arange(len(grids)), step]


class RecordingError(ValueError):
    """A fault of one recording, which a batch can flag with `status` and go on."""

    def __init__(self, message: str, status: Status) -> None:
        super().__init__(message, status)
        self.status = status

    def __str__(self) -> str:
        return str(self.args[0])


class NotAlikeError(Exception):
    """The recordings of a stack differ in these (recording, ...) values."""

    def __init__(self, values: np.ndarray) -> None:
        super().__init__(values)
        self.values = values


def common(values: np.ndarray) -> Any:
    """The entry of (recording, ...) `values` that all the recordings must share."""
    if len(values) > 1 and (values != values[0]).any():
        raise NotAlikeError(values)
    return values[0]


def in_stacks(
    work: Callable[[np.ndarray], Sequence[Record]], numbers: np.ndarray
) -> Iterator[tuple[int, Record | RecordingError]]:
    """Each recording's number, and its record or fault. `work` takes the numbers of a stack."""
    waiting = [numbers]
    while waiting:
        stack = waiting.pop()
        try:
            outcomes: Sequence[Record | RecordingError] = work(stack)
        except NotAlikeError as error:
            part = np.unique(error.values, axis=0, return_inverse=True)[1].ravel()
            waiting += [stack[part == one] for one in range(part.max(), -1, -1)]
            continue
        except RecordingError as error:
            # All have this fault, as it was raised on a `common` finding. It describes the first.
            # Its traceback would keep their values in memory until the garbage collector runs.
            outcomes = [error.with_traceback(None)] * len(stack)
        yield from zip(stack.tolist(), outcomes, strict=True)
