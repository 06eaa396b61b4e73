"""One recording's part in the search of a study.

A *subject* is surveyed once. For each later question it is read again, so that no step holds more
than a few recordings. Questions and answers are in positions, since each has gaps of its own.

The survey searches the recording alone. Inside a shared segment it may keep those *own breaks* at a
price, so that its artefacts do not become breaks of them all. That price is the most that a shared
break in the same place can gain from it. Near a shared break the price is low, so recordings that
respond a little early or late need no further break.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..data.samples import Numbering, Timeline, distinct_breaks, gain_of, parts_of
from ..data.stack import stack_of_one
from ..model import Part, model_of
from ..outcomes import Record, RecordingError
from ..search.optimal import Cost, weakest_first
from ..search.penalty import min_penalty
from ..search.selection import require_room
from ..settings import Settings, Source, serial_map

# The share of the recordings, and at least one, that count only as much as the next strongest.
_CAPPED_SHARE = 1 / 4
_MIN_RIVAL_GAIN = 1 / 4  # of a break's gain: a break with less is too weak to matter beside it
_NEAR = 1 / 8  # of the way to a break's nearest rival: within that, another is the same event


@dataclass(frozen=True, kw_only=True)
class Subject:
    """What the study keeps of a recording. See `model.Part`."""

    summary: Any
    n_parameters: np.ndarray
    gaps: np.ndarray
    tempering: float
    timeline: Timeline
    fields: Record  # as its search alone would report them
    own: OwnBreaks


class Ignored(NamedTuple):
    """What the costs are not to see. Both are positions."""

    transitions: Sequence[Sequence[int]] = ()  # the start and stop of each
    # With ``changes="dynamics"``, the breaks between which levels and noise are made alike.
    levelled: np.ndarray | None = None


def survey(values: np.ndarray | Source, settings: Settings) -> Subject | RecordingError:
    """Search the recording alone. A fault is returned, since the other recordings go on."""
    try:
        stages = model_of(settings).open(stack_of_one(values), serial_map)
        require_room(stages.timeline.numbering, stages.min_size, 0)
        # An artefact can be briefer than the shortest segment that is asked for.
        part, breaks = stages.search_alone()
    except RecordingError as error:
        return error.with_traceback(None)  # which would hold the values throughout the search
    timeline = stages.timeline
    reach, gain = _reach_and_gain(breaks, timeline.numbering, part.costs())
    penalty = min_penalty(part.n_parameters, timeline.numbering.n_samples)
    return Subject(
        summary=part.summary,
        n_parameters=part.n_parameters,
        gaps=part.gaps,
        tempering=part.tempering,
        timeline=timeline,
        fields=stages.fields | part.fields,
        own=OwnBreaks(timeline.position(breaks), reach, gain, penalty.item()),
    )


def answer(
    values: np.ndarray | Source,
    job: tuple[Subject, np.ndarray],
    settings: Settings,
    question: Callable[[Opened], Any],
) -> Any:
    """Read the recording again, and put the `question` to it."""
    subject, prices = job
    stages = model_of(settings).open(stack_of_one(values), serial_map)
    return question(Opened(subject, prices, stages.part(subject.summary)))


class Opened:
    """A subject with its values at hand. Each public method is a question."""

    def __init__(self, subject: Subject, prices: np.ndarray, part: Part) -> None:
        self._subject, self._prices, self._part = subject, prices, part
        self._numbering, self._samples = subject.timeline.numbering, subject.timeline.sample_at

    def costs(self, ranges: np.ndarray, ignored: Ignored) -> np.ndarray:
        """What the recording adds to the cost of each (range, 2)."""
        return self._capped(self._part.costs(*self._in_samples(ignored)), self._samples(ranges))

    def misfit(self, breaks: np.ndarray) -> float:
        return self._part.misfit(self._samples(breaks))

    def transition_losses(self, edges: np.ndarray) -> np.ndarray:
        return self._part.transition_losses(self._samples(edges))

    def evidence(self, splits: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By the number of each (split, 3): positions near its break, and the evidence of each.

        That is the log-likelihood ratio of the earlier segment to the later. It is scaled down as
        far as the recording's gain is capped.
        """
        splits = self._samples(splits)
        numbers = np.flatnonzero((np.diff(splits) > 0).all(axis=1))
        if not len(numbers):
            return {}
        cost, parts = self._part.costs(), parts_of(splits)
        whole, capped = gain_of(cost(parts)), np.maximum(gain_of(self._capped(cost, parts)), 0)
        weights = np.divide(capped, whole, out=np.ones(len(splits)), where=whole > capped)

        numbers = numbers[splits[numbers, 1].argsort(kind="stable")]
        found = zip(numbers.tolist(), self._part.evidence(splits[numbers]), strict=True)
        return {
            number: (self._subject.timeline.position(samples), weights[number] * evidence)
            for number, (samples, evidence) in found
        }

    def gains(self, breaks: np.ndarray, ignored: Ignored) -> np.ndarray:
        """What it adds to the gain of each break, as (break, input channel)."""
        samples, unseen = self._samples(breaks), self._in_samples(ignored)
        parts = parts_of(self._numbering.splits_of(samples))
        total = gain_of(self._capped(self._part.costs(*unseen), parts))
        own, used = distinct_breaks(samples, self._numbering), self._subject.fields["channel_used"]
        sizes = np.ones((len(breaks), used.sum()))
        sizes[own] = np.abs(self._part.gains(samples[own], *unseen)) + 1e-300
        gains = np.zeros((len(breaks), len(used)))
        gains[:, used] = total[:, None] * (sizes / sizes.sum(axis=1, keepdims=True))
        return gains

    def _in_samples(self, ignored: Ignored) -> tuple[np.ndarray | None, np.ndarray]:
        levelled = None
        if ignored.levelled is not None:
            breaks = self._samples(np.union1d(ignored.levelled, self._subject.own.position))
            levelled = breaks[distinct_breaks(breaks, self._numbering)]
        return levelled, self._samples(np.array(ignored.transitions, dtype=np.int64))

    def _capped(self, cost: Cost, ranges: np.ndarray) -> np.ndarray:
        own = self._subject.own
        in_samples = own._replace(position=self._samples(own.position))
        return capped_costs(cost, ranges, in_samples, self._prices)


