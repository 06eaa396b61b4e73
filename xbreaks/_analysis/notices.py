"""Warnings from the functions of single recordings, each with the segments that it is about."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.reading import labels_along
from xbreaks._execution.job import name_at
from xbreaks._warnings import warn

_MOST_NAMED = 12


def recording_numbers(result: xr.Dataset) -> xr.DataArray:
    """Each recording's place in the batch."""
    status = result["status"]
    return xr.DataArray(np.arange(status.size).reshape(status.shape), dims=status.dims)


def warn_at_once(message: str, segment: int) -> None:
    """For lazy work. The recording goes unnamed, so that Python shows a repeated warning once."""
    warn(message.format(segments=f"segment {segment}"))


class Notices:
    """Gathers the messages of work in memory, to issue each once for all that it applies to."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result
        self._places: dict[str, list[tuple[int, int]]] = {}

    def collecting(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, with a last argument from `recording_numbers` in place of `notify`."""

        def collect(*arguments: Any) -> Any:
            def notify(message: str, segment: int) -> None:
                self._places.setdefault(message, []).append((int(arguments[-1]), segment))

            return function(*arguments[:-1], notify=notify)

        return collect

    def issue(self) -> None:
        for message, places in self._places.items():
            warn(message.format(segments=self._named(places)))

    def _named(self, places: list[tuple[int, int]]) -> str:
        """Words for these (recording, segment) `places`."""
        recordings, segments = (sorted(set(numbers)) for numbers in zip(*places, strict=True))
        text, status = _listed(segments), self._result["status"]
        if status.size == 1:
            return text
        where = np.unravel_index(recordings[0], status.shape)
        first = name_at({dim: labels_along(self._result, dim) for dim in status.dims}, where)
        if len(recordings) == 1:
            return f"{text} of {first}"
        count = f"{len(recordings):,} of the {status.size:,} recordings"
        return f"{text}, in {count} (the first is {first})"


def _listed(segments: list[int]) -> str:
    *others, last = map(str, segments[:_MOST_NAMED])
    if len(segments) > _MOST_NAMED:
        others, last = [*others, last], f"{len(segments) - _MOST_NAMED:,} more"
    return f"segments {', '.join(others)} and {last}" if others else f"segment {last}"
