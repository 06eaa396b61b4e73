"""The equations and row weights by which the default costs a segment, and their running sums."""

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
from ...outcomes import Record
from ...settings import Map, Settings
from .attribution import channel_gains
from .averaging import average_equations
from .signals import Basis, SignalTile, choose_basis, excerpt_signals, signal_tiles
from .terms import Dictionary, select_terms
from .weights import Pilot, PilotErrors, Volatility, fit_pilot

_MIN_BLOCK_ROWS = 3  # the fewest that have a level and a variance
_MAX_BLOCK = 128  # samples: a burst of a few hundred still shows in the longest recording
_MIN_BLOCKS = 80  # in a recording, or merging has too few gains to set the penalty by
_MAX_BLOCKS_PER_ROOT = 16  # times the root of the recording's samples, which keeps merging quick
# Equations are compared on as many blocks as this many operations allow, within these bounds.
_COMPARING_WORK, _COMPARING_BLOCKS = 150_000, (96, 1024)
_MAX_JUMP_WEIGHT = 0.1  # the outlier weight of an error that may be a jump


@dataclass(frozen=True)
class VarCosts:
    """The default's `block_search.CostModel`: all that it takes to weigh a tile's rows."""

    basis: Basis
    pilot: Pilot
    volatility: Volatility
    equations: Equations
    eta: float  # the deviance that a term had to gain
    block: np.ndarray  # (recording,) samples

    @property
    def fields(self) -> Record:
        return {"eta": self.eta}

    def running_sums(self, stack: Stack) -> RunningSums:
        return _running_sums(stack, signal_tiles(stack, self.basis), self, None)

    def channel_gains(self, stack: Stack, breaks: np.ndarray, gains: np.ndarray) -> np.ndarray:
        by_channel = self.basis.by_channel(gains, stack.numbering.owner(breaks))
        return channel_gains(stack, breaks, by_channel)


def choose_costs(stack: Stack, settings: Settings, run: Map) -> tuple[VarCosts, RunningSums]:
    """Choose the equations on the stack's excerpt, and take their sums over all of it."""
    basis = choose_basis(stack)
    tiles = signal_tiles(stack, basis)
    model, errors = _choose_equations(excerpt_signals(stack, tiles), basis, settings, run)
    # The pilot's errors spare some work, if the excerpt is the one tile.
    is_whole = len(stack.spans) == 1 and errors.squared_errors.shape[1] >= stack.n_samples
    return model, _running_sums(stack, tiles, model, errors if is_whole else None)


def _choose_equations(
    signals: Signals, basis: Basis, settings: Settings, run: Map
) -> tuple[VarCosts, PilotErrors]:
    """Select each target's terms, fit the pilot, and average its equations with simpler ones.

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
    block = np.maximum(signals.n_rows / n_blocks, _MIN_BLOCK_ROWS) / n_trials
    owner, samples = block_edges(errors.squared_errors, block)
    edges = owner, samples * n_trials
    equations = average_equations(signals, weights, edges, dictionary, chosen, basis, run)

    block = _block_length(equations.n_per_segment / n_targets, basis.n_samples, n_trials)
    return VarCosts(basis, pilot, volatility, equations, eta, block), errors


def _running_sums(
    stack: Stack, tiles: Tiles[SignalTile], model: VarCosts, errors: PilotErrors | None
) -> RunningSums:
    n_tiles = len(stack.spans)
    weigh = partial(
        _weighted_tile, model=model, numbering=stack.numbering, n_tiles=n_tiles, errors=errors
    )
    return RunningSums(stack, tiles.then(weigh, stack.spans, "candidates"), model.equations)


def _weighted_tile(
    tile: SignalTile,
    span: tuple[int, int],
    model: VarCosts,
    numbering: Numbering,
    n_tiles: int,
    errors: PilotErrors | None,
) -> WeightedTile:
    """Weigh the rows by the pilot's `errors`, and sum them in blocks over the `span` of samples."""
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
    """The product of the outlier, volatility and start-up weights. Overwrites the first."""
    weights = errors.outlier_weights
    volatility.damp(errors.values, weights)
    weights[..., : errors.start_weights.shape[2]] *= errors.start_weights
    return weights


def _block_length(n_parameters: np.ndarray, n_samples: int, n_trials: int) -> np.ndarray:
    """Two rows for each of a target's parameters, as far as the bounds allow."""
    for_terms = np.minimum(2 * n_parameters / n_trials, n_samples / _MIN_BLOCKS)
    shortest = max(_MIN_BLOCK_ROWS / n_trials, np.sqrt(n_samples) / _MAX_BLOCKS_PER_ROOT)
    return np.minimum(np.maximum(for_terms, shortest), _MAX_BLOCK)


def _jumps(
    signals: Signals, weights: np.ndarray, own: slice, floor: np.ndarray, n_tiles: int
) -> np.ndarray:
    """The (jump, 3) recording, target and row of each outlier among the rows `own` that lasts."""
    found = [np.empty((0, 3), dtype=np.int64)]
    n_series = floor.shape[1] * n_tiles
    is_outlier = (weights[..., own] > 0) & (weights[..., own] < _MAX_JUMP_WEIGHT)
    leaps = is_outlier & (signals.n_trials == 1)
    for recording, target in np.argwhere(leaps.any(axis=2)).tolist():
        rows = own.start + np.flatnonzero(leaps[recording, target])
        rows = rows[signals.known[recording, target, rows - 1]]
        values = signals.values[recording, signals.first_target + target].astype(float)
        rows = rows[are_jumps(values, rows, np.sqrt(floor[recording, target]), n_series)]
        found += [np.array([[recording, target, row]]) for row in rows.tolist()]
    return np.concatenate(found)
