"""The stages for recordings that share their breaks.

A segment's cost is the sum of its costs in all the recordings, each by its own model. So the
study goes through stages one and two as one recording would, whose channels are those of them all.
A *sample* here is a time that at least one recording has.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from .. import pipeline
from ..arrays import is_local_maximum
from ..costs.segment_costs import RangeCache
from ..data.samples import Timeline, distinct_breaks, gain_of, parts_of
from ..data.stack import Values
from ..data.tiles import TILE_OVERLAP, Tiles
from ..model import model_of
from ..outcomes import Fields, Record, Status, common, updated
from ..search.bottom_up import is_promising
from ..search.location import locate, placing_once
from ..search.optimal import Cost, best_breaks
from ..search.penalty import min_penalty
from ..search.refinement import Refiner
from ..search.selection import Criterion
from ..settings import Map, Settings, serial_map
from .subject import Ignored, Opened, Subject, agreed_breaks, answer, prices_of

Ask = Callable[[Callable[[Opened], Any]], Iterator[Any]]  # from a question to everyone's answers

_MAX_HELD_ANSWERS = 64  # recordings whose answers are held before they are added up
_LIKELY_PENALTY = 0.5  # of the least one: the recordings' gains at such a break are no misfit
# The grid that the windows lie on has so many cells, times the root of the length, up to a limit.
_CELLS_PER_ROOT, _MAX_CELLS = 4, 2048
_WINDOWS_PER_HALF_WIDTH = 4  # whose middles lie within half a window's width
_INTERVAL = ("break_lower", "break_upper")


class Study:
    """The usable `subjects`, by their numbers among `values`, as a `model.Search`."""

    def __init__(self, values: Tiles, subjects: dict[int, Subject], settings: Settings) -> None:
        """Join the subjects' timelines, and price their own breaks. This reads no values."""
        self._subjects, self._settings = subjects, settings
        each, model = subjects.values(), model_of(settings)
        self._first = next(iter(each))  # for what they all have in common
        self.timeline = Timeline.of(np.vstack([one.timeline.runs for one in each]))
        self._numbering = self.timeline.numbering
        self._n_samples = self._numbering.n_samples
        self._choices = model.choices([one.fields for one in each])
        self.min_size = model.min_size(self._choices)
        n_channels = sum(len(one.fields["channel_used"]) for one in each)
        self.fields = self._choices | {"channel_used": np.ones(n_channels, dtype=bool)}

        n_parameters = sum(one.n_parameters for one in each)
        self._min_penalty = min_penalty(n_parameters, self._n_samples)
        self._owns = [one.own for one in each]
        jobs = zip(each, prices_of(self._owns, self._n_samples), strict=True)
        self._ask: Ask = partial(_answers, values, dict(zip(subjects, jobs, strict=True)), settings)
        self._costs = _cached_costs(self._ask, self.timeline, Ignored())

    def records(self, stage: str, earlier: dict[int, Record]) -> dict[int, Record]:
        """Each subject's record once the search has gone as far as `stage` takes it.

        For "screen", the candidates are all those in the subjects' `earlier` records.
        """
        settings = self._settings
        if stage == "screen":
            given = [earlier[number]["candidate_index"] for number in self._subjects]
            shared: Record = {"candidate_index": np.unique(np.concatenate(given))}
        else:
            [shared] = pipeline.stage_one(self, settings)
        own: Fields = {"status": [earlier[one].get("status", Status.OK) for one in self._subjects]}
        if stage == "penalty_path":
            [shared] = pipeline.stage_two_path(self, settings, [shared])
        elif stage != "candidates":
            [shared] = pipeline.stage_two(self, settings, [shared])
            shared["break_lower"], shared["break_upper"] = self._intervals(shared["break_index"]).T
            own |= _shares(shared["break_contribution"], len(self._subjects))

        records = [
            earlier[number] | shared | subject.fields | self._choices
            for number, subject in self._subjects.items()
        ]
        return dict(zip(self._subjects, updated(records, own), strict=True))

    def candidates(self, *, return_path: bool) -> tuple[np.ndarray, Fields]:
        return self._proposed, {}

    def criterion(self, candidates: np.ndarray) -> Criterion:
        """The sum of the recordings' costs between the sharpened `candidates`."""
        position, refiner = self.timeline.position, self._refiner
        candidates, transitions = refiner.sharpened(candidates, self.min_size)
        ignored = Ignored(position(transitions).tolist())
        if self._settings.changes == "dynamics":
            levelled = refiner.breaks(self._proposed, self.min_size)
            ignored = ignored._replace(levelled=position(levelled))
        cost: Cost = self._costs
        if ignored.levelled is not None or len(transitions):
            cost = _cached_costs(self._ask, self.timeline, ignored)

        def channel_gains(breaks: np.ndarray) -> np.ndarray:
            if not len(breaks):
                return np.empty((0, len(self.fields["channel_used"])))
            question = partial(Opened.gains, breaks=position(breaks), ignored=ignored)
            return np.hstack(list(self._ask(question)))

        omega = self._settings.tuning.omega
        return refiner.criterion(candidates, self.min_size, cost, channel_gains, omega, {})

    @cached_property
    def _proposed(self) -> np.ndarray:
        """Where moving windows gain most, and where the recordings' own breaks agree."""
        samples, gains = _window_peaks(self._costs, self._n_samples)
        owner = self._numbering.owner(samples)
        best = is_promising(gains, owner, self._min_penalty, self._settings.n_breaks or 0)
        agreed = self.timeline.sample_at(agreed_breaks(self._owns, self.min_size))
        return np.union1d(samples[best], agreed)

    @cached_property
    def _refiner(self) -> Refiner:
        return Refiner(
            numbering=self._numbering,
            cost=self._costs,
            penalty=self._penalty(),
            place=placing_once(self._locations),
            losses=self._transition_losses,
            block=np.array([_cell_length(self._n_samples)]),
        )

    def _penalty(self) -> np.ndarray:
        """The least penalty, times the geometric mean of the misfit between the likely breaks.

        A recording alone takes many weak breaks for misfit. Here they line up, and misfit does not.
        """
        penalty = _LIKELY_PENALTY * self._min_penalty
        likely = best_breaks(self._proposed, self._numbering, self.min_size, self._costs, penalty)
        misfits = list(self._ask(partial(Opened.misfit, breaks=self.timeline.position(likely))))
        return self._min_penalty * np.exp(np.log(misfits).mean())

    def _intervals(self, positions: np.ndarray) -> np.ndarray:
        """Their (break, 2) ends. One that starts after a gap in the times spans that gap too."""
        timeline, gaps = self.timeline, self._first.gaps
        intervals = self._refiner.intervals(timeline.sample_at(positions))
        lower = intervals[:, 0]
        lower -= np.isin(timeline.position(lower - 1) + 1, gaps) & (lower > 1)
        return timeline.interval_positions(intervals)

    def _transition_losses(self, edges: np.ndarray) -> Any:
        question = partial(Opened.transition_losses, edges=self.timeline.position(edges))
        return sum(self._ask(question))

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

        return locate(evidence_in, windows, self._first.tempering)


