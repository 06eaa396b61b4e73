"""The model that the default searches by, and each tile of a recording as that model sees it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..costs.deviance import least_squares
from ..costs.equations import Equations, Signals, residuals
from ..costs.sums import running_sums
from ..costs.tile import WeightedTile, block_edges
from ..recording.jumps import are_jumps
from ..recording.recording import Recording
from ..recording.tiles import Tiles
from ..screening.penalty import least_penalty
from ..settings import Settings
from .averaging import Averaged, average_equations
from .derived import Derived
from .signals import Basis, SignalTile, excerpt_signals, signal_tiles
from .terms import Dictionary, select_terms
from .volatility import Volatility
from .weights import counted_rows, outlier_weights, start_weights

_SHORTEST_BLOCK = 3  # rows, the fewest that have a level and a variance
_LONGEST_BLOCK = 128  # samples: a burst of a few hundred still shows in the longest recording
# Equations are compared on as many blocks as this many operations allow, within these bounds.
_COMPARING_WORK, _COMPARING_BLOCKS = 150_000, (96, 1024)
_LEAP = 0.1  # the outlier weight below which an error may be a jump


@dataclass(frozen=True)
class Pilot:
    """Each target's fullest equation, fitted with no break. Its errors give the rows' weights."""

    derived: Derived
    equations: Equations
    coefficients: np.ndarray
    variance: np.ndarray  # (target,)
    start: np.ndarray  # (target, row) the weights of the recording's first rows

    def weigh(self, signals: Signals, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The (target, row) errors, outlier weights and start weights, from sample `first` on."""
        values, known, n_trials, first_target = signals
        errors = residuals(values, n_trials, self.equations, self.coefficients, 0, known.shape[1])
        start = self.start[:, first * n_trials :][:, : known.shape[1]]
        errors[:, : start.shape[1]] *= np.sqrt(start)
        counted = counted_rows(signals, self.equations, self.derived.needs(first_target))
        return errors, outlier_weights(errors, counted, self.equations.least_variance), start

    def surprise(self, errors: np.ndarray, weights: np.ndarray, n_trials: int) -> np.ndarray:
        """The sum of each sample's squared standardised errors."""
        by_row = (1 / self.variance) @ (errors**2 * (weights > 0))
        return by_row.reshape(-1, n_trials).sum(axis=1)


@dataclass(frozen=True)
class SearchModel:
    """All that it takes to weigh the rows of a tile, and to cost its segments."""

    basis: Basis
    pilot: Pilot
    volatility: Volatility
    equations: Equations
    share: np.ndarray  # (equation,) of its target
    eta: float
    block: float  # the typical number of samples in the segments that merging starts from

    @property
    def n_parameters(self) -> float:
        """Of a segment. Each equation's count by its share."""
        return float(self.share @ self.equations.n_parameters)

    @property
    def least_penalty(self) -> float:
        return float(least_penalty(self.n_parameters, self.basis.n_samples))


def model_recording(
    recording: Recording, settings: Settings
) -> tuple[SearchModel, Tiles[WeightedTile]]:
    """Choose the model on an excerpt, and weigh every tile by it."""
    basis, tiles = signal_tiles(recording)
    model = _choose_model(excerpt_signals(recording, tiles), basis, settings)
    weigh = partial(_weighted_tile, model=model, n_tiles=len(recording.spans))
    return model, tiles.then(weigh, recording.spans, "candidates")


def _choose_model(signals: Signals, basis: Basis, settings: Settings) -> SearchModel:
    n_trials, n_targets = signals.n_trials, len(signals.known)
    n_samples = signals.known.shape[1] // n_trials
    derived = Derived.of(signals, basis.floor)
    signals = derived.added_to(signals)
    dictionary = Dictionary.of(basis, derived)
    eta = dictionary.default_eta(n_targets) if settings.tuning.eta is None else settings.tuning.eta

    with_lags = signals._replace(known=signals.known.copy())
    with_lags.known[:, : dictionary.longest_lag * n_trials] = False
    needs = derived.needs(basis.first_target)
    offered = dictionary.offered(signals, needs, simultaneous=settings.changes == "any")
    chosen = select_terms(with_lags, dictionary, offered, basis.given, eta)
    pilot = _fit_pilot(with_lags, derived, dictionary, chosen)

    errors, robust, start = pilot.weigh(signals, 0)
    volatility = Volatility.of(errors, robust, basis.floor, n_trials)
    # An equation must not get away with calling every step an outlier, so these count in part.
    weights = volatility.damped(errors, np.sqrt(robust), basis.floor, n_trials)
    weights[:, : start.shape[1]] *= start
    n_blocks = np.clip(_COMPARING_WORK / pilot.equations.work, *_COMPARING_BLOCKS)
    block = max(n_samples / n_blocks, _SHORTEST_BLOCK / n_trials)
    edges = block_edges(pilot.surprise(errors, robust, n_trials), block) * n_trials
    averaged = average_equations(signals, weights, edges, dictionary, chosen, basis)

    pilot, averaged = _without_idle_signals(pilot, averaged, basis.first_target + n_targets)
    block = _block_length(averaged, basis.n_samples, n_trials)
    return SearchModel(basis, pilot, volatility, *averaged, eta, block)


