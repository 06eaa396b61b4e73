"""Placing breaks between their neighbours, from the search's equations, tile by tile.

The equations are fitted on both sides of a break. Their log-likelihood ratios are the evidence from
which `location` takes the posterior median and the interval. Where the cost is flat around that
median, the break moves to the middle of the flat stretch.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import ordered_sum, portions
from ..costs.deviance import least_squares, range_deviances
from ..costs.equations import ROWS_AT_ONCE, Equations, Signals, fill_errors, fill_terms
from ..costs.segment_costs import RunningSums
from ..costs.sums import WeightedTile
from ..kernel import lean_kernel
from .location import Evidence, add_evidence, locate

_FLAT_TOLERANCE = 0.1  # penalties above the least cost, within which a place is about as good
# The places tried around a break, as shares of its shorter segment. They are densest near it.
_OFFSETS = np.linspace(-1, 1, 31) * np.abs(np.linspace(-1, 1, 31)) / 3
_MIN_ROWS = 4  # on each side, or an equation's fit means too little to give evidence
_MAX_OPTIMISM = 0.5  # log-likelihood for a row and equation, lest a short side be overcorrected


def place_breaks(splits: np.ndarray, sums: RunningSums, penalty: np.ndarray) -> np.ndarray:
    """The (split, 3) best sample of each break, and the ends of its 95% interval.

    `splits` is (split, 3): start, break and stop. `penalty` is (recording,). On the way, `sums`
    learns its values at the best samples.
    """
    at_splits = sums(splits.ravel()).reshape(len(splits), 3, -1)
    places = sums.stack.places_by_tile(splits[:, 1])
    jobs = {tile: (splits[own], at_splits[own]) for tile, own in places.items()}
    work = partial(_place_in_tile, equations=sums.equations, penalty=penalty)
    locations = np.empty_like(splits)
    for tile, found in zip(jobs, sums.tiles.map(work, jobs, "screening"), strict=True):
        locations[places[tile]], samples, own_sums = found
        sums.remember(tile, samples, own_sums)
    return locations


def evidence_of(
    tile: WeightedTile, equations: Equations, breaks: np.ndarray, sums: np.ndarray
) -> Evidence:
    """The log-likelihood ratios of weighted least-squares fits before and after each of `breaks`.

    `sums` is (break, 3, sum): the running sums at the start, the break and the stop.

    A fit of k parameters to n rows favours each of its own rows by about k / n, as in Akaike's
    criterion. That *optimism* would hold the break in place, and is taken off.
    """
    owner = tile.numbering.owner(breaks)
    totals = np.diff(sums, axis=1)
    n_trials = tile.signals.n_trials
    fits = least_squares(totals.reshape(-1, equations.n_sums), owner.repeat(2), equations)
    coefficients, variance = (one.reshape(-1, 2, *one.shape[1:]) for one in fits)

    first_sum = equations.first_sum[owner, None]
    n_rows = np.maximum(np.take_along_axis(totals, first_sum, axis=2), 1)
    total_weight = np.take_along_axis(totals, first_sum + 1, axis=2)
    variance /= np.where(total_weight > 0, total_weight / n_rows, 1)
    weight = equations.weight[owner] * (n_rows >= _MIN_ROWS).all(axis=1)
    sides = _SideFits(owner, coefficients, variance, weight)
    optimism = np.minimum(equations.n_parameters[owner, None] / n_rows, _MAX_OPTIMISM)
    optimism = ordered_sum(optimism * weight[:, None]) * [-n_trials, n_trials]

    def evidence(numbers: np.ndarray, windows: np.ndarray) -> np.ndarray:
        lengths = np.abs(windows - breaks[numbers, None])
        by_row = np.zeros(lengths.sum() * n_trials)
        rows = np.ascontiguousarray(tile.rows_of(windows))
        scratch = equations.new_columns(), np.empty((2, ROWS_AT_ONCE))
        _add_row_evidence(tile.signals, equations, sides, numbers, rows, *scratch, by_row)
        by_sample = by_row.reshape(-1, n_trials).sum(axis=1)
        return by_sample + optimism[numbers].ravel().repeat(lengths.ravel())

    return evidence


def _place_in_tile(
    tile: WeightedTile,
    job: tuple[np.ndarray, np.ndarray],
    equations: Equations,
    penalty: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`place_breaks` for the `job` of one tile: (split, 3) splits and their (split, 3, sum) sums.

    Returns the locations, those of the best samples that lie inside the tile, and the (sample, sum)
    sums up to these.
    """
    splits, sums = job
    within = tile.numbering.within
    locations, is_own = np.empty_like(splits), np.zeros(len(splits), dtype=bool)
    for part in portions(len(splits), 8 * equations.n_sums):
        evidence = evidence_of(tile, equations, splits[part, 1], sums[part])
        locations[part] = locate(evidence, tile.clipped(splits[part]))
        best = within(locations[part, 0])
        is_own[part] = (within(tile.edges[0]) < best) & (best < within(tile.edges[-1]))
        own = part.start + np.flatnonzero(is_own[part])
        if len(own):
            best = locations[own, 0]
            locations[own, 0] = _centroids(tile, equations, splits[own], sums[own], best, penalty)
    samples = locations[is_own, 0]
    return locations, samples, tile.sums_up_to(samples, equations)


