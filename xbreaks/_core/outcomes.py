"""What the core hands back. Indices and channels are those of the input, and so are the units.

Keeping together only the recordings that are alike.

A *stack* is some recordings that go through each step together, along the first axis of every
array. That spares most of the time that Python would take over each. They must agree in all that
sets the shape of an array, such as the number of samples, live channels, cycles and lags. A step
that finds otherwise gives up, and the stack starts again in parts. One recording is a stack of one.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np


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


class Kind(IntEnum):
    """What changed most at a break. Stored results hold these numbers, so they never change."""

    DYNAMICS = 0
    LEVEL = 1
    NOISE = 2
    CORRELATION = 3


class RecordingError(ValueError):
    """A fault of one recording, which a batch can flag with `status` and go on."""

    def __init__(self, message: str, status: Status) -> None:
        super().__init__(message, status)
        self.status = status

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True)
class Curve:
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


def unstacked[Outcome](outcome: Callable[..., Outcome], **fields: Iterable) -> list[Outcome]:
    """An `outcome` for each recording, from fields that have an entry for each, or never end."""
    rows = zip(*fields.values(), strict=False)
    return [outcome(**dict(zip(fields, row, strict=True))) for row in rows]


@dataclass(frozen=True, kw_only=True)
class Candidates:
    """Stage one."""

    index: np.ndarray  # (candidate,)
    lags: int
    channel_used: np.ndarray  # (target,)
    lambda1: float
    lambda2: float
    converged: bool
    cv: Curve  # prediction error by lambda1; empty where lambda1 was given
    path: np.ndarray | None  # (time, lag, target, source), on request


@dataclass(frozen=True, kw_only=True)
class Screening:
    """Stage two."""

    index: np.ndarray  # (breakpoint,)
    score: np.ndarray  # (breakpoint,)
    contribution: np.ndarray  # (breakpoint, target); each row sums to one
    lags: int
    channel_used: np.ndarray  # (target,)
    eta: float
    omega: float
    capped: bool
    converged: bool
    ic: Curve  # least criterion by number of breaks; empty without `diagnostics`
    # Only where recordings share their breaks:
    share: np.ndarray | None = None  # (breakpoint,) this recording's part of the gain
    intervals: np.ndarray | None = None  # (breakpoint, 2) from the evidence of them all


@dataclass(frozen=True)
class Steps:
    """The segmentations that the option `penalty` can give, from no break to many."""

    breaks: list[np.ndarray]  # of each step
    lower: np.ndarray  # (step,) the penalties between which it is the best
    upper: np.ndarray  # (step,)


@dataclass(frozen=True)
class PenaltyPath:
    """Stage two at every penalty."""

    steps: Steps
    lags: int
    channel_used: np.ndarray  # (target,)
    omega: float
    converged: bool


@dataclass(frozen=True, kw_only=True)
class Estimation:
    """Stage three."""

    index: np.ndarray  # (breakpoint,)
    lower: np.ndarray  # (breakpoint,)
    upper: np.ndarray  # (breakpoint,)
    kind: np.ndarray  # (breakpoint,) of `Kind`
    segment_start: np.ndarray  # (segment,) the first is after any NaN padding
    segment_stop: np.ndarray  # (segment,) the last is before any
    fit_start: np.ndarray  # (segment,)
    fit_stop: np.ndarray  # (segment,)
    coefficients: np.ndarray  # (segment, lag, target, source)
    low_rank: np.ndarray | None  # the part of `coefficients` that has low rank, on request
    intercept: np.ndarray  # (segment, target)
    exog_coefficients: np.ndarray  # (segment, target, regressor)
    noise_covariance: np.ndarray  # (segment, target, source)
    spectral_radius: np.ndarray  # (segment,)
    residual_autocorrelation: np.ndarray  # (segment,)
    lags: int
    channel_used: np.ndarray  # (target,)
    rho: float
    radius: int
    converged: bool
    bic: Curve  # BIC by rho; empty where rho was given


@dataclass(frozen=True)
class Detection:
    """All three stages."""

    candidates: Candidates
    screening: Screening
    estimation: Estimation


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