def _fit_pilot(
    signals: Signals, derived: Derived, dictionary: Dictionary, chosen: list[list[int]]
) -> Pilot:
    values, known, n_trials, _ = signals
    equations = Equations.of(dictionary.terms, dictionary.floor, chosen, np.arange(len(chosen)))
    n_rows = known.shape[1]
    sums = running_sums(values, n_trials, equations, known.astype(float), np.array([0, n_rows]))
    coefficients, variance = least_squares(sums, 0, 1, equations)
    errors = residuals(values, n_trials, equations, coefficients, 0, n_rows)
    start = start_weights(signals, equations, coefficients, errors, dictionary.longest_lag)
    return Pilot(derived, equations, coefficients, variance, start)


def _without_idle_signals(pilot: Pilot, averaged: Averaged, first: int) -> tuple[Pilot, Averaged]:
    """Drop the derived signals, numbered from `first`, that the pilot does not use."""
    used = np.union1d(np.arange(first), pilot.equations.terms[:, 0])

    def renumbered(equations: Equations) -> Equations:
        terms = equations.terms.copy()
        terms[:, 0] = used.searchsorted(terms[:, 0])
        return equations._replace(terms=terms)

    derived = Derived(*(field[used[first:] - first] for field in pilot.derived))
    equations = renumbered(pilot.equations)
    pilot = Pilot(derived, equations, pilot.coefficients, pilot.variance, pilot.start)
    return pilot, averaged._replace(equations=renumbered(averaged.equations))


def _block_length(averaged: Averaged, n_samples: int, n_trials: int) -> float:
    """Two rows for each parameter, if that leaves 80 blocks, and longer in a long recording."""
    n_parameters = np.average(averaged.equations.n_parameters, weights=averaged.share)
    for_terms = min(2 * n_parameters / n_trials, n_samples / 80)
    return min(max(_SHORTEST_BLOCK / n_trials, for_terms, np.sqrt(n_samples) / 16), _LONGEST_BLOCK)


def _weighted_tile(
    tile: SignalTile, span: tuple[int, int], model: SearchModel, n_tiles: int
) -> WeightedTile:
    """Weigh the rows, and sum them in blocks over the `span` of samples."""
    pilot, floor = model.pilot, model.basis.floor
    signals, first = pilot.derived.added_to(tile[0]), tile[1]
    n_trials, own = signals.n_trials, slice(span[0] - first, span[1] - first)
    errors, weights, start = pilot.weigh(signals, first)
    jumps = _jumps(signals, weights, own, floor, n_tiles) + np.array([0, first])
    edges = span[0] + block_edges(pilot.surprise(errors, weights, n_trials)[own], model.block)
    weights = model.volatility.damped(errors, weights, floor, n_trials)
    weights[:, : start.shape[1]] *= start
    rows = (edges - first) * n_trials
    sums = running_sums(signals.values, n_trials, model.equations, weights, rows)
    return WeightedTile(signals, weights, first, edges, sums, jumps)


def _jumps(
    signals: Signals, weights: np.ndarray, own: slice, floor: np.ndarray, n_tiles: int
) -> np.ndarray:
    """The (jump, 2) target and row of the outliers among the rows `own` that are lasting steps."""
    found = [np.empty((0, 2), dtype=np.int64)]
    leaps = (weights[:, own] > 0) & (weights[:, own] < _LEAP) & (signals.n_trials == 1)
    for target in np.flatnonzero(leaps.any(axis=1)).tolist():
        rows = own.start + np.flatnonzero(leaps[target])
        rows = rows[signals.known[target, rows - 1]]
        grain = np.sqrt(floor[target])
        rows = rows[are_jumps(signals.targets[target], rows, grain, len(floor) * n_tiles)]
        found.append(np.column_stack([np.full(len(rows), target), rows]))
    return np.concatenate(found)
