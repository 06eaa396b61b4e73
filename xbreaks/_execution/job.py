"""What is done to each group of recordings: arrays go to the core in stacks, for records."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xbreaks._core.model import Model, model_of
from xbreaks._core.outcomes import Record, RecordingError, Status, common, in_stacks
from xbreaks._core.settings import Map, Settings
from xbreaks._environment import warn
from xbreaks._execution.parallel import single_threaded_blas, stoppable_map
from xbreaks._inputs.earlier import unpadded

SHARED = "<shared>"  # in place of fields: the whole records that the search of a study left
_DONE = (Status.OK, Status.CAPPED, Status.NOT_CONVERGED)


@dataclass(frozen=True)
class Group:
    """Some recordings, with everything that a task needs to know of them."""

    values: Any  # (*batch, [trial,] time, variable), or an object array (*batch) of `Source`s
    names: dict[Any, Any]  # the labels along each batch dimension, for errors
    earlier: dict[str, Any]  # what the stage before found: fields (*batch, ...), padded

    def earlier_at(self, where: tuple[int, ...]) -> Record:
        """What the stage before found for one recording."""
        earlier = {name: values[where] for name, values in self.earlier.items()}
        return earlier.get(SHARED, earlier)


@dataclass(frozen=True, kw_only=True)
class Job:
    """A stage and its options. Small, since every task of a batch holds it."""

    stage: str  # "candidates", "screen", "fit", "detect", "penalty_path" or "stability"
    settings: Settings
    fields: tuple[str, ...]
    flag_errors: bool
    is_cap_ours: bool  # `max_breaks` was not asked for, but a lazy result needs it
    is_shared: bool  # the breaks are those of a study, whose search is a `StudyJob`

    @property
    def model(self) -> Model:
        return model_of(self.settings)

    @property
    def has_search_of_study(self) -> bool:
        return self.is_shared and self.stage != "fit"

    def __call__(self, group: Group, run: Map = stoppable_map) -> np.ndarray:
        """The group's records, in an object array (*batch)."""
        found = np.empty(group.values.shape[: len(group.names)], dtype=object)
        with single_threaded_blas():
            outcomes = dict(self._outcomes(group, run))
        for number, where in enumerate(np.ndindex(found.shape)):
            record = outcomes[number]
            if isinstance(record, RecordingError):
                record = self.skipped(record, group, where)
            found[where] = {name: record[name] for name in self.fields if name in record}
        return found

    def skipped(self, error: RecordingError, group: Group, where: tuple[int, ...]) -> Record:
        """The record of a recording that cannot be used, unless that is to be an error."""
        if not self.flag_errors:
            raise _named(error, group, where) from None
        return {"status": error.status}

    def _outcomes(self, group: Group, run: Map) -> Iterator[tuple[int, Record | RecordingError]]:
        """Each recording's number in the flattened group, and its record or its fault."""
        batch = group.values.shape[: len(group.names)]
        earlier = {}
        for number, where in enumerate(np.ndindex(batch)):
            try:
                earlier[number] = self._earlier_record(group, where)
            except RecordingError as error:
                yield number, error
        values = group.values.reshape(math.prod(batch), *group.values.shape[len(batch) :])

        def of_stack(numbers: np.ndarray) -> list[Record]:
            own = [earlier[number] for number in numbers.tolist()]
            return self._records(_stack_of(values, numbers), own, run)

        for numbers in _likely_stacks(values, list(earlier), self.model):
            yield from in_stacks(of_stack, numbers)

    def _earlier_record(self, group: Group, where: tuple[int, ...]) -> Record:
        if self.stage in ("screen", "fit") or self.is_shared:
            return self.resume(group.earlier_at(where), group.values[where].shape[-2])
        return {}

    def _records(self, values: Any, earlier: list[Record], run: Map) -> list[Record]:
        """Run the stage on a stack, whose recordings have these `earlier` records."""
        from xbreaks._core import pipeline  # here, since it imports numba

        if self.stage == "candidates":
            path = "path" in self.fields
            return pipeline.find_candidates(values, self.settings, run, return_path=path)
        if self.stage == "penalty_path":
            return pipeline.penalty_path(values, self.settings, run)
        if self.stage == "stability":
            return pipeline.stability(values, self.settings, run)
        if self.stage == "detect" and not self.is_shared:
            return pipeline.detect(values, self.settings, run)
        common(np.array([str(self.model.choices([record])) for record in earlier]))
        settings = self.settings_after(earlier[0])
        if self.is_shared:
            from xbreaks._core.sharing import study

            return study.fit(values, earlier, settings, run)
        stage = pipeline.screen if self.stage == "screen" else pipeline.fit
        return stage(values, earlier, settings, run)

    def resume(self, earlier: Record, n_samples: int) -> Record:
        """The record to go on from, out of the padded fields of the stage before."""
        status = Status(earlier.get("status", Status.OK))
        if status not in _DONE:
            raise RecordingError(
                f"The earlier stage left this recording with status {status.name.lower()!r}. "
                "Pass on_error='flag' to skip it again.",
                status,
            )
        if self.stage == "screen" and status == Status.CAPPED:
            status = Status.OK  # the cap was that of a screening which this one replaces
        stage = "screen" if self.stage == "screen" else "fit"
        return unpadded(earlier, stage, n_samples) | {"status": status}

    def settings_after(self, earlier: Record) -> Settings:
        """The settings, with what they leave to the data as an `earlier` stage has chosen it."""
        return replace(self.settings, **self.model.choices([earlier]))


def warn_if_not_converged(statuses: Any) -> None:
    """Warn once for all the recordings on which a solver stopped at its iteration limit."""
    if np.any(np.asarray(statuses) == Status.NOT_CONVERGED):
        warn(
            "A solver reached its iteration limit, so the result is approximate where `status` is "
            "'not_converged'. Difference any channel that trends, or use fewer lags or larger "
            "penalties in Tuning.",
            RuntimeWarning,
        )


def name_at(names: Mapping[Any, Any], where: Iterable[int]) -> str:
    """Such as "subject=s3", from the labels along each batch dimension and a place among them."""
    labels = zip(names.items(), where, strict=True)
    return ", ".join(f"{dim}={along[position]}" for (dim, along), position in labels)


def _named(error: RecordingError, group: Group, where: tuple[int, ...]) -> RecordingError:
    if not where:
        return error
    return RecordingError(f"Recording {name_at(group.names, where)}: {error}", error.status)


def _likely_stacks(values: np.ndarray, numbers: list[int], model: Model) -> list[np.ndarray]:
    """Cut the recordings `numbers` into sorted parts that are likely to stay together.

    `values` is (recording, [trial,] time, variable), or a (recording,) object array of `Source`s.
    """
    if not numbers:
        return []
    size = 1 if values.dtype == object else model.stack_size(_with_trials(values).shape[1:])
    ordered = np.array(numbers)
    if 1 < size < len(numbers):
        # Recordings part most often over their number of samples.
        n_holes = np.isnan(_with_trials(values)).all(axis=(1, 3)).sum(axis=1)
        ordered = ordered[n_holes[numbers].argsort(kind="stable")]
    return [np.sort(part) for part in np.array_split(ordered, math.ceil(len(numbers) / size))]


def _stack_of(values: np.ndarray, numbers: np.ndarray) -> Any:
    """The core's `Values` of some recordings. Consecutive ones are not copied."""
    first, last = numbers[0], numbers[-1]
    if values.dtype == object:
        return values[first]
    is_consecutive = last - first == len(numbers) - 1
    return _with_trials(values[first : last + 1] if is_consecutive else values[numbers])


def _with_trials(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 4 else values[:, None]