def fit(values: Values, earlier: list[Record], settings: Settings, run: Map) -> list[Record]:
    """`pipeline.fit` at a study's breaks, with its intervals if the `earlier` records have them.

    A segment in which a recording has no sample is padding, so that it keeps all the breaks.
    """
    intervals = _recorded_intervals(earlier)
    stages = model_of(settings).open(values, run)
    timeline, numbering = stages.timeline, stages.timeline.numbering
    index = [record["break_index"] for record in earlier]
    positions, breaks = np.concatenate(index), timeline.samples_of(index)
    is_own = distinct_breaks(breaks, numbering)
    is_known = pipeline.known_breaks(earlier)[is_own]
    bounds = None if intervals is None else timeline.samples_of(intervals)[is_own]
    found = pipeline.estimate(stages, settings, breaks[is_own], positions[is_own], is_known, bounds)

    segments = numbering.segments_of(breaks)
    has_samples = segments[:, 0] < segments[:, 1]
    by_segment = {name: _padded(one, has_samples) for name, one in found.by_segment.items()}
    before, stops = numbering.segment_before(breaks), by_segment["segment_stop"]
    stops[before] = np.minimum(stops[before], positions)

    ends = np.column_stack([positions, positions]) if intervals is None else np.vstack(intervals)
    if intervals is None:
        ends[is_own] = np.column_stack([found.by_break[name] for name in _INTERVAL])
    kinds = _padded(found.by_break["break_kind"], is_own)
    by_break = dict(zip(_INTERVAL, ends.T, strict=True), break_kind=kinds)
    by_break["break_magnitude"] = _padded(found.by_break["break_magnitude"], is_own)
    by_break["break_magnitude"][~has_samples[before]] = np.nan
    found = found._replace(by_break=by_break, by_segment=by_segment)
    return updated(earlier, found.fields(numbering, breaks))


