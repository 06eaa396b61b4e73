"""Dask-backed recordings that are too long to gather, and studies that have too many.

What a stage reads next depends on what it has found, so no graph made beforehand can hold the
work. Each such recording or study has one task, which runs further graphs for its passes. Those
cut spans from the chunks as they are read.
"""

import itertools
import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask.array
import numpy as np
from dask.core import flatten, get_dependencies
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef

from xbreaks._core.data.tiles import HeldTiles, StreamedTiles, Tiles, itself
from xbreaks._execution.call import Call
from xbreaks._execution.groups import readable_in_spans
from xbreaks._execution.parallel import (
    Workers,
    is_persisted,
    share_of_workers,
    single_threaded_blas,
    stoppable_map,
)
from xbreaks._execution.progress import Progress

GATHERED_VALUES = 2**23  # up to here, one reading is worth the memory that it takes
# A pass is a row of graphs, each with this many spans or chunks along time for each worker,
# whichever are longer. That bounds a graph's size and what a scheduler can load ahead, and only
# the chunks between two graphs are read twice.
_STEPS_PER_WORKER = 16
_SHARED_BYTES = 2**20  # the most that is kept of a value that all chunks are made from


def is_streamed(call: Call) -> bool:
    """Whether the call's recordings are read in spans."""
    n_values = math.prod(call.recordings.shape)
    return call.recordings.is_lazy and n_values > GATHERED_VALUES and len(_tile_edges(call)) > 2


def _tile_edges(call: Call) -> np.ndarray:
    n_samples = call.recordings.n_samples
    n_series = math.prod(call.recordings.shape) // n_samples
    return call.job.model.tile_edges(n_samples, n_series)


@dataclass(frozen=True)
class Stream:
    """Recordings that a task opens for itself, unseen by the scheduler that runs it."""

    values: dask.array.Array  # (*batch, [trial,] time, variable)
    new_progress: Callable[[], Progress]

    @classmethod
    def of(cls, call: Call) -> Stream:
        length = int(_tile_edges(call)[1]) if is_streamed(call) else call.recordings.n_samples
        values = readable_in_spans(call.recordings, length)
        # The recordings of a batch run side by side, and their bars would garble each other.
        is_alone = math.prod(call.recordings.batch.values()) == 1
        return cls(values, call.progress.maker() if is_alone else partial(Progress, False))

    def __dask_tokenize__(self) -> tuple:
        return self.values.name, self.new_progress

    @contextmanager
    def sources(self, *rows: np.ndarray) -> Iterator[np.ndarray]:
        """An object array (*batch) of the `Source`s at these positions of each batch dimension."""
        n_recordings = math.prod(self.values.shape[: len(rows)])
        sources = np.empty(tuple(map(len, rows)), dtype=object)
        share = share_of_workers(n_recordings, needs_cluster=is_persisted(self.values))
        with share as workers, self.new_progress() as progress:
            for where in np.ndindex(sources.shape):
                index = tuple(int(row[one]) for row, one in zip(rows, where, strict=True))
                sources[where] = DaskSource(self.values[index], workers, progress)
            yield sources

    @contextmanager
    def gathered(self, *rows: np.ndarray) -> Iterator[np.ndarray]:
        """The values at those positions, which are consecutive."""
        n_recordings = math.prod(self.values.shape[: len(rows)])
        part = self.values[tuple(slice(row[0], row[-1] + 1) for row in rows)]
        with share_of_workers(n_recordings, needs_cluster=is_persisted(self.values)) as workers:
            source = DaskSource(part, workers, Progress(False))
            [values] = source.map(itself, np.array([[0, part.shape[-2]]]), [None], "reading")
        yield values

    @contextmanager
    def study(self, *rows: np.ndarray, axis: int, in_spans: bool) -> Iterator[np.ndarray]:
        """An object array (*batch) for one study, whose first entry has its recordings as `Tiles`.

        Each is read when it is needed: whole, in a task of its own, or else `in_spans`.
        """
        index = [slice(None) if one == axis else int(row[0]) for one, row in enumerate(rows)]
        values, numbers = self.values[tuple(index)], range(len(rows[axis]))
        n_studies = math.prod(self.values.shape[: len(rows)]) // len(numbers)
        found = np.empty((1,) * len(rows), dtype=object)
        share = share_of_workers(n_studies, needs_cluster=is_persisted(self.values))
        with share as workers, self.new_progress() as progress:
            if in_spans:
                sources = {one: DaskSource(values[one], workers, progress) for one in numbers}
                found.fill(HeldTiles(sources, stoppable_map))
            else:
                # A source is cut along its second last axis, so the recordings go there.
                source = DaskSource(np.moveaxis(values, 0, -2), workers, progress)
                tiles: Tiles = StreamedTiles(source, np.array(numbers)[:, None] + [0, 1])
                found.fill(tiles.then(_only_recording, dict.fromkeys(numbers), "reading"))
            yield found


def _only_recording(values: np.ndarray, _: None) -> np.ndarray:
    return values[..., 0, :]