class OwnBreaks(NamedTuple):
    """The breaks that a recording has when it is searched alone."""

    position: np.ndarray  # (break,)
    reach: np.ndarray  # (break,) how far from it another break is near
    gain: np.ndarray  # (break,)
    min_penalty: float  # what a change can gain and still go unseen


def _reach_and_gain(
    breaks: np.ndarray, numbering: Numbering, cost: Cost
) -> tuple[np.ndarray, np.ndarray]:
    """Each break's gain between the stronger ones, and its reach between its rivals."""
    gain = gain_of(cost(parts_of(numbering.splits_of(breaks))))
    for left, weakest, last_gain in weakest_first(breaks, numbering, 0, cost):
        number = breaks.searchsorted(left[weakest])
        gain[number] = max(gain[number], last_gain)
    reach = np.zeros(len(breaks))
    for number, at in enumerate(breaks):
        rivals = breaks[(gain >= _MIN_RIVAL_GAIN * gain[number]) & (breaks != at)]
        reach[number] = _NEAR * np.abs(numbering.edges_of(rivals) - at).min()
    return reach, gain


def prices_of(owns: list[OwnBreaks], n_samples: int) -> list[np.ndarray]:
    """Each recording's (own break,) prices: an order statistic of the recordings' gains near each.

    It is the largest gain after those that are capped, as in winsorising. More are capped where
    breaks are so dense that some are near by chance. If no more than those have a break there, the
    price is the least penalty.
    """
    position = np.concatenate([own.position for own in owns])
    gain = np.concatenate([own.gain for own in owns])
    owner = np.repeat(np.arange(len(owns)), [len(own.position) for own in owns])
    order, rising_gains = position.argsort(), np.sort(gain)
    position, gain, owner = position[order], gain[order], owner[order]

    def next_strongest(at: int, reach: float, size: float) -> float:
        near = slice(position.searchsorted(at - reach), position.searchsorted(at + reach, "right"))
        n_rivals = len(gain) - rising_gains.searchsorted(_MIN_RIVAL_GAIN * size)
        n_elsewhere = n_rivals - np.count_nonzero(gain[near] >= _MIN_RIVAL_GAIN * size)
        by_chance = n_elsewhere * (1 - 1 / len(owns)) * (2 * reach + 1) / n_samples
        strongest = np.zeros(len(owns))
        np.maximum.at(strongest, owner[near], gain[near])
        rank = -1 - _count_capped(len(owns), by_chance)
        return float(np.partition(strongest, rank)[rank])

    return [
        np.maximum(
            [*map(next_strongest, own.position, own.reach, own.gain, strict=True)], own.min_penalty
        )
        for own in owns
    ]


def agreed_breaks(owns: list[OwnBreaks], width: int) -> np.ndarray:
    """The median own break in each stretch of `width` positions that has more than are capped."""
    position = np.sort(np.concatenate([own.position for own in owns]))
    _, first, count = np.unique(position // width, return_index=True, return_counts=True)
    return position[(first + count // 2)[count > _count_capped(len(owns))]]


def capped_costs(cost: Cost, ranges: np.ndarray, own: OwnBreaks, prices: np.ndarray) -> np.ndarray:
    """The `cost` of each (range, 2), or that of its pieces and the `prices` of the breaks in it.

    Only the breaks that gain more than their price cut a range into pieces.
    """
    pays = own.gain > prices
    costs, breaks, reach, prices = cost(ranges), own.position[pays], own.reach[pays], prices[pays]
    first = breaks.searchsorted(ranges[:, 0], "right")
    last = breaks.searchsorted(ranges[:, 1]) - 1
    has_break = first <= last
    if not has_break.any():
        return costs
    (start, stop), first, last = ranges[has_break].T, first[has_break], last[has_break]
    between = cost(np.column_stack([breaks[:-1], breaks[1:]]))
    so_far = np.concatenate([[0], np.cumsum(between + prices[1:])])
    in_pieces = cost(np.column_stack([start, breaks[first]])) + prices[first]
    in_pieces += so_far[last] - so_far[first] + cost(np.column_stack([breaks[last], stop]))

    discount = prices - own.min_penalty
    is_late = breaks[first] - start <= reach[first]
    is_early = (stop - breaks[last] <= reach[last]) & ~(is_late & (first == last))
    in_pieces -= is_late * discount[first] + is_early * discount[last]
    costs[has_break] = np.minimum(costs[has_break], in_pieces)
    return costs


def _count_capped(n_recordings: int, by_chance: float = 0.0) -> int:
    """How many recordings are capped: at least a Poisson mean `by_chance` plus two deviations."""
    few = max(_CAPPED_SHARE * n_recordings, by_chance + 2 * np.sqrt(by_chance), 1)
    return min(int(few), n_recordings - 1)
