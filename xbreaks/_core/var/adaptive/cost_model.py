"""The model that the default searches by, and each tile of a recording as that model sees it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...costs.equations import Equations, Signals
from ...costs.segment_costs import RunningSums
from ...costs.sums import WeightedTile, block_edges, running_sums
from ...data.artefacts import are_jumps
from ...data.samples import Numbering
from ...data.stack import Stack
from ...data.tiles import Tiles
from ...search.penalty import break_penalty, min_penalty
from ...settings import Map, Settings
from .averaging import average_equations
from .signals import Basis, SignalTile
from .terms import Dictionary, select_terms
from .weights import Pilot, PilotErrors, Volatility, fit_pilot

_SHORTEST_BLOCK = 3  # rows, the fewest that have a level and a variance
_LONGEST_BLOCK = 128  # samples: a burst of a few hundred still shows in the longest recording
_MIN_BLOCKS = 80  # or merging has too few gains to set the penalty by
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
    block: np.ndarray  # (recording,) the typical samples in the segments that merging starts from

    @property
    def min_penalty(self) -> np.ndarray:
        """That of each recording."""
        return min_penalty(self.equations.n_per_segment, self.basis.n_samples)

    def penalty(self, gains: np.ndarray, owner: np.ndarray, stack: Stack) -> np.ndarray:
        """Each recording's penalty for a break, from the `gains` of merging its blocks."""
        n_series = stack.n_channels * stack.n_trials
        return break_penalty(gains, owner, self.equations.n_per_segment, stack.n_samples, n_series)


def choose_model(
    signals: Signals, basis: Basis, settings: Settings, run: Map
) -> tuple[SearchModel, PilotErrors]:
    """Select each target's terms, fit the pilot, and weigh its equations against simpler ones.

    Also returns the pilot's errors on the `signals`.
    """
    n_trials, n_targets = signals.n_trials, basis.n_targets
    dictionary = Dictionary.of(basis)
    eta = dictionary.default_eta(n_targets) if settings.tuning.eta is None else settings.tuning.eta
    offered = dictionary.offered(signals, simultaneous=settings.changes == "any")
    has_lags = signals.known.copy()
    has_lags[..., : dictionary.longest_lag * n_trials] = False
    chosen = select_terms(
        signals._replace(known=has_lags), dictionary, offered, basis.given, eta, run
    )

    fullest = dictionary.equations(chosen, np.arange(n_targets))
    pilot, errors = fit_pilot(signals, has_lags, fullest, dictionary.longest_lag)
    volatility = Volatility.of(errors.values, errors.outlier_weights, basis.floor, n_trials)

    # An equation must not get away with calling every step an outlier, so these count in part.
    lenient = errors._replace(outlier_weights=np.sqrt(errors.outlier_weights))
    weights = _row_weights(lenient, volatility)
    n_blocks = np.clip(_COMPARING_WORK / fullest.work, *_COMPARING_BLOCKS)
    block = np.maximum(signals.n_rows / n_blocks, _SHORTEST_BLOCK) / n_trials
    owner, samples = block_edges(errors.squared_errors, block)
    edges = owner, samples * n_trials
    equations = average_equations(signals, weights, edges, dictionary, chosen, basis, run)

    block = _block_length(equations.n_per_segment / n_targets, basis.n_samples, n_trials)
    return SearchModel(basis, pilot, volatility, equations, eta, block), errors


def weighted_sums(
    stack: Stack, tiles: Tiles[SignalTile], model: SearchModel, errors: PilotErrors | None = None
) -> RunningSums:
    """The sums that the model takes of the stack whose signals are `tiles`.

    The pilot's `errors` on the excerpt spare some work, if that excerpt is the one tile.
    """
    n_tiles = len(stack.spans)
    if errors and (n_tiles > 1 or errors.squared_errors.shape[1] < stack.n_samples):
        errors = None
    weigh = partial(_weigh, model=model, numbering=stack.numbering, n_tiles=n_tiles, errors=errors)
    return RunningSums(stack, tiles.then(weigh, stack.spans, "candidates"), model.equations)


def _weigh(
    tile: SignalTile,
    span: tuple[int, int],
    model: SearchModel,
    numbering: Numbering,
    n_tiles: int,
    errors: PilotErrors | None,
) -> WeightedTile:
    """Weigh the rows, and sum them in blocks over the `span` of samples."""
    signals, first = tile
    own = slice(span[0] - first, span[1] - first)
    errors = errors or model.pilot.errors(signals, first)
    owner, target, row = _jumps(signals, errors.outlier_weights, own, model.basis.floor, n_tiles).T
    jumps = np.column_stack([target, numbering.number(owner, first + row)])

    weights = _row_weights(errors, model.volatility)
    owner, samples = block_edges(errors.squared_errors[:, own], model.block)
    rows = (own.start + samples) * signals.n_trials
    sums = running_sums(signals, model.equations, weights, owner, rows)
    edges = numbering.number(owner, span[0] + samples)
    return WeightedTile(signals, weights, numbering, first, edges, sums, jumps)


def _row_weights(errors: PilotErrors, volatility: Volatility) -> np.ndarray:
    """The outlier weights are used up."""
    weights = errors.outlier_weights
    volatility.damp(errors.values, weights)
    weights[..., : errors.start_weights.shape[2]] *= errors.start_weights
    return weights


def _block_length(n_parameters: np.ndarray, n_samples: int, n_trials: int) -> np.ndarray:
    """Two rows for each of a target's parameters, as far as the bounds allow."""
    for_terms = np.minimum(2 * n_parameters / n_trials, n_samples / _MIN_BLOCKS)
    shortest = max(_SHORTEST_BLOCK / n_trials, np.sqrt(n_samples) / _BLOCKS_PER_ROOT)
    return np.minimum(np.maximum(for_terms, shortest), _LONGEST_BLOCK)


def _jumps(
    signals: Signals, weights: np.ndarray, own: slice, floor: np.ndarray, n_tiles: int
) -> np.ndarray:
    """The recording, target and row of each outlier among the rows `own` that is a lasting step."""
    found, n_series = [np.empty((0, 3), dtype=np.int64)], floor.shape[1] * n_tiles
    leaps = (weights[..., own] > 0) & (weights[..., own] < _LEAP) & (signals.n_trials == 1)
    for recording, target in np.argwhere(leaps.any(axis=2)).tolist():
        rows = own.start + np.flatnonzero(leaps[recording, target])
        rows = rows[signals.known[recording, target, rows - 1]]
        values = signals.values[recording, signals.first_target + target].astype(float)
        rows = rows[are_jumps(values, rows, np.sqrt(floor[recording, target]), n_series)]
        found += [np.array([[recording, target, row]]) for row in rows.tolist()]
    return np.concatenate(found)
