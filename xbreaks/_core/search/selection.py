"""Stage two: the subset of the candidates with the least information criterion, at any penalty."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from ..arrays import portions, rank_within, union
from ..data.samples import Numbering, Timeline
from ..outcomes import Curve, Fields, Record, RecordingError, Status, common
from ..settings import IC_STEPS, LOWEST_PENALTY, Settings
from .optimal import Cost, SegmentGraph, eliminate_backward

_BYTES_PER_BREAK = 48  # in the largest array that settling the breaks makes


@dataclass(frozen=True, kw_only=True)
class Criterion:
    """The information criterion: the sum of the segments' costs, plus omega for each break."""

    graph: SegmentGraph  # nothing in it depends on `penalty`, so a larger one never adds a break
    cost: Cost
    channel_gains: Callable[[np.ndarray], np.ndarray]  # from breaks to (break, channel)
    # Moves breaks to their final samples, whatever the `penalty`. The second argument numbers the
    # sets of breaks that are neighbours of one another.
    settle: Callable[[np.ndarray, np.ndarray], np.ndarray]
    omega: np.ndarray  # (recording,)
    fields: Record  # the model's own, which are the same for all the recordings
    converged: Callable[[], bool]  # whether every cost so far did


@dataclass(frozen=True)
class Selection:
    """The chosen breaks, as samples."""

    breaks: np.ndarray
    score: np.ndarray
    contribution: np.ndarray  # (break, channel)
    capped: np.ndarray  # (recording,)
    ic: list[Curve]  # of each recording


def select_breaks(criterion: Criterion, settings: Settings, min_size: int) -> Selection:
    """Minimise the criterion, and score each break by its gain over the penalty.

    Where there are more than `max_breaks`, those that gain most are kept.
    """
    graph, cost, numbering = criterion.graph, criterion.cost, criterion.graph.numbering
    penalty = criterion.omega * settings.penalty
    breaks = _minimise(graph, cost, penalty, settings, min_size)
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
        ic=_criterion_by_count(graph, cost, penalty, counts) if settings.diagnostics else no_curves,
    )


def _minimise(
    graph: SegmentGraph, cost: Cost, penalty: np.ndarray, settings: Settings, min_size: int
) -> np.ndarray:
    """The breaks by optimal partitioning, or by segment neighbourhood if their count is given.

    Backward elimination takes their place on request, unless it misses that count.
    """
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
        return graph.optimal_partition(cost(graph.ranges), penalty)
    costs, owner = cost(graph.ranges), np.arange(numbering.n_recordings)
    if common(np.isinf(graph.min_cost_by_count(costs, count or 0)[:, -1])):
        raise RecordingError(
            f"n_breaks={count} cannot fit: the candidates hold no {count} that are "
            f"min_size={min_size} samples apart. Give more candidates, or lower "
            "`n_breaks` or `min_size`.",
            Status.BREAKS_DO_NOT_FIT,
        )
    return graph.segment_neighbourhood(costs, owner, np.full(len(owner), count or 0))


