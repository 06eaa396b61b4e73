"""The stages for recordings that share their breaks. Indices are positions, as in `pipeline.py`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..outcomes import Estimation, PenaltyPath, Screening
from ..pipeline import Each, Problem, stage_three
from ..ranges import distinct_breaks
from ..recording.stack import Values
from ..screening.path import steps_of
from ..screening.room import require_room, with_room
from ..screening.selection import Criterion, select_breaks
from ..settings import Map, Settings
from .study import Study

_BY_SEGMENT = (
    *("segment_start", "segment_stop", "fit_start", "fit_stop", "coefficients", "low_rank"),
    *("intercept", "exog_coefficients", "noise_covariance", "spectral_radius"),
    "residual_autocorrelation",
)


def find_candidates(study: Study) -> np.ndarray:
    """Stage one."""
    room = (study.min_size, study.settings.n_breaks or 0)
    require_room(study.n_samples, *room)
    return study.timeline.position(with_room(study.proposed, study.numbering, *room))


def screen(study: Study, candidates: np.ndarray) -> dict[int, Screening]:
    """Stage two, as each recording reports it."""
    criterion = _criterion(study, candidates)
    chosen = select_breaks(criterion, study.settings, study.min_size)
    intervals = study.timeline.interval_positions(study.intervals(chosen.breaks))
    parts = np.split(chosen.contribution, len(study.subjects), axis=1)
    found = {}
    for (number, subject), part in zip(study.subjects.items(), parts, strict=True):
        # A recording that gains nothing has no channel to credit.
        part = np.where(part > 1e-200, part, 0)
        share = part.sum(axis=1)
        found[number] = Screening(
            index=study.timeline.position(chosen.breaks),
            score=chosen.score,
            contribution=part / np.where(share > 0, share, np.nan)[:, None],
            lags=study.lags,
            channel_used=subject.channel_used,
            eta=subject.model.eta,
            omega=criterion.omega.item(),
            capped=chosen.capped.item(),
            converged=True,
            ic=chosen.ic[0],
            share=share,
            intervals=intervals,
        )
    return found


def penalty_path(study: Study, candidates: np.ndarray) -> dict[int, PenaltyPath]:
    """Stage two at every penalty, as each recording reports it."""
    criterion = _criterion(study, candidates)
    [steps] = steps_of(criterion, study.settings.max_breaks, study.timeline)
    return {
        number: PenaltyPath(
            steps, study.lags, subject.channel_used, criterion.omega.item(), converged=True
        )
        for number, subject in study.subjects.items()
    }


def fit(
    values: Values,
    index: Each,
    intervals: Each | None,
    settings: Settings,
    run: Map,
    *,
    is_known: Each,
) -> list[Estimation]:
    """Stage three for a stack, with the study's (break, 2) `intervals` if they are known.

    A segment in which a recording has no sample is padding, so that it keeps all the breaks.
    """
    problem = Problem(values, settings, run)
    numbering, breaks = problem.stack.numbering, problem.stack.timeline.samples_of(index)
    is_own = numbering.apart(distinct_breaks(breaks, numbering), breaks)
    segments = numbering.segments_of(breaks)
    has_samples = numbering.apart(segments[:, 0] < segments[:, 1], segments[:, 0])

    def own(each: Each) -> Each:
        return [values[is_kept] for values, is_kept in zip(each, is_own, strict=True)]

    own_intervals = None if intervals is None else own(intervals)
    found = stage_three(problem, own(index), own_intervals, is_known=own(is_known))
    given = [None] * len(index) if intervals is None else intervals
    padded = partial(_with_all_breaks, n_positions=problem.stack.n_positions)
    return list(map(padded, found, index, given, is_own, has_samples, strict=True))


def _with_all_breaks(
    found: Estimation,
    index: np.ndarray,
    intervals: np.ndarray | None,
    is_own: np.ndarray,
    has_samples: np.ndarray,
    n_positions: int,
) -> Estimation:
    found = replace(
        found, **{name: _spread(getattr(found, name), has_samples) for name in _BY_SEGMENT}
    )
    if intervals is None:
        intervals = np.column_stack([index, index])
        intervals[is_own] = np.column_stack([found.lower, found.upper])
    return replace(
        found,
        index=index,
        lower=intervals[:, 0],
        upper=intervals[:, 1],
        kind=_spread(found.kind, is_own),
        segment_stop=np.minimum(found.segment_stop, [*index, n_positions]),
    )


def _criterion(study: Study, candidates: np.ndarray) -> Criterion:
    require_room(study.n_samples, study.min_size, study.settings.n_breaks or 0)
    return study.criterion(np.unique(study.timeline.sample_at(candidates)))


def _spread(values: np.ndarray | None, is_there: np.ndarray) -> Any:
    """`values` where `is_there`, and padding between."""
    if values is None:
        return None
    padding = np.nan if values.dtype.kind == "f" else -1
    spread = np.full((len(is_there), *values.shape[1:]), padding, values.dtype)
    spread[is_there] = values
    return spread
