"""Dask-backed recordings that are too long to gather, and studies that have too many.

What a stage reads next depends on what it has found, so no graph made beforehand can hold the
work. Each such recording or study has one task, which runs further graphs for its passes.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import dask.array
import numpy as np

from xbreaks._core import limits
from xbreaks._core.recording.tiles import HeldTiles, StreamedTiles, Tiles, itself
from xbreaks._execution.call import Call
from xbreaks._execution.groups import readable_in_spans
from xbreaks._execution.parallel import is_persisted, share_of_workers
from xbreaks._execution.progress import Progress
from xbreaks._execution.source import DaskSource
from xbreaks._execution.stopping import stoppable_map

GATHERED_VALUES = 2**23  # up to here, one reading is worth the memory that it takes


def is_streamed(call: Call) -> bool:
    """Whether the call's recordings are read in spans."""
    n_values = math.prod(call.recordings.shape)
    return call.recordings.is_lazy and n_values > GATHERED_VALUES and len(_tile_edges(call)) > 2


def _tile_edges(call: Call) -> np.ndarray:
    n_samples = call.recordings.n_samples
    n_series = math.prod(call.recordings.shape) // n_samples
    return limits.tile_edges(n_samples, n_series, call.job.settings)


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