def _criterion_by_count(
    graph: SegmentGraph, cost: Cost, penalty: np.ndarray, n_breaks: np.ndarray
) -> list[Curve]:
    """Each recording's least criterion for the counts of breaks around its `n_breaks`."""
    most = np.maximum(IC_STEPS - 1, n_breaks + IC_STEPS // 2)
    most = np.minimum(most, graph.numbering.count(graph.points) - 2)
    least = graph.min_cost_by_count(cost(graph.ranges), int(most.max()))
    curves = []
    for own, own_most, own_penalty in zip(least, most, penalty, strict=True):
        counts = np.flatnonzero(np.isfinite(own[: own_most + 1]))[-IC_STEPS:]
        curves.append(Curve(counts, own[counts] + own_penalty * counts))
    return curves


def path_fields(criterion: Criterion, max_breaks: int | None, timeline: Timeline) -> Fields:
    """Every segmentation that some penalty gives, from no break on, or up to `max_breaks`.

    A penalty adds a line to the least cost of each count of breaks. So the counts that can win are
    the corners of the lower convex hull of those costs, and its slopes are the penalties between
    them. CROPS (Haynes, Eckley and Fearnhead, 2017) finds the same path by repeated searches.
    """
    graph, omega = criterion.graph, criterion.omega
    costs = criterion.cost(graph.ranges)
    most = graph.numbering.count(graph.optimal_partition(costs, LOWEST_PENALTY * omega))
    least = graph.min_cost_by_count(costs, int(most.max()))
    hulls = [
        _lower_hull(own[: count + 1], own_omega, max_breaks)
        for own, count, own_omega in zip(least, most, omega, strict=True)
    ]

    sizes = np.concatenate([counts for counts, _, _ in hulls])
    owner = np.arange(len(hulls)).repeat([len(counts) for counts, _, _ in hulls])
    breaks, edges = graph.segment_neighbourhood(costs, owner, sizes), np.append(0, sizes.cumsum())
    for part in portions(len(sizes), _BYTES_PER_BREAK * sizes.max()):
        own = slice(edges[part.start], edges[part.stop])
        step = np.arange(part.stop - part.start).repeat(sizes[part])
        breaks[own] = timeline.position(criterion.settle(breaks[own], step))

    step_counts, lowers, uppers = zip(*hulls, strict=True)
    own_breaks = np.split(breaks, np.cumsum([counts.sum() for counts in step_counts])[:-1])
    return {
        "omega": omega,
        "step_n_breaks": step_counts,
        "penalty_lower": lowers,
        "penalty_upper": uppers,
        "step_break_index": map(_by_step, own_breaks, step_counts, strict=True),
    }


def _by_step(breaks: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The `breaks` of one step after another as (step, break), padded with -1."""
    table = np.full((len(counts), counts[-1]), -1)
    table[np.arange(counts[-1]) < counts[:, None]] = breaks
    return table


def _lower_hull(
    least: np.ndarray, omega: float, max_breaks: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts of breaks that can win, and the lower and upper penalty of each, over `omega`.

    `least` is the least cost of each count. Isotonic regression of its slopes gives the hull's.
    """
    fitting = np.flatnonzero(np.isfinite(least))
    added = np.diff(fitting)
    hull = isotonic_regression(-np.diff(least[fitting]) / added, weights=added, increasing=False)
    counts = fitting[hull.blocks] if len(least) > 1 else fitting
    penalties = np.array([np.inf, *hull.x[hull.blocks[:-1]] / omega, LOWEST_PENALTY])
    if max_breaks is not None:
        counts = counts[counts <= max_breaks]
    return counts, penalties[1 : len(counts) + 1], penalties[: len(counts)]


def require_room(numbering: Numbering, min_size: int, n_breaks: int) -> None:
    """Refuse a `min_size` or an `n_breaks` that the recording is too short for."""
    lengths, n_samples = numbering.lengths, int(numbering.lengths[0])
    if common(lengths < min_size):
        raise RecordingError(
            f"Too few samples: min_size is {min_size} and the recording has {n_samples}. "
            "Lower `min_size`.",
            Status.TOO_FEW_SAMPLES,
        )
    if common(lengths < (n_breaks + 1) * min_size):
        raise RecordingError(
            f"n_breaks={n_breaks} cannot fit: {n_samples} samples hold at most "
            f"{n_samples // min_size - 1} breaks with min_size={min_size}. "
            "Lower `n_breaks` or `min_size`.",
            Status.BREAKS_DO_NOT_FIT,
        )


def with_room(
    candidates: np.ndarray, numbering: Numbering, min_size: int, n_breaks: int
) -> np.ndarray:
    """Add evenly spaced candidates to the recordings that have too few for `n_breaks`."""
    candidates = numbering.inside(candidates, 1)
    if n_breaks == 0:
        return candidates
    reached, room = numbering.starts.tolist(), np.zeros(numbering.n_recordings)
    inside = numbering.inside(candidates, min_size)
    for candidate, owner in zip(inside.tolist(), numbering.owner(inside).tolist(), strict=True):
        if candidate - reached[owner] >= min_size:
            reached[owner] = candidate
            room[owner] += 1
    even = np.arange(1, n_breaks + 1) * numbering.lengths[:, None] // (n_breaks + 1)
    return union(candidates, (numbering.starts[:, None] + even)[room < n_breaks].ravel())
