"""Running sums of recordings as they would be without some samples, or some kinds of change."""

import numpy as np

from ..ranges import Numbering
from .deviance import least_squares
from .segment_costs import RunningSums, Sums
from .sums import square_layout


def without(sums_up_to: Sums, ranges: np.ndarray, numbering: Numbering) -> Sums:
    """Leave out the (range, 2), so that isolating one gains nothing."""
    # An empty range at the start of each recording gives every sample one that it has passed.
    ranges = np.vstack([ranges, numbering.starts[:, None].repeat(2, axis=1)])
    starts, stops = ranges[np.lexsort(ranges.T[::-1])].T
    stops = np.maximum.accumulate(stops)
    starts[1:] = np.maximum(starts[1:], stops[:-1])
    each = numbering.apart(sums_up_to(stops) - sums_up_to(starts), starts)
    left_out = np.vstack([own.cumsum(axis=0) for own in each])

    def rest_up_to(samples: np.ndarray) -> np.ndarray:
        n_passed = stops.searchsorted(samples, "right")
        kept_until = np.minimum(samples, np.append(starts, samples.max())[n_passed])
        return sums_up_to(kept_until) - left_out[n_passed - 1]

    return rest_up_to


def dynamics_alone(sums_up_to: RunningSums, breaks: np.ndarray) -> Sums:
    """Give all the segments between a recording's `breaks` one level and one size of noise."""
    equations, numbering = sums_up_to.equations, sums_up_to.stack.numbering
    segments = numbering.segments_of(breaks)
    starts, owner = segments[:, 0], numbering.owner(segments[:, 0])
    at_starts, totals = sums_up_to(starts), sums_up_to.of_ranges(segments)
    layout = square_layout(equations.first_sum, equations.n_parameters, equations.largest)
    # Equations that are padding work on a spare sum, after the others.
    layout[equations.n_parameters == 0] = equations.n_sums

    each = np.arange(len(segments))
    of_level = _with_spare(totals)[each[:, None, None], layout[owner, :, 0]]
    means = of_level / np.where(of_level[..., :1] > 0, of_level[..., :1], np.inf)
    means[..., 0] = 0
    n_rows = np.maximum(totals[each[:, None], equations.first_sum[owner]], 1)
    variance = least_squares(totals, owner, equations)[1]
    firsts = starts.searchsorted(numbering.starts)
    usual = np.add.reduceat(n_rows * np.log(variance), firsts) / np.add.reduceat(n_rows, firsts)
    precision = np.exp(usual[owner]) / variance

    def standardized(sums: np.ndarray, segment: np.ndarray) -> np.ndarray:
        sums, mean = _with_spare(sums), means[segment]
        where = np.arange(len(sums))[:, None, None, None], layout[owner[segment]]
        products = sums[where]
        products = products - mean[..., None] * products[..., :1, :]
        products = products - products[..., :1] * mean[..., None, :]
        sums[where] = products * precision[segment][..., None, None]
        return sums[:, :-1]

    by_recording = numbering.apart(standardized(totals, each), starts)
    before = np.vstack([np.cumsum([0 * own[0], *own[:-1]], axis=0) for own in by_recording])

    def standardized_up_to(samples: np.ndarray) -> np.ndarray:
        segment = starts.searchsorted(samples, "right") - 1
        return before[segment] + standardized(sums_up_to(samples) - at_starts[segment], segment)

    return standardized_up_to


def _with_spare(sums: np.ndarray) -> np.ndarray:
    return np.column_stack([sums, np.zeros(len(sums))])
