"""What a study hands to the search, as `adaptive.py` does for one recording.

A segment's cost is the sum of its costs in all the recordings, each by its own equations. A
*sample* here is a time that at least one recording has.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..cache import RangeCache
from ..candidates.proposals import promising
from ..limits import TILE_OVERLAP, shortest_segment
from ..recording.tiles import Tiles
from ..recording.timeline import Timeline
from ..screening.location import locate, placing_once
from ..screening.penalty import least_penalty
from ..screening.refinement import refined, sharpened
from ..screening.selection import Criterion
from ..settings import Settings, serial_map
from ..solvers.search import Cost, best_breaks, segment_graph
from .own_breaks import agreed_breaks, prices_of
from .subject import Ignored, Opened, Subject, answer
from .windows import cell_length, window_peaks

Ask = Callable[[Callable[[Opened], Any]], Iterator[Any]]  # from a question to everyone's answers

_AT_ONCE = 64  # recordings whose answers are held before they are added up
_LIKELY = 0.5  # of the least penalty: the recordings' gains at such a break are no sign of misfit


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
        self._least_penalty = least_penalty(n_parameters, self.n_samples)
        self._owns = [one.own for one in subjects.values()]
        jobs = zip(subjects.values(), prices_of(self._owns, self.n_samples), strict=True)
        self._ask: Ask = partial(_answers, values, dict(zip(subjects, jobs, strict=True)), settings)
        self._place = placing_once(self._locations)
        self._known_costs = _cached(self._ask, self.timeline, Ignored())

    @cached_property
    def proposed(self) -> np.ndarray:
        """Where moving windows gain most, and where the recordings' own breaks agree."""
        samples, gains = window_peaks(self._known_costs, self.n_samples)
        best = promising(
            gains, self.numbering.owner(samples), self._least_penalty, self.settings.n_breaks or 0
        )
        agreed = self.timeline.sample_at(agreed_breaks(self._owns, self.min_size))
        return np.union1d(samples[best], agreed)

    @cached_property
    def penalty(self) -> np.ndarray:
        """The least penalty, raised by the misfit that is left between the likely breaks.

        A recording alone takes many weak breaks for misfit. Here they line up, and misfit does not.
        """
        likely = self.timeline.position(self._best_of(self.proposed, _LIKELY * self._least_penalty))
        misfits = list(self._ask(partial(Opened.misfit, breaks=likely)))
        return self._least_penalty * np.exp(np.log(misfits).mean())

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
