"""Long lazy recordings, for the functions that read their values block by block."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.reading import Inputs
from xbreaks._core.recording.tiles import itself
from xbreaks._core.settings import Source
from xbreaks._execution import streaming
from xbreaks._execution.graphs import as_chunk
from xbreaks._execution.groups import readable_in_spans
from xbreaks._execution.progress import Progress
from xbreaks._inputs.recordings import Recordings

_VALUES_AT_ONCE = 2**21


def is_long(recordings: Recordings) -> bool:
    """Whether each recording is lazy, and too large to gather."""
    return recordings.is_lazy and math.prod(recordings.shape) > streaming.GATHERED_VALUES


def in_parts(function: Callable, recordings: Recordings) -> tuple[Callable, Inputs]:
    """`function` of (trial, time, variable) values, and the inputs that stand for those."""
    length = max(_VALUES_AT_ONCE * recordings.n_samples // math.prod(recordings.shape), 1)
    stream = streaming.Stream(readable_in_spans(recordings, length), partial(Progress, False))
    numbers = np.arange(math.prod(recordings.batch.values())).reshape([*recordings.batch.values()])
    inputs: Inputs = [
        (xr.DataArray(as_chunk(stream, "stream")), ()),
        (xr.DataArray(numbers, dims=list(recordings.batch)).chunk(1), ()),
    ]
    return partial(_on_parts, function, tuple(numbers.shape), length), inputs


def _on_parts(
    function: Callable,
    batch: tuple[int, ...],
    length: int,
    stream: streaming.Stream,
    number: int,
    *arguments: Any,
    **options: Any,
) -> Any:
    place = np.unravel_index([number], batch) if batch else ()
    with stream.sources(*place) as sources:
        return function(_Parts(sources.item(), length), *arguments, **options)


class _Parts:
    """Stands for an array that is only ever sliced as ``[:, start:stop]``, and holds one part."""

    def __init__(self, source: Source, length: int) -> None:
        self._source, self._length, self.shape = source, length, source.shape
        self._start, self._values = 0, np.empty((self.shape[0], 0, self.shape[2]))

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        start, stop, _ = key[1].indices(self.shape[1])
        if start < self._start or stop > self._start + self._values.shape[1]:
            span = np.array([[start, max(stop, start + self._length)]])
            self._start, [self._values] = start, self._source.map(itself, span, [None], "reading")
        return self._values[:, start - self._start : stop - self._start]
