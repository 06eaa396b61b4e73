"""What is done to each recording: plain arrays in, records out.

Cutting a task's group of recordings into the stacks that the core takes.

Here `values` is (recording, [trial,] time, variable), or a (recording,) object array of `Source`s.

From what the core hands back to a record, whose keys are the result's fields.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xbreaks._core.outcomes import (
    Candidates,
    Detection,
    Estimation,
    PenaltyPath,
    RecordingError,
    Screening,
    Status,
    common,
    in_stacks,
)
from xbreaks._core.settings import Map, Settings
from xbreaks._core.var.models import stack_size
from xbreaks._environment import warn
from xbreaks._execution.parallel import single_threaded_blas, stoppable_map
from xbreaks._inputs.earlier import unpadded
from xbreaks._result import Record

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

    stage: str  # "candidates", "screen", "fit", "detect" or "penalty_path"
    settings: Settings
    fields: tuple[str, ...]
    flag_errors: bool
    is_cap_ours: bool  # `max_breaks` was not asked for, but a lazy result needs it
    is_shared: bool  # the breaks are those of a study, whose search is a `StudyJob`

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
        batch, begun = group.values.shape[: len(group.names)], {}
        for number, where in enumerate(np.ndindex(batch)):
            try:
                begun[number] = self._begun(group, where)
            except RecordingError as error:
                yield number, error
        values = group.values.reshape(math.prod(batch), *group.values.shape[len(batch) :])

        def of_stack(numbers: np.ndarray) -> list[Record]:
            own = [begun[number] for number in numbers.tolist()]
            return self._records(stack_of(values, numbers), own, run)

        for numbers in likely_stacks(values, list(begun), self.settings):
            yield from in_stacks(of_stack, numbers)

    def _begun(self, group: Group, where: tuple[int, ...]) -> tuple[Record, Settings]:
        if self.stage in ("screen", "fit") or self.is_shared:
            return self.resume(group.earlier_at(where), group.values[where].shape[-2])
        return {}, self.settings

    def _records(self, values: Any, begun: list[tuple[Record, Settings]], run: Map) -> list[Record]:
        """Run the stage on a stack. Each recording has `begun` with a record and its settings."""
        from xbreaks._core import pipeline  # here, since they import numba
        from xbreaks._core.sharing import study

        # Only the lags can differ, where an earlier stage has chosen them.
        common(np.array([str(settings.lags) for _, settings in begun]))
        earlier, settings = [record for record, _ in begun], begun[0][1]
        if self.stage == "detect" and not self.is_shared:
            return list(map(of_detection, pipeline.detect(values, settings, run)))
        if self.stage == "candidates":
            path = "path" in self.fields
            candidates = pipeline.find_candidates(values, settings, run, return_path=path)
            return list(map(of_candidates, candidates))
        if self.stage == "penalty_path":
            return list(map(of_path, pipeline.penalty_path(values, settings, run)))
        if self.stage == "screen":
            given = [record["candidate_index"] for record in earlier]
            screenings = pipeline.screen(values, given, settings, run)
            return list(map(with_screening, earlier, screenings, strict=True))
        index, is_known = [record["break_index"] for record in earlier], [*map(_is_known, earlier)]
        if self.is_shared:
            intervals = _intervals_in(earlier)
            fitted = study.fit(values, index, intervals, settings, run, is_known=is_known)
        else:
            fitted = pipeline.fit(values, index, settings, run, is_known=is_known)
        return list(map(with_estimation, earlier, fitted, strict=True))

    def resume(self, earlier: Record, n_samples: int) -> tuple[Record, Settings]:
        """The earlier stage's record, and the settings to go on with."""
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
        record = unpadded(earlier, stage, n_samples) | {"status": status}
        if self.settings.lags == "auto" and "lags" in record:
            return record, replace(self.settings, lags=int(record["lags"]))
        return record, self.settings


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


def _is_known(record: Record) -> np.ndarray:
    """Only a break that a search found has a score."""
    return np.isnan(record.get("break_score", np.full(len(record["break_index"]), np.nan)))


def _intervals_in(earlier: list[Record]) -> list[np.ndarray] | None:
    """Each record's (break, 2) intervals from its study, if every break is still in its own."""

    def holds(record: Record) -> bool:
        if not {"break_lower", "break_upper"} <= record.keys():
            return False
        lower, index, upper = (record[f"break_{name}"] for name in ("lower", "index", "upper"))
        return bool(((lower >= 0) & (lower <= index) & (index <= upper)).all())

    if not common(np.array([holds(record) for record in earlier])):
        return None
    return [np.column_stack([record["break_lower"], record["break_upper"]]) for record in earlier]


