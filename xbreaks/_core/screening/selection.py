"""Stage two: the subset of the candidates with the least information criterion."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..alike import common
from ..arrays import rank_within
from ..limits import IC_STEPS
from ..outcomes import Curve, RecordingError, Status
from ..settings import Settings
from ..solvers.search import Cost, SegmentGraph, eliminate_backward


@dataclass(frozen=True, kw_only=True)
class Criterion:
    """What a method hands to the search."""

    graph: SegmentGraph  # nothing in it depends on `penalty`, so a larger one never adds a break
    cost: Cost
    channel_gains: Callable[[np.ndarray], np.ndarray]  # from breaks to (break, channel)
    # Moves breaks to their final samples, whatever the `penalty`. The second argument numbers the
    # sets of breaks that are neighbours of one another.
    settle: Callable[[np.ndarray, np.ndarray], np.ndarray]
    omega: np.ndarray  # (recording,)
    eta: float
    converged: Callable[[], bool]


@dataclass(frozen=True)
class Selection:
    """The chosen breaks, as samples."""

    breaks: np.ndarray
    score: np.ndarray
    contribution: np.ndarray  # (break, channel)
    capped: np.ndarray  # (recording,)
    ic: list[Curve]  # of each recording


def select_breaks(criterion: Criterion, settings: Settings, min_size: int) -> Selection:
    """Minimise the criterion, and score the breaks."""
    graph, cost, penalty = criterion.graph, criterion.cost, criterion.omega * settings.penalty
    numbering, breaks = graph.numbering, _search(graph, cost, penalty, settings, min_size)
    owner, counts = numbering.owner(breaks), numbering.count(breaks)
    breaks = criterion.settle(breaks, owner)
    gains = criterion.channel_gains(breaks)
    total = gains.sum(axis=1)
    most = len(breaks) if settings.max_breaks is None else settings.max_breaks
    is_kept = rank_within(owner, -total) < most
    positive = np.maximum(gains[is_kept], 0) + 1e-300
    no_curves = [Curve.empty()] * numbering.n_recordings
    return Selection(
        breaks=breaks[is_kept],
        score=(total / penalty[owner])[is_kept],
        contribution=positive / positive.sum(axis=1, keepdims=True),
        capped=counts > most,
        ic=_ic_paths(graph, cost, penalty, counts) if settings.diagnostics else no_curves,
    )


def _search(
    graph: SegmentGraph, cost: Cost, penalty: np.ndarray, settings: Settings, min_size: int
) -> np.ndarray:
    count, numbering = settings.n_breaks, graph.numbering
    if settings.tuning.search == "backward":
        candidates = numbering.apart(graph.points, graph.points)
        each = [
            eliminate_backward(points, numbering, min_size, cost, own, count)
            for points, own in zip(candidates, penalty, strict=True)
        ]
        if common(np.array([count in (None, len(breaks)) for breaks in each])):
            return np.concatenate(each)
    elif count is None:
        return graph.cheapest(cost(graph.ranges), penalty)
    costs, owner = cost(graph.ranges), np.arange(numbering.n_recordings)
    if common(np.isinf(graph.least_by_count(costs, count or 0)[:, -1])):
        raise RecordingError(
            f"n_breaks={count} cannot fit: the candidates hold no {count} that are "
            f"min_size={min_size} samples apart. Give more candidates, or lower "
            "`n_breaks` or `min_size`.",
            Status.BREAKS_DO_NOT_FIT,
        )
    return graph.cheapest_with(costs, owner, np.full(len(owner), count or 0))


def _ic_paths(
    graph: SegmentGraph, cost: Cost, penalty: np.ndarray, n_breaks: np.ndarray
) -> list[Curve]:
    """Each recording's least criterion for the counts of breaks around its `n_breaks`."""
    most = np.maximum(IC_STEPS - 1, n_breaks + IC_STEPS // 2)
    most = np.minimum(most, graph.numbering.count(graph.points) - 2)
    least = graph.least_by_count(cost(graph.ranges), int(most.max()))
    curves = []
    for own, own_most, own_penalty in zip(least, most, penalty, strict=True):
        counts = np.flatnonzero(np.isfinite(own[: own_most + 1]))[-IC_STEPS:]
        curves.append(Curve(counts, own[counts] + own_penalty * counts))
    return curves
