"""The search's model of a recording: which terms and weights each target gets.

Long lags can mimic steps and trends, and clustered volatility can mimic changes of noise. So where
models compete, each is segmented, and the least information criterion wins, breaks included.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..candidates.bottom_up import Merges, merge_blocks
from ..costs.equations import Equations, least_squares, range_deviances, residuals, running_sums
from ..screening.penalty import RESTLESS, least_penalty, stands_out
from ..solvers.stepwise import ROWS_PER_TERM
from .signals import LEVEL, TREND, Basis, Signals, long_gaps
from .terms import Dictionary, default_eta, select_terms
from .weights import Volatility, is_leap, outlier_weights, recent_sizes

_FEWEST_BLOCKS, _MOST_BLOCKS, _CONTEST_WORK = 96, 1024, 150_000  # for comparing models
_LONGEST_BLOCK = 128  # samples: a burst of a few hundred still shows in the longest recording
_WINDOW = 15  # rows, too few to hold a break most of the time
_PLACES, _WINDOWS_EACH = 8, 12
_LARGE_STEP = 5  # mean steps, which are four deviations of Gaussian ones
_MANY_TARGETS = 16  # among fewer, one that changes is heard without help


@dataclass(frozen=True)
class Model:
    """All that it takes to weigh the rows of a tile, and to cost its segments."""

    equations: Equations
    pilot: np.ndarray  # their coefficients with no break, which show the outliers and volatility
    weight: np.ndarray  # (target,) of its deviance
    volatility: Volatility | None  # where it clusters
    eta: float

    @classmethod
    def fitted(cls, equations: Equations, signals: Signals, eta: float) -> Model:
        """With steady noise, and an equal say for all targets."""
        values, known, n_trials = signals
        rows = np.array([0, known.shape[1]])
        sums = running_sums(values, n_trials, equations, known.astype(float), rows)
        return cls(
            equations, least_squares(sums, 0, 1, equations)[0], np.ones(len(known)), None, eta
        )

    @property
    def floor(self) -> np.ndarray:
        """The least variance of each target."""
        return self.equations.floor[self.equations.first_term[1:] - 1]

    def weigh(self, signals: Signals) -> tuple[np.ndarray, np.ndarray]:
        """The pilot's (target, row) errors, and the weights that set outliers and gaps aside."""
        values, known, n_trials = signals
        errors = residuals(values, n_trials, self.equations, self.pilot, 0, known.shape[1])
        return errors, outlier_weights(errors, _counted(signals, self.equations), self.floor)

    def leaps(self, signals: Signals, weights: np.ndarray) -> np.ndarray:
        """The rows with an outlier, or with a large step of a target that has no lag to show it."""
        leapt, equations = np.logical_or.reduce(is_leap(weights)), self.equations
        has_lags = np.logical_or.reduceat(equations.terms[:, 1] > 0, equations.first_term[:-1])
        if signals.n_trials == 1 and not has_lags.all():
            steps = np.abs(np.diff(signals.values[-len(has_lags) :][~has_lags]))
            leapt[1:] |= (steps > _LARGE_STEP * steps.mean(axis=1, keepdims=True)).any(axis=0)
        return np.flatnonzero(leapt)

    def steadied(self, errors: np.ndarray, weights: np.ndarray, n_trials: int) -> np.ndarray:
        """Those weights, lowered where volatility has been high."""
        if self.volatility is None:
            return weights
        sizes = recent_sizes(errors, weights, self.floor, n_trials)
        return weights * self.volatility.weights(sizes)


def block_length(n_samples: int, n_trials: int, equations: Equations) -> int:
    """The samples in the shortest segment that merging starts from."""
    for_terms = min(2 * len(equations.terms) / len(equations.target) / n_trials, n_samples / 80)
    return int(min(max(3 / n_trials, 1, for_terms, np.sqrt(n_samples) / 16), _LONGEST_BLOCK))


def drawn_to(edges: np.ndarray, leaps: np.ndarray) -> np.ndarray:
    """Move the nearest inner edge to each leap, since a block across a step fits neither side."""
    nearest = ((edges[:-1] + edges[1:]) / 2).searchsorted(leaps := leaps[::-1])
    inner, edges = (nearest > 0) & (nearest < len(edges) - 1), edges.copy()
    edges[nearest[inner]] = leaps[inner]
    return edges


