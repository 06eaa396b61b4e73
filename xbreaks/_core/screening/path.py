"""Every segmentation that some penalty gives, as the CROPS algorithm finds them.

A penalty adds a line to the least cost of each count of breaks. So the counts that can win are the
corners of the lower convex hull of those costs, and its slopes are the penalties between them.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from ..arrays import portions
from ..limits import LOWEST_PENALTY
from ..outcomes import Steps
from ..recording.timeline import Timeline
from .selection import Criterion

_BYTES_PER_BREAK = 48  # in the largest array that settling the breaks makes


def steps_of(criterion: Criterion, max_breaks: int | None, timeline: Timeline) -> list[Steps]:
    """Each recording's steps from no break to those of the lowest penalty, or to `max_breaks`."""
    graph, omega = criterion.graph, criterion.omega
    costs = criterion.cost(graph.ranges)
    most = graph.numbering.count(graph.cheapest(costs, LOWEST_PENALTY * omega))
    least = graph.least_by_count(costs, int(most.max()))
    hulls = [
        _hull(own[: count + 1], own_omega, max_breaks)
        for own, count, own_omega in zip(least, most, omega, strict=True)
    ]

    sizes = np.concatenate([counts for counts, _, _ in hulls])
    owner = np.arange(len(hulls)).repeat([len(counts) for counts, _, _ in hulls])
    breaks, edges = graph.cheapest_with(costs, owner, sizes), np.append(0, sizes.cumsum())
    for part in portions(len(sizes), _BYTES_PER_BREAK * sizes.max()):
        own = slice(edges[part.start], edges[part.stop])
        step = np.arange(part.stop - part.start).repeat(sizes[part])
        breaks[own] = timeline.position(criterion.settle(breaks[own], step))
    positions = iter(np.split(breaks, edges[1:-1]))
    return [
        Steps([next(positions) for _ in counts], lower, upper) for counts, lower, upper in hulls
    ]


def _hull(
    least: np.ndarray, omega: float, max_breaks: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts of breaks that can win, and the penalties between which each does."""
    fitting = np.flatnonzero(np.isfinite(least))
    added = np.diff(fitting)
    hull = isotonic_regression(-np.diff(least[fitting]) / added, weights=added, increasing=False)
    counts = fitting[hull.blocks] if len(least) > 1 else fitting
    penalties = np.array([np.inf, *hull.x[hull.blocks[:-1]] / omega, LOWEST_PENALTY])
    if max_breaks is not None:
        counts = counts[counts <= max_breaks]
    return counts, penalties[1 : len(counts) + 1], penalties[: len(counts)]
