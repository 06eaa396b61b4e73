"""How many recordings share a task, and how a stored study is cut into those groups."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from functools import partial

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import Task

from xbreaks._execution.parallel import active_client, is_persisted
from xbreaks._inputs.recordings import Recordings

Shape = tuple[int, ...]

# A group is long enough to pay for its tasks, and short enough to lose little when interrupted.
SHORTEST_SECONDS, LONGEST_SECONDS = 0.25, 5.0
ENOUGH_GROUPS = 32  # to keep a laptop's workers evenly busy
GROUP_BYTES = 16e6  # for the input, and again for the padded output
PASS_BYTES = 128e6  # what is gathered at a time from chunks that span many recordings


def group_shape(recordings: Recordings, output_bytes: int, whole: str | None = None) -> Shape:
    """The extent of a group along each batch dimension, which is all of the one called `whole`.

    `output_bytes` is one recording's.
    """
    shape = tuple(recordings.batch.values())
    seconds = rough_seconds(recordings.n_trials * recordings.n_samples, recordings.n_channels)
    even_share = math.prod(shape) / ENOUGH_GROUPS
    size = min(
        max(even_share, SHORTEST_SECONDS / seconds),
        LONGEST_SECONDS / seconds,
        GROUP_BYTES / max(8 * math.prod(recordings.shape), output_bytes),
    )
    # Fill a stored chunk before reaching into the next, so that few are read for one group.
    least = tuple(size if dim == whole else 1 for dim, size in recordings.batch.items())
    within_chunk = _grow(
        least, tuple(map(max, least, _stored_chunk(recordings), strict=True)), size
    )
    return _grow(within_chunk, shape, size)


def regions(shape: Shape, group: Shape) -> Iterator[tuple[slice, ...]]:
    """The slices of each group, in the order of ``np.ndindex`` over the groups."""
    return itertools.product(*map(_slices, shape, group, strict=True))


def regrouped(recordings: Recordings, group: Shape) -> dask.array.Array:
    """The values (*batch, [trial,] time, variable), with a group of whole recordings per chunk."""
    extents = dict(zip(recordings.batch, group, strict=True))
    values = recordings.map(partial(_regroup, extents=extents)).values()
    return values.rechunk((*group, *recordings.shape), method="tasks")


def readable_in_spans(recordings: Recordings, length: int) -> dask.array.Array:
    """The values, in chunks that hold little besides any `length` samples of one recording."""
    extents = dict.fromkeys(recordings.batch, 1) | {recordings.dim: length}
    return recordings.map(partial(_in_small_chunks, extents=extents)).values()


def rough_seconds(n_samples: int, n_channels: int) -> float:
    """The time for one recording. Grouping needs it only to within a factor of a few."""
    return 5e-4 + 5e-4 * n_channels + 5e-6 * n_channels**2 + 1e-7 * n_samples * n_channels


def _stored_chunk(recordings: Recordings) -> Shape:
    chunks = next((one.chunksizes for one in recordings.series.values() if one.chunks), {})
    return tuple(max(chunks.get(dim, (size,))) for dim, size in recordings.batch.items())


def _grow(start: Shape, bounds: Sequence[int], size: float) -> Shape:
    """Multiples of `start`, last axis first, that stay within `bounds` and hold at most `size`."""
    grown = list(start)
    for axis in reversed(range(len(grown))):
        available = math.ceil(bounds[axis] / grown[axis])
        most = min(available, max(1, int(size / math.prod(grown))))
        # As many parts as `most` would make, but of even size.
        factor = math.ceil(available / math.ceil(available / most))
        grown[axis] = min(bounds[axis], grown[axis] * factor)
    return tuple(grown)


def _slices(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _regroup(variable: xr.Variable, extents: dict[Hashable, int]) -> xr.Variable:
    chunks = {dim: extents.get(dim, size) for dim, size in variable.sizes.items()}
    return _in_small_chunks(variable, extents).chunk(chunks)


def _in_small_chunks(variable: xr.Variable, extents: dict[Hashable, int]) -> xr.Variable:
    """`variable` as a dask array, of which a part of these `extents` takes bounded memory."""
    group = tuple(extents.get(dim, size) for dim, size in variable.sizes.items())
    if variable.chunks is None:
        return variable.chunk(dict(zip(variable.dims, group, strict=True)))
    array = variable.data
    if _needs_passes(array, group):
        array = _in_passes(array, _grow(group, array.shape, PASS_BYTES / array.itemsize))
    return xr.Variable(variable.dims, array)


def _needs_passes(array: dask.array.Array, group: Shape) -> bool:
    """Whether the chunks that one group is read from hold too much of the study between them."""
    held = math.prod(map(max, array.chunksize, group, strict=True))
    if held <= 4 * max(PASS_BYTES / array.itemsize, math.prod(group)):
        return False
    if active_client() is None:
        return True
    # A cluster shuffles through its workers' disks, as long as each chunk fits in a worker.
    is_oversized = array.itemsize * math.prod(array.chunksize) > 4 * PASS_BYTES
    return is_oversized and not is_persisted(array)


def _in_passes(array: dask.array.Array, extent: Shape) -> dask.array.Array:
    """`array` in chunks of size `extent`, each of which reads its part of the source afresh.

    A plain rechunk reads each source chunk once, and so keeps all of it until its last recording
    is done. Passes read more often, and keep only what is about to be used.
    """
    chunks = dask.array.core.normalize_chunks(extent, array.shape)
    name = f"pass-{tokenize(array.name, extent)}"
    blocks = zip(np.ndindex(*map(len, chunks)), regions(array.shape, extent), strict=True)
    tasks = [Task((name, *block), partial(_read, array, part)) for block, part in blocks]
    return dask.array.Array({task.key: task for task in tasks}, name, chunks, dtype=array.dtype)


def _read(array: dask.array.Array, part: tuple[slice, ...]) -> np.ndarray:
    return array[part].compute(scheduler="synchronous", callbacks=())
