"""Every segmentation that some penalty gives, as the CROPS algorithm finds them.

A penalty adds a line to the least cost of each count of breaks. So the counts that can win are the
corners of the lower convex hull of those costs, and its slopes are the penalties between them.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import isotonic_regression

from ..limits import LOWEST_PENALTY
from ..outcomes import Steps
from ..recording.recording import Timeline
from .selection import Criterion


def steps_of(criterion: Criterion, max_breaks: int | None, timeline: Timeline) -> Steps:
    """The steps from no break to those of the lowest penalty, or to at most `max_breaks`."""
    graph, omega = criterion.graph, criterion.omega
    costs = criterion.cost(graph.ranges)
    most = len(graph.cheapest(costs, LOWEST_PENALTY * omega))
    least, breaks = graph.cheapest_by_count(costs, most)

    fitting = np.flatnonzero(np.isfinite(least))
    added = np.diff(fitting)
    hull = isotonic_regression(-np.diff(least[fitting]) / added, weights=added, increasing=False)
    counts = fitting[hull.blocks] if most else fitting
    penalties = np.array([np.inf, *hull.x[hull.blocks[:-1]] / omega, LOWEST_PENALTY])

    counts = counts[counts <= (most if max_breaks is None else max_breaks)]
    chosen = criterion.settle([breaks[count, :count] for count in counts])
    lower, upper = penalties[1 : len(counts) + 1], penalties[: len(counts)]
    return Steps(list(map(timeline.position, chosen)), lower, upper)
