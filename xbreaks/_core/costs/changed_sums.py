"""Running sums of a recording as it would be without some samples, or some kinds of change."""

from __future__ import annotations

import numpy as np

from ..ranges import edges_of
from .deviance import least_squares
from .segment_costs import RunningSums, Sums
from .sums import square_layout


def without(sums_up_to: Sums, ranges: list[list[int]]) -> Sums:
    """Leave out the `ranges`, so that isolating one gains nothing."""
    starts, stops = np.array(sorted(ranges)).T
    stops = np.maximum.accumulate(stops)
    starts[1:] = np.maximum(starts[1:], stops[:-1])
    left_out = np.cumsum(sums_up_to(stops) - sums_up_to(starts), axis=0)
    left_out = np.vstack([0 * left_out[0], left_out])

    def rest_up_to(samples: np.ndarray) -> np.ndarray:
        n_passed = stops.searchsorted(samples, "right")
        kept_until = np.minimum(samples, np.append(starts, samples.max())[n_passed])
        return sums_up_to(kept_until) - left_out[n_passed]

    return rest_up_to


def dynamics_alone(sums_up_to: RunningSums, breaks: np.ndarray) -> Sums:
    """Give all the segments between `breaks` one level and one size of noise."""
    equations, layout = sums_up_to.equations, square_layout(sums_up_to.equations)
    at_edges = sums_up_to(edges_of(breaks, sums_up_to.recording.n_samples))
    totals = np.diff(at_edges, axis=0)
    segments = np.arange(len(totals))
    of_level = totals[:, layout[:, 0]]
    means = of_level / np.where(of_level[..., :1] > 0, of_level[..., :1], np.inf)
    means[..., 0] = 0
    n_rows = np.maximum(totals[:, equations.first_sum[:-1]], 1)
    variance = np.array(
        [least_squares(at_edges, i, i + 1, equations)[1] for i in range(len(totals))]
    )
    precision = np.exp(np.average(np.log(variance), axis=0, weights=n_rows)) / variance

    def standardized(sums: np.ndarray, segment: np.ndarray) -> np.ndarray:
        products, mean = sums[:, layout], means[segment]
        products = products - mean[..., None] * products[..., :1, :]
        products = products - products[..., :1] * mean[..., None, :]
        sums[:, layout] = products * precision[segment][..., None, None]
        return sums

    before = np.cumsum([0 * totals[0], *standardized(totals, segments)], axis=0)

    def standardized_up_to(samples: np.ndarray) -> np.ndarray:
        segment = breaks.searchsorted(samples, "right")
        return before[segment] + standardized(sums_up_to(samples) - at_edges[segment], segment)

    return standardized_up_to
