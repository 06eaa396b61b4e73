"""Detecting and writing the groups of recordings that a store still lacks.

Each group has its own chunks in the store. A chunk that was never written reads as padding, which
for `status` means "pending", and a group's `status` is written last. So a group is either done, or
will be written again whole. Chunks of mere padding are written too, so that a lost one shows.
All this relies on zarr writing a file whole or not at all.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array
import dask.local
import numpy as np
import zarr

from xbreaks._core.outcomes import Status
from xbreaks._environment import warn
from xbreaks._execution.call import Call
from xbreaks._execution.graphs import (
    as_chunk,
    axis_names,
    map_groups,
    rows_of_groups,
)
from xbreaks._execution.groups import regions
from xbreaks._execution.job import Group, Job, name_at
from xbreaks._execution.parallel import run_graph, single_threaded_blas, stop_if_abandoned
from xbreaks._execution.progress import Progress
from xbreaks._execution.streaming import is_streamed
from xbreaks._execution.studies import after_search, lazy_search
from xbreaks._inputs.time import TimeLabels
from xbreaks._result import FIELDS, TIME_FIELDS, longest, pad
from xbreaks._store.digests import DIGESTS, UNKNOWN, claim, recording_digests, stored_digests
from xbreaks._store.keys import Keys
from xbreaks._store.opening import (
    AFRESH,
    UNLISTED_ARRAYS,
    record_resumption,
    stored_statuses,
    written_arrays,
)
from xbreaks._store.safety import Lease
from xbreaks._store.template import encoded

# The position of each of some groups among all, and the recordings that it covers.
Blocks = dict[tuple[int, ...], tuple[slice, ...]]


def write_pending(store: Any, root: Any, call: Call, lease: Lease) -> None:
    """Finish `store`, whose opened zarr group is `root`, unless its input has changed."""
    statuses = stored_statuses(root)
    digests = stored_digests(store, statuses.shape)
    is_lost = _lacks_a_chunk(store, root, call, digests) & (statuses != Status.PENDING)
    statuses = np.where(is_lost, Status.PENDING, statuses)
    pending: Blocks = {}
    finished: Blocks = {}
    for block, part in _chunks_of(root["status"]).items():
        if (statuses[part] == Status.PENDING).any():
            pending[block] = part
        elif (digests[part] != UNKNOWN).all():
            finished[block] = part
    # One long recording draws its own bar, and runs its own graphs from this thread.
    is_alone = is_streamed(call) and statuses.size == 1
    with single_threaded_blas(), Progress(False) if is_alone else call.progress as progress:
        scheduler = dask.local.get_sync if is_alone else None
        compute = partial(_compute, progress=progress, scheduler=scheduler)
        if finished:
            progress.begin("checking", _count(finished))
            found = compute(map_groups(call, root["status"].chunks, recording_digests), finished)
            is_changed = np.zeros(statuses.shape, bool)
            for part, now in zip(finished.values(), found, strict=True):
                is_changed[part] = now != digests[part]
            _refuse_changed(store, is_changed, call)
        if finished and pending and call.job.is_shared:
            _check_same_breaks(store, root, call, statuses, finished, compute)
        record_resumption(store, root, call, lease)
        if is_lost.any():
            warn(f"{store} has lost files of {is_lost.sum():,} recording(s), which are done again.")
        if pending:
            rest = statuses.size - _count(finished)
            progress.begin("recordings", rest, done=rest - _count(pending), is_last=True)
            compute(_lazy_writes(store, root, call, lease), pending)


def _lacks_a_chunk(store: Any, root: Any, call: Call, digests: np.ndarray) -> np.ndarray:
    """Whether some chunk of each recording (*batch) is missing, where the store can tell."""
    written = written_arrays(store)
    if written is None:
        return np.zeros(digests.shape, bool)
    keys = Keys(store)
    is_lacking = np.array(digests == UNKNOWN)
    for name in set(written).intersection(root.array_keys()):
        present = set(keys.under(name))
        key_of = root[name].metadata.encode_chunk_key
        for block, part in _chunks_of(root[name]).items():
            if f"{name}/{key_of(block)}" in present:
                continue
            if name in call.coords or name not in {*FIELDS, *TIME_FIELDS}:
                raise ValueError(f"{store} has lost a file of its coordinate {name!r}. {AFRESH}")
            is_lacking[part[: digests.ndim]] = True
    return is_lacking


def _chunks_of(array: Any) -> Blocks:
    """The position of each chunk of a zarr array, and the part that it holds."""
    if not array.size:
        return {}
    return dict(zip(np.ndindex(array.cdata_shape), regions(array.shape, array.chunks), strict=True))


def _count(blocks: Blocks) -> int:
    """The number of recordings in `blocks`."""
    return sum(map(_size, blocks.values()))


def _size(part: tuple[slice, ...]) -> int:
    return math.prod(cut.stop - cut.start for cut in part)


def _compute(array: dask.array.Array, blocks: Blocks, progress: Progress, scheduler: Any) -> list:
    amounts = {(array.name, *block): _size(part) for block, part in blocks.items()}
    graph = array.__dask_optimize__(array.dask, list(amounts))
    return run_graph(graph, amounts, progress.advance, scheduler)


def _refuse_changed(store: Any, is_changed: np.ndarray, call: Call) -> None:
    n_changed = int(is_changed.sum())
    if not n_changed:
        return
    first = name_at(call.names, np.argwhere(is_changed)[0])
    others = f" and {n_changed - 1} more" if n_changed > 1 else ""
    which = f"recording {first}{others}" if first else "the recording"
    raise ValueError(f"{store} was made from other values of {which}. {AFRESH}")


def _check_same_breaks(
    store: Any, root: Any, call: Call, statuses: np.ndarray, finished: Blocks, compute: Any
) -> None:
    """Search each unfinished study again, since a change in a pending recording moves them all."""
    axis = list(call.recordings.batch).index(call.recordings.share)
    is_pending = statuses == Status.PENDING
    is_begun = np.broadcast_to(is_pending.any(axis=axis, keepdims=True), is_pending.shape)
    begun = {block: part for block, part in finished.items() if is_begun[part].any()}
    found = compute(lazy_search(call).rechunk(root["status"].chunks), begun) if begun else []
    for part, records in zip(begun.values(), found, strict=True):
        has_result = root["n_breaks"][part] >= 0
        for name in ("break_index", "break_share"):
            now = pad(records, name, call.sizes)[has_result]
            if not np.allclose(root[name][part][has_result], now, 0, 1e-6, equal_nan=True):
                raise ValueError(
                    f"{store} holds shared breaks that the study no longer gives, so a recording "
                    f"that is still pending has changed. {AFRESH}"
                )


def _lazy_writes(store: Any, root: Any, call: Call, lease: Lease) -> dask.array.Array:
    """An array whose blocks each detect and write one group, when computed."""
    # The groups are the store's: a resumed run may have come by others.
    group = root["status"].chunks
    batch = axis_names(len(group))
    arguments: list[Any] = [after_search(call, group, partial(_records, call.job)), batch]
    arguments += [as_chunk(call.time, "time"), (), *rows_of_groups(call, group)]
    # So are the variables and their sizes: an earlier release had fewer. A name that is new since
    # then may be one of the input's, or of an array that the user has added.
    stored = set(root.array_keys()).intersection(written_arrays(store) or UNLISTED_ARRAYS)
    stored -= {*call.coords, *call.recordings.batch}
    fields = tuple(name for name in call.job.fields if name in stored)
    sizes = {
        dim: size
        for name in fields
        for dim, size in zip(FIELDS[name].dims, root[name].shape[len(group) :], strict=True)
    }
    lease.write(partial(claim, store, root["status"], lease.name))
    writer = _Writer(store, lease, fields, tuple(stored & TIME_FIELDS.keys()), sizes)
    meta = np.empty((0,) * len(group), bool)
    # A name of its own: a cluster must not take a write of an earlier run for one of this.
    name = f"write-{lease.name}"
    return dask.array.blockwise(writer, batch, *arguments, concatenate=True, meta=meta, name=name)


def _records(job: Job, group: Group) -> np.ndarray:
    """The group's results (*batch), each with the digest of its recording."""
    digests = recording_digests(group)
    records = job(group)
    for record, digest in zip(records.flat, digests.flat, strict=True):
        record[DIGESTS] = digest
    return records


