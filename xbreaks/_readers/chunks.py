"""Recordings that stay on disk until they are needed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xbreaks._memory import require_memory

_VALUES_IN_A_CHUNK = 2**22  # 32 MB


def chunk_length(chunks: int | str, n_channels: int, stored: int = 1) -> int:
    """The samples in a chunk. "auto" takes whole blocks of `stored` samples, if one fits."""
    if not isinstance(chunks, str):
        return int(chunks)
    length = max(1, _VALUES_IN_A_CHUNK // n_channels)
    return length // stored * stored or length


def require_room(n_bytes: int) -> None:
    require_memory(n_bytes, "Reading the whole recording", "chunks='auto' leaves it on disk.")


def read_in_chunks(
    read: Callable[[int, int], np.ndarray], shape: tuple[int, int], chunks: int | str | None
) -> Any:
    """What ``read(start, stop)`` gives, (time, channel): at once, or as a dask array."""
    n_samples, n_channels = shape
    if chunks is None:
        require_room(8 * n_samples * n_channels)
        return read(0, n_samples)
    import dask
    import dask.array

    length, task = chunk_length(chunks, n_channels), dask.delayed(read)
    spans = [(start, min(start + length, n_samples)) for start in range(0, n_samples, length)]
    return dask.array.concatenate(
        [dask.array.from_delayed(task(a, b), (b - a, n_channels), float) for a, b in spans]
    )