def choose_model(signals: Signals, basis: Basis, eta: float | None, *, simultaneous: bool) -> Model:
    """The model of a recording, from the `signals` of its excerpt."""
    targets, dictionary = np.arange(basis.n_targets), Dictionary.of(basis, basis.n_samples)
    eta = default_eta(dictionary, len(targets)) if eta is None else eta
    chosen = select_terms(signals, dictionary, basis.n_exog, eta, simultaneous=simultaneous)
    model = Model.fitted(Equations.of(*dictionary, chosen, targets), signals, eta)

    errors, weights = model.weigh(signals)
    edges = drawn_to(_contest_edges(signals, model.equations), model.leaps(signals, weights))
    contest = _Contest(signals, edges, basis.n_samples)
    volatility = _volatility(model, errors, weights, contest)
    # An equation must not get away with calling every step an outlier, so these count in part.
    weights = replace(model, volatility=volatility).steadied(
        errors, np.sqrt(weights), signals.n_trials
    )

    rivals = [_rivals(own, dictionary.terms, basis.n_exog) for own in chosen]
    entrants = [rival for own in rivals for rival in own]
    target = targets.repeat([len(own) for own in rivals])
    hopeful = contest.hopeful(Equations.of(*dictionary, entrants, target), weights)
    entrants, target = [entrants[one] for one in hopeful], target[hopeful]
    criterion, merges = contest.alone(Equations.of(*dictionary, entrants, target), weights)
    best = np.lexsort([criterion, target])[target.searchsorted(targets)]
    if (best != target.searchsorted(targets)).any():
        winners = Equations.of(*dictionary, [entrants[one] for one in best], targets)
        model = Model.fitted(winners, signals, eta)
    weight = _target_weights(merges.gain[best], model.equations.n_parameters, basis.n_samples)
    return replace(model, weight=weight, volatility=volatility)