def _named(error: RecordingError, group: Group, where: tuple[int, ...]) -> RecordingError:
    if not where:
        return error
    return RecordingError(f"Recording {name_at(group.names, where)}: {error}", error.status)


def likely_stacks(values: np.ndarray, numbers: list[int], settings: Settings) -> list[np.ndarray]:
    """Cut the recordings `numbers` into sorted parts that are likely to stay together."""
    if not numbers:
        return []
    size = 1 if values.dtype == object else stack_size(_with_trials(values).shape[1:], settings)
    ordered = np.array(numbers)
    if 1 < size < len(numbers):
        # Recordings part most often over their number of samples.
        n_holes = np.isnan(_with_trials(values)).all(axis=(1, 3)).sum(axis=1)
        ordered = ordered[n_holes[numbers].argsort(kind="stable")]
    return [np.sort(part) for part in np.array_split(ordered, math.ceil(len(numbers) / size))]


def stack_of(values: np.ndarray, numbers: np.ndarray) -> Any:
    """The core's `Values` of some recordings. Consecutive ones are not copied."""
    first, last = numbers[0], numbers[-1]
    if values.dtype == object:
        return values[first]
    is_consecutive = last - first == len(numbers) - 1
    return _with_trials(values[first : last + 1] if is_consecutive else values[numbers])


def _with_trials(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 4 else values[:, None]


def of_candidates(found: Candidates) -> Record:
    """The record of stage one."""
    record = {
        "status": _status(Status.OK, found.converged),
        "lags": found.lags,
        "channel_used": found.channel_used,
        "candidate_index": found.index,
        "lambda1": found.lambda1,
        "lambda2": found.lambda2,
        "cv_lambda1": found.cv.grid,
        "cv_error": found.cv.value,
    }
    return record if found.path is None else record | {"path": found.path}


def of_detection(found: Detection) -> Record:
    """The record of all three stages."""
    record = with_screening(of_candidates(found.candidates), found.screening)
    return with_estimation(record, found.estimation)


def of_path(found: PenaltyPath) -> Record:
    """The record of a path of penalties. One that ends above the default is capped."""
    steps = found.steps
    counts = np.array([len(breaks) for breaks in steps.breaks])
    index = np.full((len(counts), counts[-1]), -1)
    index[np.arange(counts[-1]) < counts[:, None]] = np.concatenate(steps.breaks)
    return {
        "status": _status(Status.OK, found.converged, capped=steps.lower[-1] > 1),
        "lags": found.lags,
        "channel_used": found.channel_used,
        "omega": found.omega,
        "step_n_breaks": counts,
        "penalty_lower": steps.lower,
        "penalty_upper": steps.upper,
        "step_break_index": index,
    }


def with_screening(record: Record, found: Screening) -> Record:
    """`record` after stage two."""
    if found.intervals is not None:
        lower, upper = found.intervals.T
        record = record | {"break_share": found.share, "break_lower": lower, "break_upper": upper}
    return record | {
        "status": _status(record["status"], found.converged, found.capped),
        "lags": found.lags,
        "channel_used": found.channel_used,
        "n_breaks": len(found.index),
        "break_index": found.index,
        "break_score": found.score,
        "break_contribution": found.contribution,
        "eta": found.eta,
        "omega": found.omega,
        "ic_n_breaks": found.ic.grid,
        "ic": found.ic.value,
    }


def with_estimation(record: Record, found: Estimation) -> Record:
    """`record` after stage three."""
    return record | {
        "status": _status(record["status"], found.converged),
        "lags": found.lags,
        "channel_used": found.channel_used,
        "n_breaks": len(found.index),
        "break_index": found.index,
        "break_lower": found.lower,
        "break_upper": found.upper,
        "break_kind": found.kind,
        "segment_start": found.segment_start,
        "segment_stop": found.segment_stop,
        "fit_start": found.fit_start,
        "fit_stop": found.fit_stop,
        "coefficients": found.coefficients,
        "low_rank_coefficients": found.low_rank,
        "intercept": found.intercept,
        "exog_coefficients": found.exog_coefficients,
        "noise_covariance": found.noise_covariance,
        "spectral_radius": found.spectral_radius,
        "residual_autocorrelation": found.residual_autocorrelation,
        "rho": found.rho,
        "radius": found.radius,
        "bic_rho": found.bic.grid,
        "bic": found.bic.value,
    }


def _status(before: Status, converged: bool, capped: bool = False) -> Status:
    # "not_converged" outranks "capped", which n_breaks == max_breaks still hints at.
    if not converged:
        return Status.NOT_CONVERGED
    return max(before, Status.CAPPED if capped else Status.OK)