def _centroids(
    tile: WeightedTile,
    equations: Equations,
    splits: np.ndarray,
    sums: np.ndarray,
    best: np.ndarray,
    penalty: np.ndarray,
) -> np.ndarray:
    """The (split,) centroid of the places around each `best` sample that cost about the least.

    A place weighs as much as its cost is below the least plus a tolerance. Where the cost is flat,
    a small change can move its minimum far, but not that centroid. `splits` is (split, 3), and
    `sums` is (split, 3, sum).
    """
    owner, each = tile.numbering.owner(best), np.arange(len(best))
    at_guess, at_best = np.split(tile.sums_up_to(np.append(splits[:, 1], best), equations), 2)
    at_start, at_stop = sums[:, 0] - sums[:, 1] + at_guess, sums[:, 2] - sums[:, 1] + at_guess

    def cost(at_places: np.ndarray, split: np.ndarray, row: np.ndarray) -> np.ndarray:
        rows = np.column_stack([split, row])
        left = range_deviances(at_start, at_places, rows, owner[split], equations)
        right = range_deviances(at_places, at_stop, rows[:, ::-1], owner[split], equations)
        return (left + right).sum(axis=1)

    split, edge = _edges_near(tile.edges, splits, best)
    costs = np.append(cost(at_best, each, each), cost(tile.sums, split, edge))
    split, away = np.append(each, split), np.append(0 * best, tile.edges[edge] - best[split])
    order = np.lexsort([away, split])
    split, away, costs = split[order], away[order], costs[order]

    # Each place stands for the mean of the gaps to its neighbours.
    has_next = split[:-1] == split[1:]
    gaps = np.diff(away) * has_next
    n_gaps = np.append(0, has_next) + np.append(has_next, 0)
    width = np.maximum((np.append(0, gaps) + np.append(gaps, 0)) / np.maximum(n_gaps, 1), 1)
    bar = np.minimum.reduceat(costs, split.searchsorted(each)) + _FLAT_TOLERANCE * penalty[owner]
    mass = np.maximum(bar[split] - costs, 0) * width
    shift = np.round(np.bincount(split, mass * away) / np.bincount(split, mass)).astype(np.int64)
    # The first sample after a step may be set aside as an outlier, and then costs cannot place it.
    return best + shift * (np.abs(shift) > 1)


def _edges_near(
    edges: np.ndarray, splits: np.ndarray, best: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The other places to try, as the number of a split and that of a block edge."""
    reach = np.minimum(best - splits[:, 0], splits[:, 2] - best)[:, None]
    wanted = best[:, None] + np.ceil(reach * _OFFSETS - 1e-9).astype(np.int64)
    near = np.minimum(edges.searchsorted(wanted), len(edges) - 1)
    away = np.abs(edges[near] - best[:, None])
    is_tried = (away > 0) & (away <= reach / 2) & (np.diff(near, prepend=-1) > 0)
    return np.nonzero(is_tried)[0], near[is_tried]


class _SideFits(NamedTuple):
    """The fits before and after each break."""

    owner: np.ndarray  # (split,)
    coefficients: np.ndarray  # (split, side, equation, slot)
    variance: np.ndarray  # (split, side, equation)
    weight: np.ndarray  # (split, equation)


@lean_kernel
def _add_row_evidence(
    signals: Signals,
    equations: Equations,
    sides: _SideFits,
    numbers: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    errors: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """Add all equations' log-likelihood ratios to the (row,) `evidence`.

    The splits `numbers` have the (number, 2) ranges `rows`, which are laid end to end. `columns`
    and `errors` are scratch space.
    """
    offset = 0
    for i in range(len(numbers)):
        split, recording = numbers[i], sides.owner[numbers[i]]
        is_used = equations.is_used[recording]
        for start in range(rows[i, 0], rows[i, 1], ROWS_AT_ONCE):
            stop = min(start + ROWS_AT_ONCE, rows[i, 1])
            fill_terms(signals, recording, equations.terms, is_used, start, stop, columns)
            own = evidence[offset : offset + stop - start]
            offset += len(own)
            for equation in range(sides.weight.shape[1]):
                at, weight = (recording, equation), sides.weight[split, equation]
                if not weight:
                    continue
                for side in range(2):
                    coefficients = sides.coefficients[split, side, equation]
                    of_side = errors[side, : len(own)]
                    fill_errors(columns, equations.chosen[at], coefficients, of_side)
                variance = sides.variance[split, 0, equation], sides.variance[split, 1, equation]
                known = signals.known[recording, equations.target[at], start:stop]
                add_evidence(errors, variance, equations.floor[at][-1], weight, known, own)