def _recorded_intervals(records: list[Record]) -> list[np.ndarray] | None:
    """Each record's (break, 2) intervals from its study, if every break is still in its own."""

    def holds(record: Record) -> bool:
        if not record.keys() >= set(_INTERVAL):
            return False
        lower, index, upper = (record[f"break_{name}"] for name in ("lower", "index", "upper"))
        return bool(((lower >= 0) & (lower <= index) & (index <= upper)).all())

    if not common(np.array([holds(record) for record in records])):
        return None
    return [np.column_stack([record[name] for name in _INTERVAL]) for record in records]


def _padded(values: np.ndarray, is_there: np.ndarray) -> np.ndarray:
    """`values` where `is_there`, and padding between."""
    padding = np.nan if values.dtype.kind == "f" else -1
    padded = np.full((len(is_there), *values.shape[1:]), padding, values.dtype)
    padded[is_there] = values
    return padded


def _shares(contribution: np.ndarray, n_subjects: int) -> Fields:
    """Each subject's share of the gains, and its channels' parts of that, from (break, channel)."""
    # A recording that gains nothing has no channel to credit.
    parts = [np.where(part > 1e-200, part, 0) for part in np.split(contribution, n_subjects, 1)]
    shares = [part.sum(axis=1) for part in parts]
    divisors = [np.where(share > 0, share, np.nan)[:, None] for share in shares]
    return {
        "break_share": shares,
        "break_contribution": map(np.divide, parts, divisors, strict=True),
    }


def _answers(
    values: Tiles, jobs: dict[int, Any], settings: Settings, question: Callable
) -> Iterator[Any]:
    work, numbers = partial(answer, settings=settings, question=question), list(jobs)
    for first in range(0, len(numbers), _MAX_HELD_ANSWERS):
        some = {number: jobs[number] for number in numbers[first : first + _MAX_HELD_ANSWERS]}
        yield from values.map(work, some, "screening")


def _cached_costs(ask: Ask, timeline: Timeline, ignored: Ignored) -> RangeCache:
    """The study's cost of any range. All those that are new take one pass."""

    def total(ranges: np.ndarray) -> Any:
        return sum(ask(partial(Opened.costs, ranges=timeline.position(ranges), ignored=ignored)))

    return RangeCache(lambda _: total, (), 0, serial_map)


def _cell_length(n_samples: int) -> float:
    """The samples between two points of the grid."""
    return max(math.sqrt(n_samples) / _CELLS_PER_ROOT, n_samples / _MAX_CELLS, 2)


def _window_peaks(cost: Cost, n_samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Moving windows of every width, as in multiscale MOSUM: the peaks of a split's gain in each.

    Returns their samples and their gains, from the highest down. Merging blocks would read every
    recording after each merge. These windows are known beforehand, so one pass gives them all.
    """
    n_cells = math.ceil(n_samples / _cell_length(n_samples))
    grid = np.arange(n_cells + 1) * n_samples // n_cells
    scales = []
    for half_width in (2 << power for power in range(math.ceil(math.log2(n_cells)))):
        # The widest windows are cut off by the recording's ends, and need as many places.
        stride = max(min(half_width, n_cells // 8) // _WINDOWS_PER_HALF_WIDTH, 1)
        middles = np.arange(stride, n_cells, stride)
        windows = middles[:, None] + half_width * np.arange(-1, 2)
        scales.append(grid[windows.clip(0, n_cells)])
    splits = np.vstack(scales)
    gains = gain_of(cost(parts_of(splits)))

    by_scale = np.split(gains, np.cumsum([len(scale) for scale in scales])[:-1])
    is_peak = [is_local_maximum(own, -np.inf) for own in by_scale]
    peaks = np.flatnonzero(np.concatenate(is_peak))
    peaks = peaks[np.argsort(-gains[peaks], kind="stable")]
    # A sample that peaks at several widths counts once, at its best.
    peaks = peaks[np.sort(np.unique(splits[peaks, 1], return_index=True)[1])]
    return splits[peaks, 1], gains[peaks]
