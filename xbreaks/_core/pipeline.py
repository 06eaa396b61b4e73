"""The core's entry points: each stage alone, and all three in a row.

`values` is a stack of recordings, with NaN for missing samples, and is never written to. A list
that comes in or goes out has an entry for each recording, and its indices are positions. A fault
raises `RecordingError`, and recordings that cannot stay together raise `NotAlikeError`.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import repeat

import numpy as np

from .arrays import distinct
from .data.moments import segment_moments
from .data.stack import Stack, Values, open_stack
from .outcomes import (
    Candidates,
    Detection,
    Estimation,
    PenaltyPath,
    RecordingError,
    Screening,
    Status,
    common,
    unstacked,
)
from .search.bottom_up import propose
from .search.selection import Criterion, require_room, select_breaks, steps_of, with_room
from .settings import Map, Settings, serial_map
from .var.adaptive.cost_model import choose_model, weighted_sums
from .var.adaptive.method import AdaptiveMethod
from .var.adaptive.signals import choose_basis, excerpt_signals, signal_tiles
from .var.candidates import fit_fused_lasso
from .var.estimation import best_orders, complete_models, longest_order, trimmed
from .var.links import segment_slopes
from .var.models import min_samples, shortest_segment
from .var.paper.method import PaperMethod

Each = Sequence[np.ndarray]  # an array for each recording

# The least share of a segment that trimming leaves. A wide interval means a weak break, and there
# the samples from its other side do little harm.
_KEPT, _KEPT_UNDER_RADIUS = 0.75, 1 / 3


def detect(values: Values, settings: Settings, run: Map = serial_map) -> list[Detection]:
    """Run the three stages, sharing the work that they have in common."""
    problem = Problem(values, settings, run)
    candidates = _stage_one(problem, return_path=False)
    screenings = _stage_two(problem, [one.index for one in candidates])
    estimations = stage_three(problem, [one.index for one in screenings])
    return list(map(Detection, candidates, screenings, estimations, strict=True))


def find_candidates(
    values: Values, settings: Settings, run: Map = serial_map, *, return_path: bool = False
) -> list[Candidates]:
    """Stage one: more breaks than there are, with the true ones among them."""
    return _stage_one(Problem(values, settings, run), return_path=return_path)


def screen(
    values: Values, candidates: Each, settings: Settings, run: Map = serial_map
) -> list[Screening]:
    """Stage two: the sorted `candidates` that are worth their penalty."""
    return _stage_two(Problem(values, settings, run), candidates)


def fit(
    values: Values,
    breaks: Each,
    settings: Settings,
    run: Map = serial_map,
    *,
    is_known: Each | None = None,
) -> list[Estimation]:
    """Stage three: the model of each segment between the sorted `breaks`.

    A break `is_known` if the user gave it, and no search found it.
    """
    return stage_three(Problem(values, settings, run), breaks, is_known=is_known)


def penalty_path(values: Values, settings: Settings, run: Map = serial_map) -> list[PenaltyPath]:
    """Stage one, and then stage two at every penalty."""
    problem = Problem(values, settings, run)
    candidates = _stage_one(problem, return_path=False)
    criterion = _criterion(problem, [one.index for one in candidates])
    return unstacked(
        PenaltyPath,
        steps=steps_of(criterion, settings.max_breaks, problem.stack.timeline),
        lags=repeat(problem.lags),
        channel_used=repeat(problem.stack.scaling.channel_used),
        omega=criterion.omega,
        converged=[one.converged and criterion.converged() for one in candidates],
    )


def _prepare_search(stack: Stack, settings: Settings, run: Map) -> AdaptiveMethod:
    """Before the stages, the default chooses a model, merges blocks by it, and sets a penalty."""
    basis = choose_basis(stack)
    tiles = signal_tiles(stack, basis)
    model, errors = choose_model(excerpt_signals(stack, tiles), basis, settings, run)
    sums = weighted_sums(stack, tiles, model, errors)
    proposals = propose(sums)
    penalty = model.penalty(proposals.gains, stack.numbering.owner(proposals.sample), stack)
    return AdaptiveMethod(settings, run, model, sums, proposals, penalty)


def _stage_one(problem: Problem, *, return_path: bool) -> list[Candidates]:
    """Propose breaks: where the fused lasso moves, and where merging blocks loses most."""
    stack, method, settings = problem.stack, problem.method, problem.settings
    numbering, timeline, n_breaks = stack.numbering, stack.timeline, settings.n_breaks or 0
    require_room(stack.n_samples, problem.min_size, n_breaks)
    fused = fit_fused_lasso(
        method.series, problem.lags, method.noise_variance, settings, problem.run,
        keep_path=return_path,
    )  # fmt: skip
    each = np.arange(numbering.n_recordings)
    found = method.candidates(fused.moves, timeline.sample_at(fused.starts, each[:, None]))
    found = with_room(found, numbering, problem.min_size, n_breaks)
    paths = (fused.path_at(one, stack.scaling, stack.n_positions) for one in each.tolist())
    return unstacked(
        Candidates,
        index=numbering.apart(timeline.position(found), found),
        lags=repeat(problem.lags),
        channel_used=repeat(stack.scaling.channel_used),
        lambda1=fused.lambda1,
        lambda2=repeat(settings.tuning.lambda2 or 0.0),
        converged=fused.converged,
        cv=fused.cv,
        path=paths if return_path else repeat(None),
    )


def _stage_two(problem: Problem, candidates: Each) -> list[Screening]:
    """Keep the candidates with the least total of segment costs and penalties.

    The default first adds the exact sample of each promising candidate, and at the end moves each
    break to its best sample between its neighbours. `adaptive.py` has both steps.
    """
    stack, apart = problem.stack, problem.stack.numbering.apart
    criterion = _criterion(problem, candidates)
    chosen = select_breaks(criterion, problem.settings, problem.min_size)
    return unstacked(
        Screening,
        index=apart(stack.timeline.position(chosen.breaks), chosen.breaks),
        score=apart(chosen.score, chosen.breaks),
        contribution=apart(stack.scaling.spread_channels(chosen.contribution, 1), chosen.breaks),
        lags=repeat(problem.lags),
        channel_used=repeat(stack.scaling.channel_used),
        eta=repeat(criterion.eta),
        omega=criterion.omega,
        capped=chosen.capped,
        converged=repeat(criterion.converged()),
        ic=chosen.ic,
    )


def _criterion(problem: Problem, candidates: Each) -> Criterion:
    stack, min_size = problem.stack, problem.min_size
    require_room(stack.n_samples, min_size, problem.settings.n_breaks or 0)
    return problem.method.criterion(distinct(stack.timeline.samples_of(candidates)), min_size)


def stage_three(
    problem: Problem, index: Each, intervals: Each | None = None, *, is_known: Each | None = None
) -> list[Estimation]:
    """Trim the uncertain samples around each break, and fit a sparse model to what is left.

    Those are the samples in the break's interval, which is found here unless it is given. For the
    default method, no sample is uncertain at a break that `is_known`.
    """
    stack, settings, lags = problem.stack, problem.settings, problem.lags
    scaling, numbering, timeline = stack.scaling, stack.numbering, stack.timeline
    breaks = timeline.samples_of(index)
    _require_samples_between(index, breaks, stack)
    if intervals is not None:
        bounds = timeline.samples_of(intervals)
    elif len(breaks):
        bounds = problem.method.intervals(breaks)
    else:
        bounds = np.empty((0, 2), dtype=np.int64)
    ranges, radius = _fitted_ranges(problem, breaks, bounds, is_known)

    owner, moments = numbering.owner(ranges[:, 0]), segment_moments(stack, ranges, lags)
    fits = segment_slopes(moments, owner, scaling.floor, settings, problem.run)
    models = complete_models(stack, ranges, moments, fits, lags, problem.run)

    lower, upper = timeline.interval_positions(bounds).T
    kind = problem.adaptive.kinds(breaks) if len(breaks) else breaks
    by_break = {"lower": lower, "upper": upper, "kind": kind}
    # A segment starts and stops at the very positions that were given.
    edges = timeline.position(numbering.segments_of(breaks))
    before = numbering.segment_before(breaks)
    edges[before, 1] = edges[before + 1, 0] = np.concatenate(index)
    by_segment = models._asdict() | {
        "segment_start": edges[:, 0],
        "segment_stop": edges[:, 1],
        "fit_start": timeline.position(ranges[:, 0]),
        "fit_stop": timeline.position(ranges[:, 1] - 1) + 1,
    }
    low_rank: Iterable = repeat(None)
    if fits.low_rank is not None:
        low_rank = numbering.apart(scaling.in_input_units(fits.low_rank, owner), ranges[:, 0])
    return unstacked(
        Estimation,
        index=index,
        **{name: numbering.apart(values, breaks) for name, values in by_break.items()},
        **{name: numbering.apart(values, ranges[:, 0]) for name, values in by_segment.items()},
        low_rank=low_rank,
        lags=repeat(lags),
        channel_used=repeat(scaling.channel_used),
        rho=fits.rho,
        radius=radius,
        converged=fits.converged,
        bic=fits.bic,
    )


def _fitted_ranges(
    problem: Problem, breaks: np.ndarray, bounds: np.ndarray, is_known: Each | None
) -> tuple[np.ndarray, np.ndarray]:
    """The (segment, 2) samples that trimming leaves, and each recording's radius."""
    settings = problem.settings
    uncertain, kept = np.abs(bounds - breaks[:, None]), _KEPT_UNDER_RADIUS
    if settings.method == "adaptive" and settings.tuning.radius is None:
        kept = _KEPT
        if is_known is not None:
            uncertain[np.concatenate(is_known)] = 0
    margins, radius = problem.method.margins(breaks, uncertain)
    if settings.tuning.radius is not None:
        margins[:] = radius[:] = settings.tuning.radius
    return trimmed(problem.stack.numbering, breaks, margins, problem.lags, kept), radius


