"""Every segmentation that some penalty gives, as the CROPS algorithm finds them.

A penalty adds a line to the least cost of each count of breaks. So the counts that can win are the
corners of the lower convex hull of those costs, and its slopes are the penalties between them.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import isotonic_regression

from ..limits import LOWEST_PENALTY
from ..outcomes import Steps
from ..recording.timeline import Timeline
from .selection import Criterion


def steps_of(criterion: Criterion, max_breaks: int | None, timeline: Timeline) -> list[Steps]:
    """Each recording's steps from no break to those of the lowest penalty, or to `max_breaks`."""
    graph, omega = criterion.graph, criterion.omega
    costs = criterion.cost(graph.ranges)
    most = graph.numbering.count(graph.cheapest(costs, LOWEST_PENALTY * omega))
    least, breaks = graph.cheapest_by_count(costs, int(most.max()))
    hulls = [
        _hull(own[: count + 1], own_omega, max_breaks)
        for own, count, own_omega in zip(least, most, omega, strict=True)
    ]

    choices = [
        breaks[owner, count, :count] for owner, hull in enumerate(hulls) for count in hull[0]
    ]
    sizes = np.array([len(choice) for choice in choices])
    settled = criterion.settle(np.concatenate(choices), np.arange(len(choices)).repeat(sizes))
    positions = iter(np.split(timeline.position(settled), sizes.cumsum()[:-1]))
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
