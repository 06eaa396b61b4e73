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
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..costs.equations import Equations
from ..costs.segment_costs import RunningSums, SegmentCosts
from ..costs.sums import WeightedTile
from ..data.samples import Numbering, Timeline, distinct_breaks, gain_of, parts_of
from ..data.stack import stack_of_one
from ..data.tiles import TILE_OVERLAP
from ..model import model_of
from ..outcomes import Record, RecordingError
from ..search.block_search import CostModel, min_penalty_of, penalty_of, segment_costs
from ..search.bottom_up import merge_blocks
from ..search.evidence import evidence_of
from ..search.optimal import Cost, weakest_first
from ..search.refinement import transition_losses
from ..search.selection import require_room
from ..settings import Settings, Source, serial_map

# The share of the recordings, and at least one, that count only as much as the next strongest.
_CAPPED_SHARE = 1 / 4
_MIN_RIVAL_GAIN = 1 / 4  # of a break's gain: a break with less is too weak to matter beside it
_NEAR = 1 / 8  # of the way to a break's nearest rival: within that, another is the same event


@dataclass(frozen=True, kw_only=True)
class Subject:
    """The summary of a recording that the study keeps."""

    model: CostModel
    timeline: Timeline
    tile_totals: np.ndarray  # (tile, sum)
    jumps: np.ndarray  # (jump, 2) target and sample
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
        search = stages.block_search.at_min_penalty()
    except RecordingError as error:
        return error.with_traceback(None)  # which would hold the values throughout the search
    stack = stages.stack
    # An artefact can be briefer than the shortest segment that is asked for.
    breaks = search.breaks()
    reach, gain = _reach_and_gain(breaks, stack.numbering, search.costs)
    starts, stops = np.array(list(stack.spans.values())).T
    return Subject(
        model=search.model,
        timeline=stack.timeline,
        tile_totals=search.sums(stops) - search.sums(starts),
        jumps=search.proposals.jumps,
        fields=stages.fields | search.model.fields,
        own=OwnBreaks(stack.timeline.position(breaks), reach, gain, search.penalty.item()),
    )


def answer(
    values: np.ndarray | Source,
    job: tuple[Subject, np.ndarray],
    settings: Settings,
    question: Callable[[Opened], Any],
) -> Any:
    """Read the recording again, and put the `question` to it."""
    subject, prices = job
    stack = model_of(settings).open(stack_of_one(values), serial_map).stack
    sums = subject.model.running_sums(stack)
    for (tile, (_, stop)), total in zip(stack.spans.items(), subject.tile_totals, strict=True):
        sums.remember(tile, np.array([stop]), total[None])
    return question(Opened(subject, prices, sums))