class Problem:
    """A stack, the options of the call, and what the stages share."""

    def __init__(self, values: Values, settings: Settings, run: Map) -> None:
        self.settings, self.run = settings, run
        self.stack = open_stack(values, settings, run)
        self.lags = self._choose_lags() if settings.lags == "auto" else settings.lags
        self.min_size = shortest_segment(self.lags, settings)

    @cached_property
    def adaptive(self) -> AdaptiveMethod:
        return _prepare_search(self.stack, self.settings, self.run)

    @cached_property
    def method(self) -> AdaptiveMethod | PaperMethod:
        if self.settings.method == "paper":
            return PaperMethod(self.stack, self.settings, self.lags, self.run)
        return self.adaptive

    def _choose_lags(self) -> int:
        most = longest_order(self.stack, self.settings)
        if most == 1:
            return 1
        breaks = self.adaptive.breaks_of_any_kind(min_samples(1))
        return int(common(best_orders(self.stack, self.stack.numbering.segments_of(breaks), most)))


def _require_samples_between(index: Each, breaks: np.ndarray, stack: Stack) -> None:
    is_at_fault = np.diff(stack.numbering.splits_of(breaks)) == 0
    if common(stack.numbering.count(breaks[is_at_fault.any(axis=1)]) > 0):
        # The first break that has nothing before it, or else the last, which has nothing after.
        own = is_at_fault[: len(index[0]), 0]
        raise RecordingError(
            f"The break at {index[0][own.argmax() if own.any() else -1]} leaves a segment whose "
            "samples are all missing. Drop that break.",
            Status.BREAKS_DO_NOT_FIT,
        )
