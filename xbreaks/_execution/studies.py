"""``share=``: searching each study as a whole, before its recordings are fitted as in any batch.

A *study* is the recordings along the shared dimension. Its search makes several passes over them,
with a task for each recording. Only if there are many small studies does one task take whole ones.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array
import numpy as np

from xbreaks._core.data.tiles import HeldTiles, Tiles
from xbreaks._core.outcomes import Record, RecordingError
from xbreaks._core.settings import Map
from xbreaks._execution.call import Call
from xbreaks._execution.graphs import Work, map_groups, run_groups
from xbreaks._execution.groups import GROUP_BYTES, Shape, group_shape
from xbreaks._execution.job import Group, Job
from xbreaks._execution.parallel import DaskMap, single_threaded_blas, stoppable_map
from xbreaks._execution.progress import Progress
from xbreaks._execution.streaming import Stream, is_streamed

_MANY = 8  # studies, which keep the workers busy between them


def search_now(call: Call, whole: Group, progress: Progress) -> np.ndarray:
    """The records (*batch) that the search leaves, for recordings in memory."""
    job = StudyJob.of(call)
    if _has_many_small(call):
        return run_groups(job, whole, _whole_studies(call), progress, "studies")
    return job(whole, DaskMap(progress))


def lazy_search(call: Call) -> dask.array.Array:
    """The same as a lazy array, whose chunks are whole along the shared dimension."""
    job = StudyJob.of(call)
    if _has_many_small(call):
        return map_groups(call, _whole_studies(call), job)
    sizes = enumerate(call.recordings.batch.values())
    one_study = tuple(size if axis == job.axis else 1 for axis, size in sizes)
    opener = partial(Stream.study, axis=job.axis, in_spans=is_streamed(call))
    return map_groups(call, one_study, job, opener)


def after_search(call: Call, group: Shape, work: Work) -> dask.array.Array:
    """`map_groups`, with the records of the search if the call has one."""
    if not call.job.has_search_of_study:
        return map_groups(call, group, work)
    # Dask would load every recording while the search runs, unless each task reads its own.
    opener = None if _has_many_small(call) or is_streamed(call) else Stream.gathered
    return map_groups(call, group, work, opener, lazy_search(call))


@dataclass(frozen=True)
class StudyJob:
    """The first two stages, or the path of penalties, for the studies along `axis`."""

    job: Job
    axis: int
    n_samples: int

    @classmethod
    def of(cls, call: Call) -> StudyJob:
        recordings = call.recordings
        return cls(call.job, list(recordings.batch).index(recordings.share), recordings.n_samples)

    def __call__(self, group: Group, run: Map = stoppable_map) -> np.ndarray:
        """The group's records, in an object array (*batch)."""
        found = np.empty([len(names) for names in group.names.values()], dtype=object)
        others = found.shape[: self.axis] + found.shape[self.axis + 1 :]
        with single_threaded_blas():
            for study in np.ndindex(others):
                numbers = range(found.shape[self.axis])
                places = [(*study[: self.axis], one, *study[self.axis :]) for one in numbers]
                values = group.values[places[0]]
                if not isinstance(values, Tiles):  # as `Stream.study` gives them
                    values = HeldTiles({one: group.values[places[one]] for one in numbers}, run)
                for number, outcome in self._outcomes(values, group, places).items():
                    where = places[number]
                    is_fault = isinstance(outcome, RecordingError)
                    found[where] = self.job.skipped(outcome, group, where) if is_fault else outcome
        return found

    def _outcomes(self, values: Tiles, group: Group, places: list[tuple]) -> dict[int, Any]:
        """Each recording's record, or its fault."""
        from xbreaks._core.sharing.study import Study  # here, since they import numba
        from xbreaks._core.sharing.subject import survey

        job, settings = self.job, self.job.settings
        outcomes: dict[int, Any] = {}
        earlier: dict[int, Record] = {number: {} for number in range(len(places))}
        if job.stage == "screen":
            for number, where in enumerate(places):
                try:
                    earlier[number] = job.resume(group.earlier_at(where), self.n_samples)
                    settings = job.settings_after(earlier[number])
                except RecordingError as error:
                    outcomes[number] = error
        wanted = {number: settings for number in earlier if number not in outcomes}
        outcomes.update(zip(wanted, values.map(survey, wanted, "candidates"), strict=True))

        faults = {number: one for number, one in outcomes.items() if isinstance(one, Exception)}
        subjects = {number: outcomes[number] for number in wanted if number not in faults}
        if not subjects or (faults and not job.flag_errors):
            return faults
        try:
            return faults | Study(values, subjects, settings).records(job.stage, earlier)
        except RecordingError as error:  # of the study as a whole
            return faults | dict.fromkeys(subjects, error)


def _has_many_small(call: Call) -> bool:
    recordings = call.recordings
    n_subjects = recordings.batch[recordings.share]
    is_small = 8 * n_subjects * math.prod(recordings.shape) <= GROUP_BYTES
    return is_small and math.prod(recordings.batch.values()) >= _MANY * n_subjects


def _whole_studies(call: Call) -> Shape:
    return group_shape(call.recordings, 0, whole=call.recordings.share)
