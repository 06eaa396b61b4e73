"""The model that the default searches by, and each tile of a recording as that model sees it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..costs.equations import Equations, Signals
from ..costs.segment_costs import RunningSums
from ..costs.sums import running_sums
from ..costs.tile import WeightedTile, block_edges
from ..recording.jumps import are_jumps
from ..recording.recording import Recording
from ..recording.tiles import Tiles
from ..screening.penalty import break_penalty, least_penalty
from ..settings import Settings
from .averaging import average_equations
from .pilot import Pilot, PilotErrors
from .signals import Basis, SignalTile
from .terms import Dictionary, select_terms
from .volatility import Volatility

_SHORTEST_BLOCK = 3  # rows, the fewest that have a level and a variance
_LONGEST_BLOCK = 128  # samples: a burst of a few hundred still shows in the longest recording
_FEWEST_BLOCKS = 80  # or merging has too few gains to set the penalty by
_BLOCKS_PER_ROOT = 16  # at most, times the root of the length, which keeps merging quick
# Equations are compared on as many blocks as this many operations allow, within these bounds.
_COMPARING_WORK, _COMPARING_BLOCKS = 150_000, (96, 1024)
_LEAP = 0.1  # the outlier weight below which an error may be a jump


@dataclass(frozen=True)
class SearchModel:
    """All that it takes to weigh the rows of a tile, and to cost its segments."""

    basis: Basis
    pilot: Pilot
    volatility: Volatility
    equations: Equations
    eta: float
    block: float  # the typical number of samples in the segments that merging starts from

    @property
    def least_penalty(self) -> float:
        return float(least_penalty(self.equations.n_per_segment, self.basis.n_samples))

    def penalty(self, gains: np.ndarray, recording: Recording) -> float:
        """The penalty for a break, from the `gains` of merging the recording's blocks."""
        n_series = recording.n_channels * recording.n_trials
        return break_penalty(gains, self.equations.n_per_segment, recording.n_samples, n_series)


def choose_model(signals: Signals, basis: Basis, settings: Settings) -> SearchModel:
    """Select each target's terms, fit the pilot, and weigh its equations against simpler ones."""
    n_trials, (n_targets, n_rows) = signals.n_trials, signals.known.shape
    dictionary = Dictionary.of(basis)
    eta = dictionary.default_eta(n_targets) if settings.tuning.eta is None else settings.tuning.eta
    offered = dictionary.offered(signals, simultaneous=settings.changes == "any")
    with_lags = signals._replace(known=signals.known.copy())
    with_lags.known[:, : dictionary.longest_lag * n_trials] = False
    chosen = select_terms(with_lags, dictionary, offered, basis.given, eta)

    fullest = dictionary.equations(chosen, np.arange(n_targets))
    pilot = Pilot.fit(with_lags, fullest, dictionary.longest_lag)
    errors = pilot.errors(signals, 0)
    volatility = Volatility.of(errors.values, errors.outlier_weights, basis.floor, n_trials)

    # An equation must not get away with calling every step an outlier, so these count in part.
    lenient = errors._replace(outlier_weights=np.sqrt(errors.outlier_weights))
    weights = _row_weights(lenient, volatility)
    n_blocks = np.clip(_COMPARING_WORK / fullest.work, *_COMPARING_BLOCKS)
    block = max(n_rows / n_blocks, _SHORTEST_BLOCK) / n_trials
    edges = block_edges(errors.surprise, block) * n_trials
    equations = average_equations(signals, weights, edges, dictionary, chosen, basis)

    block = _block_length(equations.n_per_segment / n_targets, basis.n_samples, n_trials)
    return SearchModel(basis, pilot, volatility, equations, eta, block)


def weighted_sums(
    recording: Recording, tiles: Tiles[SignalTile], model: SearchModel
) -> RunningSums:
    """The sums that the model takes of the recording whose signals are `tiles`."""
    weigh = partial(weigh_tile, model=model, n_tiles=len(recording.spans))
    return RunningSums(recording, tiles.then(weigh, recording.spans, "candidates"), model.equations)


def weigh_tile(
    tile: SignalTile, span: tuple[int, int], model: SearchModel, n_tiles: int
) -> WeightedTile:
    """Weigh the rows, and sum them in blocks over the `span` of samples."""
    signals, first = tile
    own = slice(span[0] - first, span[1] - first)
    errors = model.pilot.errors(signals, first)
    jumps = _jumps(signals, errors.outlier_weights, own, model.basis.floor, n_tiles)
    weights = _row_weights(errors, model.volatility)
    edges = span[0] + block_edges(errors.surprise[own], model.block)
    sums = running_sums(signals, model.equations, weights, (edges - first) * signals.n_trials)
    return WeightedTile(signals, weights, first, edges, sums, jumps + np.array([0, first]))


def _row_weights(errors: PilotErrors, volatility: Volatility) -> np.ndarray:
    weights = errors.outlier_weights * volatility.damping(errors.values, errors.outlier_weights)
    weights[:, : errors.start_weights.shape[1]] *= errors.start_weights
    return weights


def _block_length(n_parameters: float, n_samples: int, n_trials: int) -> float:
    """Two rows for each of a target's parameters, as far as the bounds allow."""
    for_terms = min(2 * n_parameters / n_trials, n_samples / _FEWEST_BLOCKS)
    shortest = max(_SHORTEST_BLOCK / n_trials, np.sqrt(n_samples) / _BLOCKS_PER_ROOT)
    return min(max(for_terms, shortest), _LONGEST_BLOCK)


def _jumps(
    signals: Signals, weights: np.ndarray, own: slice, floor: np.ndarray, n_tiles: int
) -> np.ndarray:
    """The (jump, 2) target and row of the outliers among the rows `own` that are lasting steps."""
    found = [np.empty((0, 2), dtype=np.int64)]
    leaps = (weights[:, own] > 0) & (weights[:, own] < _LEAP) & (signals.n_trials == 1)
    for target in np.flatnonzero(leaps.any(axis=1)).tolist():
        rows = own.start + np.flatnonzero(leaps[target])
        rows = rows[signals.known[target, rows - 1]]
        values = signals.values[signals.first_target + target]
        rows = rows[are_jumps(values, rows, np.sqrt(floor[target]), len(floor) * n_tiles)]
        found.append(np.column_stack([np.full(len(rows), target), rows]))
    return np.concatenate(found)
