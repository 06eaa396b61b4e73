"""The core's entry points: each stage alone, and all three in a row.

`values` is (time, variable) or (trial, time, variable), as an array or a `Source`, with NaN for
missing samples. It is never written to. Indices that come in and go out are positions in it. A
fault of the recording raises `RecordingError`.
"""

from __future__ import annotations

import numpy as np

from .adaptive import AdaptiveMethod
from .cache import once
from .candidates.fused import fit_fused_lasso
from .candidates.proposals import propose
from .estimation.models import complete_models, trimmed
from .estimation.order import best_order, longest_order
from .estimation.segment_models import segment_slopes
from .limits import fewest_samples, shortest_segment
from .outcomes import (
    Candidates,
    Detection,
    Estimation,
    PenaltyPath,
    RecordingError,
    Screening,
    Status,
)
from .paper.method import PaperMethod
from .ranges import segments_of
from .recording.moments import segment_moments
from .recording.recording import Recording, open_recording
from .screening.path import steps_of
from .screening.room import require_room, with_room
from .screening.selection import Criterion, select_breaks
from .search_model.model import choose_model, weighted_sums
from .search_model.signals import choose_basis, excerpt_signals, signal_tiles
from .settings import Map, Settings, Source, serial_map

Values = np.ndarray | Source

# The least share of a segment that trimming leaves. A wide interval means a weak break, and there
# the samples from its other side do little harm.
_KEPT, _KEPT_UNDER_RADIUS = 0.75, 1 / 3


def detect(values: Values, settings: Settings, run: Map = serial_map) -> Detection:
    """Run the three stages, sharing the work that they have in common."""
    problem = Problem(values, settings, run)
    candidates = _stage_one(problem, return_path=False)
    screening = _stage_two(problem, candidates.index)
    return Detection(candidates, screening, stage_three(problem, screening.index))


def find_candidates(
    values: Values, settings: Settings, run: Map = serial_map, *, return_path: bool = False
) -> Candidates:
    """Stage one: more breaks than there are, with the true ones among them."""
    return _stage_one(Problem(values, settings, run), return_path=return_path)


def screen(
    values: Values, candidates: np.ndarray, settings: Settings, run: Map = serial_map
) -> Screening:
    """Stage two: the sorted `candidates` that are worth their penalty."""
    return _stage_two(Problem(values, settings, run), candidates)


def fit(
    values: Values,
    breaks: np.ndarray,
    settings: Settings,
    run: Map = serial_map,
    *,
    is_known: np.ndarray | bool = False,
) -> Estimation:
    """Stage three: the model of each segment between the sorted `breaks`.

    A break `is_known` if the user gave it, and no search found it.
    """
    return stage_three(Problem(values, settings, run), breaks, is_known=is_known)


def penalty_path(values: Values, settings: Settings, run: Map = serial_map) -> PenaltyPath:
    """Stage one, and then stage two at every penalty."""
    problem = Problem(values, settings, run)
    candidates = _stage_one(problem, return_path=False)
    criterion = _criterion(problem, candidates.index)
    return PenaltyPath(
        steps=steps_of(criterion, settings.max_breaks, problem.recording.timeline),
        lags=problem.lags,
        channel_used=candidates.channel_used,
        omega=criterion.omega,
        converged=candidates.converged and criterion.converged(),
    )


def _prepare_search(recording: Recording, settings: Settings, run: Map) -> AdaptiveMethod:
    """Before the stages, the default chooses a model, merges blocks by it, and sets a penalty."""
    basis = choose_basis(recording)
    tiles = signal_tiles(recording, basis)
    model = choose_model(excerpt_signals(recording, tiles), basis, settings)
    sums = weighted_sums(recording, tiles, model)
    proposals = propose(sums)
    penalty = model.penalty(proposals.gains, recording)
    return AdaptiveMethod(settings, run, model, sums, proposals, penalty)


def _stage_one(problem: Problem, *, return_path: bool) -> Candidates:
    """Propose breaks: where the fused lasso moves, and where merging blocks loses most."""
    recording, method, timeline = problem.recording, problem.method, problem.recording.timeline
    room = (recording.n_samples, problem.min_size, problem.settings.n_breaks or 0)
    require_room(*room)
    fused = fit_fused_lasso(
        method.series, problem.lags, method.noise_variance, problem.settings, problem.run,
        keep_path=return_path,
    )  # fmt: skip
    found = method.candidates(fused.moves, timeline.sample_at(fused.starts))
    return Candidates(
        index=timeline.position(with_room(found, *room)),
        lags=problem.lags,
        channel_used=recording.scaling.channel_used,
        lambda1=fused.lambda1,
        lambda2=problem.settings.tuning.lambda2 or 0.0,
        converged=fused.converged,
        cv=fused.cv,
        path=fused.path_at(recording.n_positions) if return_path else None,
    )