class DaskSource:
    """A dask array ([trial,] time, variable) that is never gathered."""

    def __init__(self, array: dask.array.Array, workers: Workers, progress: Progress) -> None:
        self._array, self._workers, self._progress = array, workers, progress
        self._edges = np.cumsum([0, *array.chunks[-2]])
        self.shape: tuple[int, ...] = (1, *array.shape)[-3:]

    def map(self, work: Callable[[Any, Any], Any], spans: Any, jobs: list, stage: str) -> list:
        """Call `work` with the values of each (start, stop) along time, and with its job."""
        if not jobs:
            return []
        self._progress.begin(stage, len(jobs))
        spans, found = np.minimum(spans, self._edges[-1]), []
        for numbers in self._in_graphs(spans):
            # A random name and DataNodes, so that dask neither hashes nor searches the arrays.
            name = uuid.uuid4().hex
            shared = DataNode(f"work-{name}", work)
            graph: dict[Any, Any] = {shared.key: shared}
            keys = [(f"{stage}-{name}", number) for number in numbers]
            for key, number in zip(keys, numbers, strict=True):
                grid, parts = self._parts(spans[number].tolist(), f"cut-{name}", graph)
                job = DataNode(None, jobs[number])
                graph[key] = Task(key, _work_on, shared.ref(), job, grid, *parts)
            found += self._compute(self._graph, graph, keys, self._progress.advance)
        return found

    def _in_graphs(self, spans: np.ndarray) -> Iterator[list[int]]:
        """The numbers of the spans that share a graph."""
        chunk = self._edges.searchsorted(spans[:, 0], "right")
        steps = np.cumsum(np.diff(chunk, prepend=chunk[0]) != 0)
        graph = steps // (_STEPS_PER_WORKER * self._workers.count)
        for _, numbers in itertools.groupby(range(len(spans)), graph.__getitem__):
            yield list(numbers)

    def _parts(self, span: list[int], name: str, graph: dict) -> tuple[tuple, list[TaskRef]]:
        """The grid of a span's parts, and each part. Tasks that cut one are added to `graph`."""
        (start, stop), edges, array, parts = span, self._edges, self._array, []
        along = range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop))
        grid = (*array.numblocks[:-2], len(along), array.numblocks[-1])
        for block in itertools.product(*map(range, grid[:-2]), along, range(grid[-1])):
            key: tuple = (array.name, *block)
            first, last = edges[block[-2] : block[-2] + 2].tolist()
            if first < start or stop < last:
                chunk, key = TaskRef(key), (name, start, stop, *block)
                graph[key] = Task(key, _cut, chunk, max(start - first, 0), stop - first)
            parts.append(TaskRef(key))
        return grid, parts

    def _compute(self, source: Mapping, own: dict, keys: list, advance: Callable) -> list:
        needed = _ancestors(source, (key for task in own.values() for key in task.dependencies))
        return self._workers.run(needed | own, dict.fromkeys(keys, 1), advance)

    @cached_property
    def _graph(self) -> dict[Any, Any]:
        """The tasks that make the chunks. What they all need, such as a mean, is computed once."""
        keys = list(flatten(self._array.__dask_keys__()))
        graph = dict(self._array.__dask_optimize__(self._array.dask, keys))
        if len(self._edges) == 2:
            return graph
        name = f"shared-{uuid.uuid4().hex}"
        shared = {(name, number): key for number, key in enumerate(self._shared(graph))}
        tasks = {own: Task(own, _if_small, TaskRef(key)) for own, key in shared.items()}
        found = self._compute(graph, tasks, list(tasks), lambda _: None) if tasks else []
        for key, small in zip(shared.values(), found, strict=True):
            if small:
                graph[key] = DataNode(key, *small)
        return graph

    def _shared(self, graph: Mapping) -> list:
        """The last tasks that the chunks at both ends of the recording have in common."""
        *trials, times, variables = map(range, self._array.numblocks)
        first, last = (
            _ancestors(graph, itertools.product([self._array.name], *trials, [end], variables))
            for end in (times[0], times[-1])
        )
        used = [
            {key for own in one.keys() - other.keys() for key in get_dependencies(graph, own)}
            for one, other in ((first, last), (last, first))
        ]
        return [
            key for key in used[0] & used[1] & first.keys() if not isinstance(graph[key], DataNode)
        ]


def _ancestors(graph: Mapping, keys: Iterable) -> dict[Any, Any]:
    """The part of `graph` that `keys` need. What a cluster holds already is not in it."""
    found, waiting = {}, list(keys)
    while waiting:
        key = waiting.pop()
        if key in graph and key not in found:
            found[key] = graph[key]
            waiting += get_dependencies(graph, key)
    return found


def _if_small(value: Any) -> tuple:
    return (value,) if sizeof(value) <= _SHARED_BYTES else ()


def _cut(chunk: Any, start: int, stop: int) -> np.ndarray:
    # A view would keep the whole chunk in memory.
    return np.array(chunk[..., start:stop, :])


def _work_on(work: Callable[[Any, Any], Any], job: Any, grid: tuple, *parts: Any) -> Any:
    blocks = np.fromiter(map(np.asarray, parts), object).reshape(grid)
    values = np.block(blocks.tolist()) if len(parts) > 1 else blocks.item()
    with single_threaded_blas():
        return work(values if values.ndim > 2 else values[None], job)
