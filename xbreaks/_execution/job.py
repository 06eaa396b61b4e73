"""What is done to each recording: plain arrays in, records out."""

from __future__ import annotations

import threading
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xbreaks._core.outcomes import (
    Candidates,
    Estimation,
    PenaltyPath,
    RecordingError,
    Screening,
    Status,
)
from xbreaks._core.settings import Map, Settings
from xbreaks._execution.blas import single_threaded_blas
from xbreaks._execution.stopping import stoppable_map
from xbreaks._inputs.earlier import unpadded
from xbreaks._result import Record
from xbreaks._warnings import warn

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


@dataclass(frozen=True, kw_only=True)
class Job:
    """A stage and its options. Small, since every task of a batch holds it."""

    stage: str  # "candidates", "screen", "fit", "detect" or "penalty_path"
    settings: Settings
    fields: tuple[str, ...]
    flag_errors: bool
    is_cap_ours: bool  # `max_breaks` was not asked for, but a lazy result needs it

    def __call__(self, group: Group, run: Map = stoppable_map) -> np.ndarray:
        """The group's records, in an object array (*batch)."""
        records = np.empty(group.values.shape[: len(group.names)], dtype=object)
        is_small = records.ndim > 0 and group.values.size < _SMALL * records.size
        with (
            _TURN if is_small and group.values.dtype != object else nullcontext(),
            single_threaded_blas(),
        ):
            for where in np.ndindex(records.shape):
                earlier = {name: values[where] for name, values in group.earlier.items()}
                try:
                    record = self._record(group.values[where], earlier, run)
                except RecordingError as error:
                    if not self.flag_errors:
                        raise _named(error, group, where) from None
                    record = {"status": error.status}
                records[where] = {name: record[name] for name in self.fields if name in record}
        return records

    def _record(self, values: np.ndarray, earlier: Record, run: Map) -> Record:
        from xbreaks._core import pipeline  # here, since it imports numba

        if self.stage == "detect":
            found = pipeline.detect(values, self.settings, run)
            record = _with_screening(_of_candidates(found.candidates), found.screening)
            return _with_estimation(record, found.estimation)
        if self.stage == "candidates":
            path = "path" in self.fields
            candidates = pipeline.find_candidates(values, self.settings, run, return_path=path)
            return _of_candidates(candidates)
        if self.stage == "penalty_path":
            return _of_path(pipeline.penalty_path(values, self.settings, run))
        record, settings = self._resume(earlier, values.shape[-2])
        if self.stage == "screen":
            screening = pipeline.screen(values, record["candidate_index"], settings, run)
            return _with_screening(record, screening)
        return _with_estimation(record, pipeline.fit(values, record["break_index"], settings, run))

    def _resume(self, earlier: Record, n_samples: int) -> tuple[Record, Settings]:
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
        record = unpadded(earlier, self.stage, n_samples) | {"status": status}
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


def _named(error: RecordingError, group: Group, where: tuple[int, ...]) -> RecordingError:
    if not where:
        return error
    labels = zip(group.names.items(), where, strict=True)
    name = ", ".join(f"{dim}={names[position]}" for (dim, names), position in labels)
    return RecordingError(f"Recording {name}: {error}", error.status)


def _status(before: Status, converged: bool, capped: bool = False) -> Status:
    # "not_converged" outranks "capped", which n_breaks == max_breaks still hints at.
    if not converged:
        return Status.NOT_CONVERGED
    return max(before, Status.CAPPED if capped else Status.OK)


def _of_candidates(found: Candidates) -> Record:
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


def _of_path(found: PenaltyPath) -> Record:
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


def _with_screening(record: Record, found: Screening) -> Record:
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


def _with_estimation(record: Record, found: Estimation) -> Record:
    return record | {
        "status": _status(record["status"], found.converged),
        "lags": found.lags,
        "channel_used": found.channel_used,
        "n_breaks": len(found.index),
        "break_index": found.index,
        "break_lower": found.lower,
        "break_upper": found.upper,
        "break_kind": found.kind,
        "segment_start": np.append(found.start, found.index),
        "segment_stop": np.append(found.index, found.stop),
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