@dataclass(frozen=True)
class _Writer:
    """The task that writes one group's results."""

    store: Any
    lease: Lease
    fields: tuple[str, ...]
    time_fields: tuple[str, ...]
    sizes: dict[str, int]

    def __call__(self, records: np.ndarray, time: TimeLabels, *rows: np.ndarray) -> np.ndarray:
        """Write the `records` (*batch) at the `rows` of each batch dimension, ``status`` last."""
        self._check_room(records)
        region = tuple(slice(int(row[0]), int(row[-1]) + 1) for row in rows)
        digests = np.array([record[DIGESTS] for record in records.flat], np.uint64)
        self._put(self._own_digests(), region, digests.reshape(records.shape))
        root: Any = zarr.open_group(self.store, mode="r+")
        for name in sorted(self.fields, key=lambda name: (name == "status", name == "n_breaks")):
            values = pad(records, name, self.sizes)
            self._put(root[name], region, values)
            for time_name in self.time_fields:
                positions, offset, _ = TIME_FIELDS[time_name]
                if positions == name:
                    array = root[time_name]
                    self._put(array, region, _stored_times(array, time, values, offset))
        return np.ones(records.shape, bool)

    def _put(self, array: Any, region: tuple[slice, ...], values: np.ndarray) -> None:
        stop_if_abandoned()
        self._own_digests()
        self.lease.write(partial(_write, array, region, values))

    def _own_digests(self) -> Any:
        # A cluster's tasks outlive a call that is killed, and a URL's lock holds on one machine.
        with suppress(FileNotFoundError):
            digests = zarr.open_array(self.store, path=DIGESTS, mode="r+")
            if digests.attrs.get("run") == self.lease.name:
                return digests
        raise OSError(
            f"{self.store} was taken over by another run while this one worked, or this worker "
            "cannot see it. Run one call at a time, on a folder or URL that all workers share."
        )

    def _check_room(self, records: np.ndarray) -> None:
        for dim, size in longest(records.flat, self.fields).items():
            if size > self.sizes[dim]:
                raise ValueError(
                    f"{self.store} has room for {self.sizes[dim]} along {dim!r}, and this version "
                    f"of xbreaks needs {size}. {AFRESH}"
                )


def _stored_times(array: Any, time: TimeLabels, positions: np.ndarray, offset: int) -> np.ndarray:
    """The labels of `positions`, in the unit and with the padding of the store's `array`."""
    stored = np.full(positions.shape, array.fill_value, array.dtype)
    is_real = positions >= 0
    if is_real.any():
        wanted = time.only(positions[is_real] + offset)
        stored[is_real] = encoded(wanted, array.attrs.get("units")).values
    return stored


def _write(array: Any, region: tuple[slice, ...], values: np.ndarray) -> None:
    if values.size:
        # zarr would otherwise delete a chunk of padding, by a name that it takes for a pattern.
        config: Any = {"write_empty_chunks": True}
        writer: Any = zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config))
        writer[(*region, ...)] = values
