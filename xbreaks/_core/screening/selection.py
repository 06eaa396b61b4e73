"""Stage two: the subset of the candidates with the least information criterion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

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
    # Moves each of several choices of breaks to its final samples, whatever the `penalty`.
    settle: Callable[[list[np.ndarray]], list[np.ndarray]]
    omega: float
    eta: float
    converged: Callable[[], bool]


@dataclass(frozen=True)
class Selection:
    """The chosen breaks, as samples."""

    breaks: np.ndarray
    score: np.ndarray
    contribution: np.ndarray  # (break, channel)
    capped: bool
    ic: Curve


def select_breaks(criterion: Criterion, settings: Settings, min_size: int) -> Selection:
    """Minimise the criterion, and score the breaks."""
    graph, cost, penalty = criterion.graph, criterion.cost, criterion.omega * settings.penalty
    [breaks] = criterion.settle([_search(graph, cost, penalty, settings, min_size)])
    gains = criterion.channel_gains(breaks)
    total = gains.sum(axis=1)
    strongest = np.sort(np.argsort(-total, kind="stable")[: settings.max_breaks])
    positive = np.maximum(gains[strongest], 0) + 1e-300
    return Selection(
        breaks=breaks[strongest],
        score=total[strongest] / penalty,
        contribution=positive / positive.sum(axis=1, keepdims=True),
        capped=len(strongest) < len(breaks),
        ic=_ic_path(graph, cost, penalty, len(breaks)) if settings.diagnostics else Curve.empty(),
    )


def _search(
    graph: SegmentGraph, cost: Cost, penalty: float, settings: Settings, min_size: int
) -> np.ndarray:
    count, (*candidates, n_samples) = settings.n_breaks, graph.points[1:]
    if settings.tuning.search == "backward":
        inside = np.array(candidates, dtype=np.int64)
        breaks = eliminate_backward(inside, n_samples, min_size, cost, penalty, count)
        if count in (None, len(breaks)):
            return breaks
    elif count is None:
        return graph.cheapest(cost(graph.ranges), penalty)
    least, breaks = graph.cheapest_by_count(cost(graph.ranges), count or 0)
    if np.isinf(least[-1]):
        raise RecordingError(
            f"n_breaks={count} cannot fit: the candidates hold no {count} that are "
            f"min_size={min_size} samples apart. Give more candidates, or lower "
            "`n_breaks` or `min_size`.",
            Status.BREAKS_DO_NOT_FIT,
        )
    return breaks[-1]


def _ic_path(graph: SegmentGraph, cost: Cost, penalty: float, n_breaks: int) -> Curve:
    """The least criterion for the counts of breaks around `n_breaks`."""
    most = min(max(IC_STEPS - 1, n_breaks + IC_STEPS // 2), len(graph.points) - 2)
    least, _ = graph.cheapest_by_count(cost(graph.ranges), most)
    counts = np.flatnonzero(np.isfinite(least))[-IC_STEPS:]
    return Curve(counts, least[counts] + penalty * counts)