class Opened:
    """A subject with its values at hand. Each public method is a question."""

    def __init__(self, subject: Subject, prices: np.ndarray, sums: RunningSums) -> None:
        self._subject, self._prices, self._sums = subject, prices, sums
        self._stack, self._samples = sums.stack, subject.timeline.sample_at

    def costs(self, ranges: np.ndarray, ignored: Ignored) -> np.ndarray:
        """What the recording adds to the cost of each (range, 2)."""
        return self._capped(self._segment_costs(ignored), self._samples(ranges))

    def misfit(self, breaks: np.ndarray) -> float:
        """How many times the least penalty it would need, if the `breaks` were given."""
        work = partial(_merge_between, equations=self._sums.equations)
        jobs = dict.fromkeys(self._stack.spans, self._samples(breaks))
        gains = np.concatenate(self._sums.tiles.map(work, jobs, "screening"))
        penalty = penalty_of(self._sums, gains, np.zeros(len(gains), dtype=np.int64))
        return (penalty / min_penalty_of(self._sums)).item()

    def transition_losses(self, edges: np.ndarray) -> np.ndarray:
        """See `refinement.transition_losses`."""
        return transition_losses(self._sums, self._samples(edges))

    def evidence(self, splits: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By the number of each (split, 3): positions near its break, and the evidence of each.

        That is the log-likelihood ratio of the earlier segment to the later. It is scaled down as
        far as the recording's gain is capped.
        """
        splits = self._samples(splits)
        numbers = np.flatnonzero((np.diff(splits) > 0).all(axis=1))
        if not len(numbers):
            return {}
        cost, parts = self._segment_costs(Ignored()), parts_of(splits)
        whole, capped = gain_of(cost(parts)), np.maximum(gain_of(self._capped(cost, parts)), 0)
        weights = np.divide(capped, whole, out=np.ones(len(splits)), where=whole > capped)

        splits = splits[numbers]
        sums = self._sums(splits.ravel()).reshape(len(splits), 3, -1)
        places = self._stack.places_by_tile(splits[:, 1])
        jobs = {tile: (numbers[own], splits[own], sums[own]) for tile, own in places.items()}
        work = partial(_evidence_in_tile, equations=self._sums.equations)
        return {
            number: (self._subject.timeline.position(samples), weights[number] * evidence)
            for found in self._sums.tiles.map(work, jobs, "screening")
            for number, samples, evidence in found
        }

    def gains(self, breaks: np.ndarray, ignored: Ignored) -> np.ndarray:
        """What it adds to the gain of each break, as (break, input channel)."""
        stack, cost = self._stack, self._segment_costs(ignored)
        numbering, samples = stack.numbering, self._samples(breaks)
        total = gain_of(self._capped(cost, parts_of(numbering.splits_of(samples))))
        own = distinct_breaks(samples, numbering)
        by_target = gain_of(cost.by_target(parts_of(numbering.splits_of(samples[own]))))
        by_channel = self._subject.model.channel_gains(stack, samples[own], by_target)
        sizes = np.ones((len(breaks), stack.n_channels))
        sizes[own] = np.abs(by_channel) + 1e-300
        shares = sizes / sizes.sum(axis=1, keepdims=True)
        return stack.scaling.reinsert_channels(total[:, None] * shares, 1)

    def _segment_costs(self, ignored: Ignored) -> SegmentCosts:
        levelled = None
        if ignored.levelled is not None:
            breaks = self._samples(np.union1d(ignored.levelled, self._subject.own.position))
            levelled = breaks[distinct_breaks(breaks, self._stack.numbering)]
        transitions = self._samples(np.array(ignored.transitions, dtype=np.int64))
        return segment_costs(self._sums, self._subject.jumps, serial_map, levelled, transitions)

    def _capped(self, cost: SegmentCosts, ranges: np.ndarray) -> np.ndarray:
        own = self._subject.own
        in_samples = own._replace(position=self._samples(own.position))
        return capped_costs(cost, ranges, in_samples, self._prices)


def _merge_between(tile: WeightedTile, breaks: np.ndarray, equations: Equations) -> np.ndarray:
    """The gains of merging the tile's blocks, but never across one of the `breaks`."""
    gains = [np.empty(0)]
    for start, stop in pairwise([0, *breaks, np.inf]):
        sums = tile.sums[(start <= tile.edges) & (tile.edges <= stop)]
        if len(sums) > 2:
            merges = merge_blocks(sums, np.zeros(len(sums), np.int64), equations)
            gains += [*merges.isotonic_gains()]
    return np.concatenate(gains)


def _evidence_in_tile(tile: WeightedTile, job: tuple, equations: Equations) -> list[tuple]:
    numbers, splits, sums = job
    breaks = splits[:, [1]]
    windows = tile.clipped(splits.clip(breaks - TILE_OVERLAP, breaks + TILE_OVERLAP))[:, [0, 2]]
    evidence = evidence_of(tile, equations, splits[:, 1], sums)(np.arange(len(splits)), windows)
    each = np.split(evidence, np.diff(windows).cumsum()[:-1])
    samples = [np.arange(first, last) for first, last in windows.tolist()]
    return list(zip(numbers.tolist(), samples, each, strict=True))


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