def _contest_edges(signals: Signals, equations: Equations) -> np.ndarray:
    """The rows between blocks as fine as can be afforded."""
    n_rows = signals.known.shape[1]
    affordable = min(max(int(_CONTEST_WORK / equations.work), _FEWEST_BLOCKS), _MOST_BLOCKS)
    n_blocks = min(n_rows // max(signals.n_trials, ROWS_PER_TERM), affordable)
    return np.arange(n_blocks + 1) * n_rows // n_blocks


@dataclass(frozen=True)
class _Contest:
    """Segments an excerpt under rival models."""

    signals: Signals
    edges: np.ndarray  # rows
    n_samples: int

    def merges(self, equations: Equations, weights: np.ndarray, groups: np.ndarray) -> Merges:
        values, _, n_trials = self.signals
        sums = running_sums(values, n_trials, equations, weights, self.edges)
        return merge_blocks(sums, equations, np.ones(len(equations.target)), groups)

    def hopeful(self, equations: Equations, weights: np.ndarray) -> np.ndarray:
        """The equations that beat their target's first in a third of all short windows.

        Breaks cannot save the others, since most of these windows hold none.
        """
        (values, _, n_trials), n_rows = self.signals, weights.shape[1]
        length = min(_WINDOW, n_rows)
        run = np.arange(min(_WINDOWS_EACH, n_rows // length) + 1) * length
        if n_rows <= _PLACES * run[-1]:
            runs = np.arange(0, n_rows + 1, length)[None]
        else:
            runs = np.arange(_PLACES)[:, None] * (n_rows - run[-1]) // (_PLACES - 1) + run
        sums = (running_sums(values, n_trials, equations, weights, edges) for edges in runs)
        windows = np.arange(runs.shape[1] - 1)[:, None] + np.arange(2)
        costs = np.vstack([range_deviances(one, windows, equations) for one in sums])
        first = costs[:, equations.target.searchsorted(equations.target)]
        return np.flatnonzero(3 * (costs <= first).sum(axis=0) >= len(costs))

    def alone(self, equations: Equations, weights: np.ndarray) -> tuple[np.ndarray, Merges]:
        """The criterion of each equation, with its own best breaks."""
        merges = self.merges(equations, weights, np.arange(len(equations.target) + 1))
        # A step falls inside a block. Only an equation with no lag or trend to bridge it suffers
        # from that, and is given back what the exact place would gain on average.
        bridges = (equations.terms[:, 1] > 0) | (equations.terms[:, 0] == TREND)
        suffers = ~np.logical_or.reduceat(bridges, equations.first_term[:-1])
        refund = suffers[:, None] * (merges.narrower > 2) / (2 * merges.narrower)
        saved = _saved(merges, equations.n_parameters, refund)
        return merges.cost - saved + 2 * np.log(self.n_samples) * equations.n_parameters, merges


def _charge(n_parameters: np.ndarray) -> np.ndarray:
    """For a break's place and parameters. It need only be likelier than not, so this is low."""
    return 7 + 2 * n_parameters


def _saved(
    merges: Merges, n_parameters: np.ndarray, refund: np.ndarray | float = 0.0
) -> np.ndarray:
    """What the best number of breaks saves in each group.

    Where many breaks only just pay, they are cutting up a drift, and are charged twice as much.
    """
    charge, clear = _charge(n_parameters)[:, None], merges.gain * (merges.narrower > 2)
    n_paying, n_strong = (clear > charge).sum(axis=1), (clear > 2 * charge).sum(axis=1)
    charge = charge * np.where(n_paying > 1.25 * n_strong + 2, 2, 1)[:, None]
    return (merges.gain * (1 + refund) - charge).cumsum(axis=1).max(axis=1, initial=0)


def _volatility(
    model: Model, errors: np.ndarray, weights: np.ndarray, contest: _Contest
) -> Volatility | None:
    """Its law, if it explains more with no break than steady noise with any."""
    n_trials, size = contest.signals.n_trials, model.equations.n_parameters.sum(keepdims=True)
    sizes = recent_sizes(errors, weights, model.floor, n_trials)
    if law := Volatility.of(weights * errors**2, sizes, weights > 0):
        steadied, together = weights * law.weights(sizes), np.array([0, len(errors)])
        clustered = contest.merges(model.equations, steadied, together)
        strongest, least = clustered.gain.max(), least_penalty(size, contest.n_samples)
        if strongest < RESTLESS * least:
            steady = contest.merges(model.equations, weights, together)
            # It would mute a break that shows even so, and must make up for that too.
            handicap = 0.75 * _charge(size) + strongest * (strongest > least)
            if clustered.cost + handicap < steady.cost - _saved(steady, size):
                return law
    return None


def _counted(signals: Signals, equations: Equations) -> np.ndarray:
    """The (target, row) that have their target, and no term that is deep in a gap."""
    counted, first_target = signals.known, len(signals.values) - len(signals.known)
    for source, gap in long_gaps(signals).items():
        uses = equations.terms[:, 0] == first_target + source
        users = np.logical_or.reduceat(uses, equations.first_term[:-1])
        counted = counted & ~(users[:, None] & gap)
    return counted


def _rivals(chosen: np.ndarray, terms: np.ndarray, n_exog: int) -> list[np.ndarray]:
    """A target's equation, and the simpler ones that might leave its steps and bends to breaks."""
    *regressors, target = chosen.tolist()
    lag = dict(zip(chosen.tolist(), terms[chosen, 1].tolist(), strict=True))
    recent = [term for term in regressors if lag[term] <= 1]
    level = [term for term in recent if term != TREND]
    present = [term for term in level if lag[term] == 0]
    given = [LEVEL, *range(2, 2 + n_exog)]
    rivals = [regressors, recent, level, present, given]
    if len(regressors) > len(given) + 1 or TREND in regressors:
        own_lag = int(np.argmax((terms[:, 0] == terms[target, 0]) & (terms[:, 1] == 1)))
        rivals += [[*given, own_lag], [*given, TREND, own_lag]]
    return [np.array([*rival, target]) for rival in dict.fromkeys(map(tuple, rivals))]


def _target_weights(gains: np.ndarray, n_parameters: np.ndarray, n_samples: int) -> np.ndarray:
    """Raise the few targets that change on their own, which the sum over all would drown."""
    if (n_targets := len(gains)) < _MANY_TARGETS:
        return np.ones(n_targets)
    changed = stands_out(gains, least_penalty(n_parameters, n_samples * n_targets**2))
    of_few = least_penalty(max(n_parameters[changed].sum(), 1), n_samples * n_targets**2)
    return np.where(changed, max(least_penalty(n_parameters.sum(), n_samples) / of_few, 1), 1.0)