def _stage_two(problem: Problem, candidates: np.ndarray) -> Screening:
    """Keep the candidates with the least total of segment costs and penalties.

    The default first adds the exact sample of each promising candidate, and at the end moves each
    break to its best sample between its neighbours. `adaptive.py` has both steps.
    """
    scaling, timeline = problem.recording.scaling, problem.recording.timeline
    criterion = _criterion(problem, candidates)
    chosen = select_breaks(criterion, problem.settings, problem.min_size)
    return Screening(
        index=timeline.position(chosen.breaks),
        score=chosen.score,
        contribution=scaling.spread_channels(chosen.contribution, 1),
        lags=problem.lags,
        channel_used=scaling.channel_used,
        eta=criterion.eta,
        omega=criterion.omega,
        capped=chosen.capped,
        converged=criterion.converged(),
        ic=chosen.ic,
    )


def _criterion(problem: Problem, candidates: np.ndarray) -> Criterion:
    recording, min_size = problem.recording, problem.min_size
    require_room(recording.n_samples, min_size, problem.settings.n_breaks or 0)
    return problem.method.criterion(np.unique(recording.timeline.sample_at(candidates)), min_size)


def stage_three(
    problem: Problem,
    index: np.ndarray,
    intervals: np.ndarray | None = None,
    *,
    is_known: np.ndarray | bool = False,
) -> Estimation:
    """Trim the uncertain samples around each break, and fit a sparse model to what is left.

    Those are the samples in the break's interval, which is found here unless it is given. For the
    default method, no sample is uncertain at a break that `is_known`.
    """
    recording, settings, lags = problem.recording, problem.settings, problem.lags
    scaling, position = recording.scaling, recording.timeline.position
    breaks = recording.timeline.sample_at(index)
    segments = segments_of(breaks, recording.n_samples)
    _require_samples_between(index, segments)

    if intervals is not None:
        bounds = recording.timeline.sample_at(intervals)
    elif len(breaks):
        bounds = problem.method.intervals(breaks)
    else:
        bounds = np.empty((0, 2), dtype=np.int64)
    uncertain, kept = np.abs(bounds - breaks[:, None]), _KEPT_UNDER_RADIUS
    if settings.method == "adaptive" and settings.tuning.radius is None:
        uncertain[is_known], kept = 0, _KEPT
    margins, radius = problem.method.margins(breaks, uncertain)
    if settings.tuning.radius is not None:
        margins[:] = radius = settings.tuning.radius
    ranges = trimmed(segments, margins, lags, kept)

    moments = segment_moments(recording, ranges, lags)
    fits = segment_slopes(moments, scaling.floor, settings, problem.run)
    start, stop = position(np.array([0, recording.n_samples])).tolist()
    lower, upper = recording.timeline.interval_positions(bounds).T
    return Estimation(
        index=index,
        lower=lower,
        upper=upper,
        kind=problem.adaptive.kinds(breaks) if len(breaks) else breaks,
        segment_start=np.append(start, index),
        segment_stop=np.append(index, stop),
        fit_start=position(ranges[:, 0]),
        fit_stop=position(ranges[:, 1] - 1) + 1,
        **complete_models(recording, ranges, moments, fits, lags)._asdict(),
        low_rank=None if fits.low_rank is None else scaling.in_input_units(fits.low_rank),
        lags=lags,
        channel_used=scaling.channel_used,
        rho=fits.rho,
        radius=radius,
        converged=fits.converged,
        bic=fits.bic,
    )


class Problem:
    """A recording, the options of the call, and what the stages share."""

    def __init__(self, values: Values, settings: Settings, run: Map) -> None:
        self.settings, self.run = settings, run
        self.recording = open_recording(values, settings, run)
        self.lags = self._choose_lags() if settings.lags == "auto" else settings.lags
        self.min_size = shortest_segment(self.lags, settings)

    @once
    def adaptive(self) -> AdaptiveMethod:
        return _prepare_search(self.recording, self.settings, self.run)

    @once
    def method(self) -> AdaptiveMethod | PaperMethod:
        if self.settings.method == "paper":
            return PaperMethod(self.recording, self.settings, self.lags, self.run)
        return self.adaptive

    def _choose_lags(self) -> int:
        most = longest_order(self.recording, self.settings)
        if most == 1:
            return 1
        breaks = self.adaptive.breaks_of_any_kind(fewest_samples(1))
        return best_order(self.recording, segments_of(breaks, self.recording.n_samples), most)


def _require_samples_between(index: np.ndarray, segments: np.ndarray) -> None:
    empty = np.flatnonzero(segments[:, 0] == segments[:, 1])
    if len(empty):
        raise RecordingError(
            f"The break at {index[min(empty[0], len(index) - 1)]} leaves a segment whose samples "
            "are all missing. Drop that break.",
            Status.BREAKS_DO_NOT_FIT,
        )
