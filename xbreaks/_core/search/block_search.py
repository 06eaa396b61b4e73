"""The search from running sums: merge blocks, set the penalty, and refine the best breaks.

It serves any model whose segment costs are the deviances of some regressions, as in `costs/`.
"""

from collections.abc import Sized
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, starmap
from typing import Protocol

import numpy as np

from ..arrays import union
from ..costs.equations import Equations
from ..costs.segment_costs import (
    RunningSums,
    SegmentCosts,
    Sums,
    cached_deviances,
    dynamics_alone,
    without_ranges,
)
from ..costs.sums import WeightedTile
from ..data.samples import gain_of, parts_of
from ..data.stack import Stack
from ..data.tiles import TILE_OVERLAP
from ..outcomes import Record
from ..settings import Map, Settings, serial_map
from .bottom_up import Proposals, merge_blocks, propose
from .evidence import evidence_of, place_breaks
from .location import placing_once
from .penalty import MAX_PENALTY_RATIO, break_penalty, min_penalty
from .refinement import Refiner, transition_losses
from .selection import Criterion

# The cost of a segment that runs across a jump, in least penalties. So a jump always pays omega.
_JUMP_COST = 1.2 * MAX_PENALTY_RATIO
_MIN_SIZE = 10  # samples in a segment, in a search that no option applies to


