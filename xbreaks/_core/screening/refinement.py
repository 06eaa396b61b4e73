"""From rough candidates to exact ones, for the default method."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..costs.cost import Likelihood, Sums
from ..costs.equations import least_squares, range_deviances, residuals
from ..costs.tile_sums import WeightedTile
from ..ranges import edges_of, gain_of, parts_of, splits_of
from ..search_model.model import Model
from ..solvers.search import Cost
from .location import Location, locate, log_likelihood_ratio
from .penalty import RESTLESS

_ROUNDS = 2
_BRIEF = 4  # times shorter than both neighbours
# A step between two others has a ratio of 1, and an even ramp of 1/7.
_GRADUAL, _GRADUAL_IF_BRIEF = 0.5, 0.7


class Locator:
    """Places breaks between their neighbours, each only once."""

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self._known: dict[tuple[int, ...], Location] = {}

    def __call__(self, breaks: np.ndarray) -> np.ndarray:
        """The (break, 3) best, lower and upper sample of each."""
        likelihood, recording = self._likelihood, self._likelihood.recording
        splits = list(map(tuple, splits_of(breaks, recording.n_samples).tolist()))
        if new := [split for split in splits if split not in self._known]:
            sums = likelihood.sums.up_to(np.ravel(new)).reshape(len(new), 3, -1)
            jobs: dict[int, list] = {}
            for split, own in zip(new, sums, strict=True):
                jobs.setdefault(int(recording.tile_of(split[1])), []).append((split, own))
            found = likelihood.tiles.map(
                partial(_locate_all, model=likelihood.model), jobs, "screening"
            )
            for (tile, job), (locations, samples, sums) in zip(jobs.items(), found, strict=True):
                self._known.update(zip((split for split, _ in job), locations, strict=True))
                likelihood.sums.remember(tile, samples, sums)
        return np.array([self._known[split] for split in splits], dtype=np.int64).reshape(-1, 3)


def sharpened(
    candidates: np.ndarray,
    best_of: Callable[[np.ndarray], np.ndarray],
    likelihood: Likelihood,
    locator: Locator,
) -> tuple[np.ndarray, list[list[int]]]:
    """`candidates` with the exact samples of the best, and the start and stop of each transition.

    A transition keeps a single candidate.
    """
    gradual: list[list[int]] = []
    for _ in range(_ROUNDS):
        breaks = best_of(candidates)
        for first, last in _transitions(breaks, likelihood):
            reach = min((last - first) // 2, 2 * likelihood.block)
            if last - first > likelihood.block:  # else it is the one block that holds a break
                gradual.append([first, last])
            candidates = candidates[(candidates < first - reach) | (candidates > last + reach)]
            breaks = np.union1d(breaks[(breaks < first) | (breaks > last)], (first + last) // 2)
        exact = locator(breaks)[:, 0]
        if set(exact.tolist()) <= set(candidates.tolist()):
            break
        candidates = np.union1d(candidates, exact)
    return candidates, gradual


def without(sums_up_to: Sums, ranges: list[list[int]]) -> Sums:
    """Running sums that leave out the `ranges`, so that isolating one gains nothing."""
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


def refined(
    breaks: np.ndarray, locator: Locator, cost: Cost, n_samples: int, min_size: int, penalty: float
) -> np.ndarray:
    """Each break at its best sample, unless that leaves one too close or not worth `penalty`."""

    def gains(at: np.ndarray) -> np.ndarray:
        return gain_of(cost(parts_of(splits_of(at, n_samples))))

    moved = locator(breaks)[:, 0]
    least = np.minimum(gains(breaks), penalty) if (moved != breaks).any() else penalty
    while (moved != breaks).any():
        short = np.diff(edges_of(moved, n_samples)) < min_size
        harmed = short[:-1] | short[1:] if short.any() else gains(moved) < least
        if not harmed.any():
            break
        # A break that has stayed in place can only have been harmed by its neighbours.
        stayed = np.pad(harmed & (moved == breaks), 1)
        moved = np.where(harmed | stayed[:-2] | stayed[2:], breaks, moved)
    return moved


def _transitions(breaks: np.ndarray, likelihood: Likelihood) -> list[list[int]]:
    """The start and stop of the segments that lead gradually from one model to the next.

    Such a segment's first half is more like what came before, and its second like what follows.
    Unless it is brief, it must also be weak, or a long slope would lose one of its two breaks.
    """
    if len(breaks) < 2:
        return []
    edges, found = edges_of(breaks, likelihood.recording.n_samples), []
    length, middles = np.diff(edges), (breaks[:-1] + breaks[1:]) // 2
    halves = np.diff(likelihood.sums.up_to(np.sort(np.concatenate([edges, middles]))), axis=0)
    wholes = [halves[0], *(halves[1:-1:2] + halves[2:-1:2]), halves[-1]]
    from_zero = np.column_stack([np.zeros(7, dtype=np.int64), np.arange(1, 8)])
    for i in range(1, len(breaks)):
        (before, own, after), (early, late) = wholes[i - 1 : i + 2], halves[2 * i - 1 : 2 * i + 1]
        parts = [before, own, after, before + early, late + after, before + late, early + after]
        costs = range_deviances(np.array([0 * own, *parts]), from_zero, likelihood.equations)
        costs = costs @ likelihood.model.weight
        # What it loses to give each half to its own neighbour, and to the other one.
        in_order, swapped = costs[3:].reshape(2, 2).sum(axis=1) - costs[:3].sum()
        if _BRIEF * length[i] <= min(length[i - 1], length[i + 1]):
            is_gradual = in_order < _GRADUAL_IF_BRIEF * swapped
        else:
            is_gradual = in_order < min(_GRADUAL * swapped, RESTLESS * likelihood.penalty)
        if is_gradual:
            found.append(edges[i : i + 2].tolist())
    return found


def _locate_all(
    tile: WeightedTile, job: list, model: Model
) -> tuple[list[Location], list[int], np.ndarray]:
    """The locations, and the sums up to those that this tile is in charge of."""
    locations = [_locate(tile, model, split, sums) for split, sums in job]
    own = [best for best, _, _ in locations if tile.edges[0] < best < tile.edges[-1]]
    return locations, own, tile.sums_up_to(own, model.equations)


def _locate(tile: WeightedTile, model: Model, split: tuple[int, ...], sums: np.ndarray) -> Location:
    (values, _, n_trials), equations, (start, guess, stop) = tile.signals, model.equations, split
    sides = [least_squares(sums, side, side + 1, equations) for side in (0, 1)]
    counts, of_level = equations.first_sum[:-1], equations.first_sum[:-1] + 1
    totals = sums[1:] - sums[:-1]
    n_rows = np.maximum(totals[:, counts], 1)
    mean_weight = np.where(totals[:, of_level] > 0, totals[:, of_level] / n_rows, 1)
    variance = np.array([variance for _, variance in sides]) / mean_weight
    weight = model.weight * (n_rows > 3).all(axis=0)
    # A fit favours its own samples by this much each, which would hold the break in place.
    optimism = np.minimum(equations.n_parameters / n_rows, 0.5) @ weight * n_trials

    def evidence_between(first: int, last: int) -> np.ndarray:
        low, high = (first - tile.first) * n_trials, (last - tile.first) * n_trials
        errors = np.array(
            [residuals(values, n_trials, equations, one, low, high) for one, _ in sides]
        )
        counted = weight[:, None] * tile.signals.known[:, low:high]
        evidence = log_likelihood_ratio(errors, variance, model.floor, counted)
        evidence = evidence.reshape(-1, n_trials).sum(axis=1)
        evidence[: guess - first] -= optimism[0]
        evidence[guess - first :] += optimism[1]
        return evidence

    end = tile.first + values.shape[1] // n_trials
    return locate(evidence_between, max(start, tile.first), guess, min(stop, end))
