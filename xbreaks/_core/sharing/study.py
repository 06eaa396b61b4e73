"""What a study hands to the search, as `adaptive.py` does for one recording.

A segment's cost is the sum of its costs in all the recordings, each by its own equations. A
*sample* here is a time that at least one recording has.

Candidates for a study: the peaks of the gain in moving windows of every width.

Merging blocks would read every recording after each merge. These windows are known beforehand, so
one pass gives them all.

The stages for recordings that share their breaks. Indices are positions, as in `pipeline.py`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..costs.segment_costs import RangeCache
from ..data.samples import Timeline, distinct_breaks, gain_of, parts_of
from ..data.stack import Values
from ..data.tiles import Tiles
from ..outcomes import Estimation, PenaltyPath, Screening
from ..pipeline import Each, Problem, stage_three
from ..search.bottom_up import is_promising
from ..search.location import locate, placing_once
from ..search.optimal import Cost, best_breaks, segment_graph
from ..search.penalty import min_penalty
from ..search.refinement import refined, sharpened
from ..search.selection import Criterion, require_room, select_breaks, steps_of, with_room
from ..settings import Map, Settings, serial_map
from ..var.models import TILE_OVERLAP, shortest_segment
from .subject import Ignored, Opened, Subject, agreed_breaks, answer, prices_of

Ask = Callable[[Callable[[Opened], Any]], Iterator[Any]]  # from a question to everyone's answers

_AT_ONCE = 64  # recordings whose answers are held before they are added up
_LIKELY = 0.5  # of the least penalty: the recordings' gains at such a break are no sign of misfit


# The grid that the windows lie on has so many cells, times the root of the length, up to a limit.
_CELLS_PER_ROOT, _MAX_CELLS = 4, 2048
_PER_WIDTH = 4  # places within half a window's width


_BY_SEGMENT = (
    *("segment_start", "segment_stop", "fit_start", "fit_stop", "coefficients", "low_rank"),
    *("intercept", "exog_coefficients", "noise_covariance", "spectral_radius"),
    "residual_autocorrelation",
)


class Study:
    """The usable `subjects`, by their numbers among `values`."""

    def __init__(self, values: Tiles, subjects: dict[int, Subject], settings: Settings) -> None:
        self.subjects, self.settings = subjects, settings
        self.timeline = Timeline.of(np.vstack([one.timeline.runs for one in subjects.values()]))
        self.numbering = self.timeline.numbering
        self.n_samples = self.numbering.n_samples
        # One order for all, so that their links can be compared: the median of those they chose.
        self.lags = sorted(one.lags for one in subjects.values())[len(subjects) // 2]
        self.min_size = shortest_segment(self.lags, settings)
        n_parameters = sum(one.model.equations.n_per_segment for one in subjects.values())
        self._min_penalty = min_penalty(n_parameters, self.n_samples)
        self._owns = [one.own for one in subjects.values()]
        jobs = zip(subjects.values(), prices_of(self._owns, self.n_samples), strict=True)
        self._ask: Ask = partial(_answers, values, dict(zip(subjects, jobs, strict=True)), settings)
        self._place = placing_once(self._locations)
        self._known_costs = _cached(self._ask, self.timeline, Ignored())

    @cached_property
    def proposed(self) -> np.ndarray:
        """Where moving windows gain most, and where the recordings' own breaks agree."""
        samples, gains = window_peaks(self._known_costs, self.n_samples)
        best = is_promising(
            gains, self.numbering.owner(samples), self._min_penalty, self.settings.n_breaks or 0
        )
        agreed = self.timeline.sample_at(agreed_breaks(self._owns, self.min_size))
        return np.union1d(samples[best], agreed)

    @cached_property
    def penalty(self) -> np.ndarray:
        """The least penalty, raised by the misfit that is left between the likely breaks.

        A recording alone takes many weak breaks for misfit. Here they line up, and misfit does not.
        """
        likely = self.timeline.position(self._best_of(self.proposed, _LIKELY * self._min_penalty))
        misfits = list(self._ask(partial(Opened.misfit, breaks=likely)))
        return self._min_penalty * np.exp(np.log(misfits).mean())

    def criterion(self, candidates: np.ndarray) -> Criterion:
        """Its "channels" are those of every recording, one recording after another."""
        settings, numbering, position = self.settings, self.numbering, self.timeline.position
        candidates, transitions = self._sharpened(candidates)
        ignored = Ignored(position(transitions).tolist())
        if settings.changes == "dynamics":
            of_any_kind = self._best_of(self._sharpened(self.proposed)[0], self.penalty)
            ignored = ignored._replace(levelled=position(of_any_kind))
        cost: Cost = self._known_costs
        if len(transitions) or settings.changes == "dynamics":
            cost = _cached(self._ask, self.timeline, ignored)

        def by_channel(breaks: np.ndarray) -> np.ndarray:
            question = partial(Opened.gains, breaks=position(breaks), ignored=ignored)
            return np.hstack(list(self._ask(question))) if len(breaks) else np.empty((0, 0))

        omega = self.penalty if settings.tuning.omega is None else np.array([settings.tuning.omega])
        return Criterion(
            graph=segment_graph(candidates, numbering, self.min_size, cost),
            cost=cost,
            channel_gains=by_channel,
            settle=lambda breaks, choice: refined(
                breaks, choice, numbering, self._place, cost, self.min_size, omega
            ),
            omega=omega,
            eta=np.nan,  # each recording has its own
            converged=lambda: True,
        )

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        """The (break, 2) first and last sample of a 95% interval that holds the break itself."""
        return self._place(self.numbering.splits_of(breaks))[:, 1:]

    def _best_of(self, candidates: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        return best_breaks(candidates, self.numbering, self.min_size, self._known_costs, penalty)

    def _sharpened(self, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def losses(edges: np.ndarray) -> Any:
            question = partial(Opened.transition_losses, edges=self.timeline.position(edges))
            return sum(self._ask(question))

        breaks = self._best_of(candidates, self.penalty)
        block = np.array([cell_length(self.n_samples)])
        return sharpened(candidates, breaks, self.numbering, self._place, losses, block)

    def _locations(self, splits: np.ndarray) -> np.ndarray:
        """From the evidence of all the recordings, as far from each break as tiles overlap."""
        windows = np.clip(splits, splits[:, [1]] - TILE_OVERLAP, splits[:, [1]] + TILE_OVERLAP)
        totals = [np.zeros(stop - start) for start, _, stop in windows]
        for found in self._ask(partial(Opened.evidence, splits=self.timeline.position(splits))):
            for number, (positions, evidence) in found.items():
                places = self.timeline.sample_at(positions) - windows[number, 0]
                inside = (places >= 0) & (places < len(totals[number]))
                totals[number][places[inside]] += evidence[inside]

        def evidence_in(numbers: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            cuts = zip(numbers.tolist(), (wanted - windows[numbers, :1]).tolist(), strict=True)
            return np.concatenate([totals[number][first:last] for number, (first, last) in cuts])

        return locate(evidence_in, windows)


def _answers(
    values: Tiles, jobs: dict[int, Any], settings: Settings, question: Callable
) -> Iterator[Any]:
    work, numbers = partial(answer, settings=settings, question=question), list(jobs)
    for first in range(0, len(numbers), _AT_ONCE):
        some = {number: jobs[number] for number in numbers[first : first + _AT_ONCE]}
        yield from values.map(work, some, "screening")


def _cached(ask: Ask, timeline: Timeline, ignored: Ignored) -> RangeCache:
    """The study's cost of any range. All those that are new take one pass."""

    def total(ranges: np.ndarray) -> Any:
        return sum(ask(partial(Opened.costs, ranges=timeline.position(ranges), ignored=ignored)))

    return RangeCache(lambda _: total, (), 0, serial_map)


def cell_length(n_samples: int) -> float:
    """The samples between two points of the grid."""
    return max(math.sqrt(n_samples) / _CELLS_PER_ROOT, n_samples / _MAX_CELLS, 2)


def window_peaks(cost: Cost, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples at which a window's gain peaks, and that gain, from the highest down."""
    n_cells = math.ceil(n_samples / cell_length(n_samples))
    grid = np.arange(n_cells + 1) * n_samples // n_cells
    scales = []
    for half_width in (2 << power for power in range(math.ceil(math.log2(n_cells)))):
        # The widest windows are cut off by the recording's ends, and need as many places.
        stride = max(min(half_width, n_cells // 8) // _PER_WIDTH, 1)
        middles = np.arange(stride, n_cells, stride)
        windows = middles[:, None] + half_width * np.arange(-1, 2)
        scales.append(grid[windows.clip(0, n_cells)])
    splits = np.vstack(scales)
    gains = gain_of(cost(parts_of(splits)))

    is_peak = []
    for own in np.split(gains, np.cumsum([len(scale) for scale in scales])[:-1]):
        beside = np.pad(own, 1, constant_values=-np.inf)
        is_peak.append((own > beside[:-2]) & (own >= beside[2:]))
    peaks = np.flatnonzero(np.concatenate(is_peak))
    peaks = peaks[np.argsort(-gains[peaks], kind="stable")]
    # A sample that peaks at several widths counts once, at its best.
    peaks = peaks[np.sort(np.unique(splits[peaks, 1], return_index=True)[1])]
    return splits[peaks, 1], gains[peaks]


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
