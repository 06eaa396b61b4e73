"""Placing the default's breaks between their neighbours, tile by tile."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..costs.deviance import least_squares, range_deviances
from ..costs.equations import Equations, residuals
from ..costs.segment_costs import RunningSums
from ..costs.tile import WeightedTile
from .location import Location, Split, locate, located_once, log_likelihood_ratio

_TOLERANCE = 0.1  # of the penalty: places that cost so little more than the best are as good
# The places tried around a break, as shares of its shorter segment. They are densest near it.
_OFFSETS = np.linspace(-1, 1, 31) * np.abs(np.linspace(-1, 1, 31)) / 3
_FEWEST_ROWS = 4  # on each side, for an equation to have a say


class Locator:
    """Places each break only once."""

    def __init__(self, sums: RunningSums, penalty: float) -> None:
        self.sums, self._penalty = sums, penalty
        self._known: dict[Split, Location] = {}

    def __call__(self, splits: np.ndarray) -> np.ndarray:
        """The best sample of the break in each (split, 3), and the ends of its 95% interval."""
        return located_once(splits, self._known, self._locations)

    def _locations(self, splits: list[Split]) -> dict[Split, Location]:
        sums = self.sums
        by_split: dict[Split, Location] = {}
        with_sums = zip(splits, sums(np.ravel(splits)).reshape(len(splits), 3, -1), strict=True)
        jobs = sums.recording.group_by_tile(with_sums, [split[1] for split in splits])
        work = partial(_locate_all, equations=sums.equations, penalty=self._penalty)
        for tile, found in zip(jobs, sums.tiles.map(work, jobs, "screening"), strict=True):
            locations, samples, own_sums = found
            by_split |= locations
            sums.remember(tile, samples, own_sums)
        return by_split


def _locate_all(
    tile: WeightedTile, job: list[tuple[Split, np.ndarray]], equations: Equations, penalty: float
) -> tuple[dict[Split, Location], list[int], np.ndarray]:
    """The locations, and the sums up to those that this tile is in charge of."""
    locations, own = {}, []
    for split, sums in job:
        first, last = max(split[0], tile.first), min(split[2], tile.end)
        location = locate(evidence_of(tile, equations, split, sums), first, split[1], last)
        if tile.edges[0] < location.best < tile.edges[-1]:
            best = _centre(tile, equations, split, sums, location.best, _TOLERANCE * penalty)
            location = location._replace(best=best)
            own.append(best)
        locations[split] = location
    return locations, own, tile.sums_up_to(own, equations)


def evidence_of(
    tile: WeightedTile, equations: Equations, split: Split, sums: np.ndarray
) -> Callable[[int, int], np.ndarray]:
    """Fit the two segments. Returns what compares their likelihoods between any two samples."""
    signals, n_trials, guess = tile.signals, tile.signals.n_trials, split[1]
    fits, variances = zip(*(least_squares(sums, i, i + 1, equations) for i in (0, 1)), strict=True)
    totals, counts = np.diff(sums, axis=0), equations.first_sum[:-1]
    n_rows, total_weight = np.maximum(totals[:, counts], 1), totals[:, counts + 1]
    variance = np.array(variances) / np.where(total_weight > 0, total_weight / n_rows, 1)
    weight = equations.weight * (n_rows >= _FEWEST_ROWS).all(axis=0)
    # A fit favours its own samples by this much each, which would hold the break in place.
    optimism = np.minimum(equations.n_parameters / n_rows, 0.5) @ weight * n_trials

    def evidence_between(first: int, last: int) -> np.ndarray:
        low, high = (first - tile.first) * n_trials, (last - tile.first) * n_trials
        errors = np.array([residuals(signals, equations, fit, low, high) for fit in fits])
        counted = weight[:, None] * signals.known[equations.target, low:high]
        evidence = log_likelihood_ratio(errors, variance, equations.least_variance, counted)
        evidence = evidence.reshape(-1, n_trials).sum(axis=1)
        evidence[: guess - first] -= optimism[0]
        evidence[guess - first :] += optimism[1]
        return evidence

    return evidence_between


def _centre(
    tile: WeightedTile,
    equations: Equations,
    split: Split,
    sums: np.ndarray,
    best: int,
    tolerance: float,
) -> int:
    """The middle of the places around `best` that cost about the least.

    Where the cost is flat, a trifle can move its minimum far, but not that middle.
    """
    start, guess, stop = split
    reach = min(best - start, stop - best)
    near = tile.edges.searchsorted(best + reach * _OFFSETS).clip(0, len(tile.edges) - 1)
    edges = tile.edges[near]
    places = np.union1d(edges[np.abs(edges - best) <= reach / 2], best)
    if len(places) == 1:
        return best
    at_guess, *at_places = tile.sums_up_to([guess, *places.tolist()], equations)
    at_start, at_stop = sums[[0, 2]] - sums[1] + at_guess
    rows = np.array([at_start, *at_places, at_stop])
    last = len(rows) - 1
    halves = np.array([half for row in range(1, last) for half in ((0, row), (row, last))])
    costs = (range_deviances(rows, halves, equations) @ equations.weight).reshape(-1, 2).sum(axis=1)
    mass = np.maximum(tolerance + costs.min() - costs, 0) * np.gradient(places)
    centre = round(mass @ places / mass.sum())
    # The first sample after a step may be set aside as an outlier, and then costs cannot place it.
    return centre if abs(centre - best) > 1 else best
