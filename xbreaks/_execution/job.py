"""What is done to each recording: plain arrays in, records out."""

from __future__ import annotations

import threading
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xbreaks._core.outcomes import RecordingError, Status
from xbreaks._core.settings import Map, Settings
from xbreaks._execution import records
from xbreaks._execution.blas import single_threaded_blas
from xbreaks._execution.stopping import stoppable_map
from xbreaks._inputs.earlier import unpadded
from xbreaks._result import Record
from xbreaks._warnings import warn

SHARED = "<shared>"  # in place of fields: the whole records that the search of a study left
_DONE = (Status.OK, Status.CAPPED, Status.NOT_CONVERGED)

# A small recording is mostly Python between tiny kernels. Threads that hand the GIL back and forth
# at each of those are slower together than one alone, so they take turns instead.
_SMALL = 6000  # values
_TURN = threading.RLock()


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
        is_small = found.ndim > 0 and group.values.size < _SMALL * found.size
        with (
            _TURN if is_small and group.values.dtype != object else nullcontext(),
            single_threaded_blas(),
        ):
            for where in np.ndindex(found.shape):
                try:
                    record = self._record(group.values[where], group.earlier_at(where), run)
                except RecordingError as error:
                    record = self.skipped(error, group, where)
                found[where] = {name: record[name] for name in self.fields if name in record}
        return found

    def skipped(self, error: RecordingError, group: Group, where: tuple[int, ...]) -> Record:
        """The record of a recording that cannot be used, unless that is to be an error."""
        if not self.flag_errors:
            raise _named(error, group, where) from None
        return {"status": error.status}

    def _record(self, values: np.ndarray, earlier: Record, run: Map) -> Record:
        from xbreaks._core import pipeline  # here, since they import numba
        from xbreaks._core.sharing import stages

        if self.stage == "detect" and not self.is_shared:
            found = pipeline.detect(values, self.settings, run)
            record = records.with_screening(
                records.of_candidates(found.candidates), found.screening
            )
            return records.with_estimation(record, found.estimation)
        if self.stage == "candidates":
            path = "path" in self.fields
            candidates = pipeline.find_candidates(values, self.settings, run, return_path=path)
            return records.of_candidates(candidates)
        if self.stage == "penalty_path":
            return records.of_path(pipeline.penalty_path(values, self.settings, run))
        record, settings = self.resume(earlier, values.shape[-2])
        if self.stage == "screen":
            screening = pipeline.screen(values, record["candidate_index"], settings, run)
            return records.with_screening(record, screening)
        index = record["break_index"]
        # Only a break that a search found has a score.
        is_known = np.isnan(record.get("break_score", np.full(len(index), np.nan)))
        if self.is_shared:
            intervals = _intervals_in(record)
            fitted = stages.fit(values, index, intervals, settings, run, is_known=is_known)
        else:
            fitted = pipeline.fit(values, index, settings, run, is_known=is_known)
        return records.with_estimation(record, fitted)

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


def _intervals_in(record: Record) -> np.ndarray | None:
    """The study's (break, 2) intervals, if it has any and every break is still in its own."""
    if not {"break_lower", "break_upper"} <= record.keys():
        return None
    lower, index, upper = (record[f"break_{name}"] for name in ("lower", "index", "upper"))
    holds = (lower >= 0) & (lower <= index) & (index <= upper)
    return np.column_stack([lower, upper]) if holds.all() else None


def _named(error: RecordingError, group: Group, where: tuple[int, ...]) -> RecordingError:
    if not where:
        return error
    labels = zip(group.names.items(), where, strict=True)
    name = ", ".join(f"{dim}={names[position]}" for (dim, names), position in labels)
    return RecordingError(f"Recording {name}: {error}", error.status)