class CostModel(Protocol):
    """What a model has learnt of a stack, by which it costs any segment. It holds no values."""

    @property
    def equations(self) -> Equations: ...

    @property
    def block(self) -> np.ndarray:
        """The (recording,) typical samples in the blocks that merging starts from."""

    @property
    def fields(self) -> Record:
        """Its own fields of stage two."""

    def running_sums(self, stack: Stack) -> RunningSums:
        """The sums of the equations' cross-products, for the same recordings read again."""

    def channel_gains(self, stack: Stack, breaks: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The (break, channel) gains of `breaks`, from the equations' (break, target) `gains`."""


class BlockSearch[Costs: CostModel]:
    """A stack's running `sums`, what merging has proposed, and each recording's `penalty`."""

    def __init__(
        self,
        model: Costs,
        sums: RunningSums,
        proposals: Proposals,
        penalty: np.ndarray,
        settings: Settings,
        run: Map,
    ) -> None:
        """Set up the caches of the segments' costs and of the breaks' places. Use `of` to begin."""
        self.model, self.sums, self.proposals, self.penalty = model, sums, proposals, penalty
        self._settings, self._run = settings, run
        self.costs = segment_costs(sums, proposals.jumps, run)
        self.refiner = Refiner(
            numbering=sums.stack.numbering,
            cost=self.costs,
            penalty=penalty,
            place=placing_once(partial(place_breaks, sums=sums, penalty=penalty)),
            losses=partial(transition_losses, sums),
            block=model.block,
        )

    @classmethod
    def of(
        cls, model: Costs, sums: RunningSums, settings: Settings, run: Map
    ) -> BlockSearch[Costs]:
        """Merge the blocks, and set the penalty by the gains of those merges."""
        proposals = propose(sums)
        owner = sums.stack.numbering.owner(proposals.sample)
        return cls(model, sums, proposals, penalty_of(sums, proposals.gains, owner), settings, run)

    def alone(self) -> tuple[BlockPart, np.ndarray]:
        """A recording's part in a study, and its breaks with no allowance for misfit."""
        model, sums, proposals = self.model, self.sums, self.proposals
        search = BlockSearch(
            model, sums, proposals, min_penalty_of(sums), self._settings, self._run
        )
        return BlockPart(model, sums, proposals.jumps), search.breaks()

    def proposed(self) -> np.ndarray:
        """The candidates. Merging never crosses a tile's edge, so those are among them."""
        stack = self.sums.stack
        best = self.proposals.best(stack.numbering, self.penalty, self._settings.n_breaks or 0)
        return union(best, (stack.numbering.starts[:, None] + stack.edges[1:-1]).ravel())

    def breaks(self, min_size: int = _MIN_SIZE) -> np.ndarray:
        """The breaks of any kind at its own penalty, whatever the options say."""
        return self.refiner.breaks(self.proposed(), min_size)

    def criterion(self, candidates: np.ndarray, min_size: int) -> Criterion:
        """The segments between the sharpened `candidates`, their costs and the penalties."""
        stack, cost = self.sums.stack, self.costs
        candidates, transitions = self.refiner.sharpened(candidates, min_size)
        levelled = self.breaks(min_size) if self._settings.changes == "dynamics" else None
        if levelled is not None or len(transitions):
            cost = segment_costs(self.sums, self.proposals.jumps, self._run, levelled, transitions)
        channel_gains = partial(_channel_gains, self.model, stack, cost)
        omega, fields = self._settings.tuning.omega, self.model.fields
        return self.refiner.criterion(candidates, min_size, cost, channel_gains, omega, fields)


@dataclass(frozen=True)
class BlockPart:
    """One recording's running sums as a `model.Part`, which documents the methods."""

    model: CostModel
    sums: RunningSums
    jumps: np.ndarray  # (jump, 2) target and sample
    gaps = np.empty(0, dtype=np.int64)
    tempering = 0.0

    @classmethod
    def of(cls, stack: Stack, summary: tuple[CostModel, np.ndarray, np.ndarray]) -> BlockPart:
        """With each tile's total known, a question reads only the tiles that it is about."""
        model, tile_totals, jumps = summary
        sums = model.running_sums(stack)
        for (tile, (_, stop)), total in zip(stack.spans.items(), tile_totals, strict=True):
            sums.remember(tile, np.array([stop]), total[None])
        return cls(model, sums, jumps)

    @property
    def summary(self) -> tuple[CostModel, np.ndarray, np.ndarray]:
        starts, stops = np.array(list(self.sums.stack.spans.values())).T
        return self.model, self.sums(stops) - self.sums(starts), self.jumps

    @property
    def n_parameters(self) -> np.ndarray:
        return self.sums.equations.n_per_segment

    @property
    def fields(self) -> Record:
        return self.model.fields

    def costs(self, levelled: np.ndarray | None = None, transitions: Sized = ()) -> SegmentCosts:
        return segment_costs(self.sums, self.jumps, serial_map, levelled, transitions)

    def gains(
        self, breaks: np.ndarray, levelled: np.ndarray | None, transitions: Sized
    ) -> np.ndarray:
        return _channel_gains(
            self.model, self.sums.stack, self.costs(levelled, transitions), breaks
        )

    def evidence(self, splits: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        sums = self.sums(splits.ravel()).reshape(len(splits), 3, -1)
        places = self.sums.stack.places_by_tile(splits[:, 1])
        jobs = {tile: (splits[own], sums[own]) for tile, own in places.items()}
        work = partial(_evidence_in_tile, equations=self.sums.equations)
        return [one for found in self.sums.tiles.map(work, jobs, "screening") for one in found]

    def misfit(self, breaks: np.ndarray) -> float:
        work = partial(_merge_between, equations=self.sums.equations)
        jobs = dict.fromkeys(self.sums.stack.spans, breaks)
        gains = np.concatenate(self.sums.tiles.map(work, jobs, "screening"))
        penalty = penalty_of(self.sums, gains, np.zeros(len(gains), dtype=np.int64))
        return (penalty / min_penalty_of(self.sums)).item()

    def transition_losses(self, edges: np.ndarray) -> np.ndarray:
        return transition_losses(self.sums, edges)


def min_penalty_of(sums: RunningSums) -> np.ndarray:
    """Each recording's least penalty for a break."""
    return min_penalty(sums.equations.n_per_segment, sums.stack.n_samples)


def penalty_of(sums: RunningSums, gains: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Each recording's penalty for a break, from the (merge,) `gains` of merging its blocks."""
    stack, n_parameters = sums.stack, sums.equations.n_per_segment
    n_series = stack.n_channels * stack.n_trials
    return break_penalty(gains, owner, n_parameters, stack.n_samples, n_series)


def segment_costs(
    sums: RunningSums,
    jumps: np.ndarray,
    run: Map,
    levelled: np.ndarray | None = None,
    transitions: Sized = (),
) -> SegmentCosts:
    """The deviance of any segment, and a price for each of the (jump, 2) that it runs across.

    Levels and noise are first made alike across the breaks `levelled`, and then no jump counts.
    The samples in the (transition, 2) ranges are left out.
    """
    numbering = sums.stack.numbering
    changed: Sums = sums
    if levelled is not None:
        changed, jumps = dynamics_alone(sums, levelled), jumps[:0]
    if len(transitions):
        changed = without_ranges(changed, np.asarray(transitions), numbering)
    deviances = cached_deviances(changed, sums.equations, numbering, run)
    return SegmentCosts(deviances, numbering, jumps, _JUMP_COST * min_penalty_of(sums))


def _channel_gains(
    model: CostModel, stack: Stack, cost: SegmentCosts, breaks: np.ndarray
) -> np.ndarray:
    gains = gain_of(cost.by_target(parts_of(stack.numbering.splits_of(breaks))))
    return model.channel_gains(stack, breaks, gains)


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
    splits, sums = job
    breaks = splits[:, [1]]
    windows = tile.clipped(splits.clip(breaks - TILE_OVERLAP, breaks + TILE_OVERLAP))[:, [0, 2]]
    evidence = evidence_of(tile, equations, splits[:, 1], sums)(np.arange(len(splits)), windows)
    each = np.split(evidence, np.diff(windows).cumsum()[:-1])
    return list(zip(starmap(np.arange, windows.tolist()), each, strict=True))
