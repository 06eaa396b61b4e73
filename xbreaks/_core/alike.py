"""Keeping together only the recordings that are alike.

A *stack* is some recordings that go through each step together, along the first axis of every
array. That spares most of the time that Python would take over each. They must agree in all that
sets the shape of an array, such as the number of samples, live channels, cycles and lags. A step
that finds otherwise gives up, and the stack starts again in parts. One recording is a stack of one.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .outcomes import RecordingError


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


def in_stacks[Outcome](
    work: Callable[[np.ndarray], Sequence[Outcome]], numbers: np.ndarray
) -> Iterator[tuple[int, Outcome | RecordingError]]:
    """Each recording's number, and its outcome or fault. `work` takes the numbers of a stack."""
    waiting = [numbers]
    while waiting:
        stack = waiting.pop()
        try:
            outcomes: Sequence[Outcome | RecordingError] = work(stack)
        except NotAlikeError as error:
            part = np.unique(error.values, axis=0, return_inverse=True)[1].ravel()
            waiting += [stack[part == one] for one in range(part.max(), -1, -1)]
            continue
        except RecordingError as error:
            # All have this fault, as it was raised on a `common` finding. It describes the first.
            # Its traceback would keep their values in memory until the garbage collector runs.
            outcomes = [error.with_traceback(None)] * len(stack)
        yield from zip(stack.tolist(), outcomes, strict=True)
