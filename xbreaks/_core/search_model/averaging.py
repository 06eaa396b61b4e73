"""How much each equation counts in a segment's cost.

Lags can mimic steps and bends, and then hide them. So each target also gets simpler equations.
Each is segmented alone, and those with about the least information criterion share the target's
weight. As in model averaging, that moves smoothly with the data where a choice would jump.
"""

from __future__ import annotations

import numpy as np

from ..candidates.bottom_up import merge_blocks
from ..costs.equations import Equations, Signals
from ..costs.sums import running_sums
from ..screening.penalty import least_penalty
from .signals import TREND, Basis
from .terms import Dictionary

# The price of a break when equations are compared: Akaike's 2 for each parameter, and this for its
# place. It is lower than the penalty, since the break need only be more likely than not.
_PER_PLACE, _PER_PARAMETER = 7, 2
# An equation whose criterion is so much worse than the best has no share. That is less in a short
# recording, where even a poor equation is not much worse.
_WINDOW, _WINDOW_PER_SAMPLE = 24.0, 0.1
_MOST_CREDIT = 0.25  # for each sample: an equation that fits worse than that would cut up a drift
# A target shows a break alone if that gains more than chance, and so many times these two.
_LESSER_BREAK, _OVER_LESSER = 4, 6  # the rank, from 0, of the break that shows its own misfit
_QUIET, _OVER_QUIET = 0.25, 4  # the quantile of all best breaks that shows the shared misfit
_OWN_SCORES = (1.0, 1.5)  # of such a break, from no extra weight to all of it


def average_equations(
    signals: Signals,
    weights: np.ndarray,
    edges: np.ndarray,
    dictionary: Dictionary,
    chosen: list[list[int]],
    basis: Basis,
) -> Equations:
    """Weigh the equations `chosen` against simpler ones, on blocks between the rows `edges`."""
    alternatives = [_with_simpler(own, dictionary, basis) for own in chosen]
    each = [equation for own in alternatives for equation in own]
    target = np.arange(len(chosen)).repeat([len(own) for own in alternatives])
    equations = dictionary.equations(each, target)
    sums = running_sums(signals, equations, weights, edges)
    merges = merge_blocks(sums, equations, np.arange(len(each) + 1))
    gains = np.hstack([merges.falling_gains(), np.zeros((len(each), _LESSER_BREAK + 1))])

    firsts = equations.first_of_target
    criterion = _criterion(merges.cost, gains, equations.n_parameters, basis.n_samples)
    criterion -= _credit(gains, gains[firsts[target], 0], weights.shape[1])
    excess = criterion - np.minimum.reduceat(criterion, firsts)[target]
    share = np.maximum(1 - excess / min(_WINDOW, _WINDOW_PER_SAMPLE * basis.n_samples), 0)
    share /= np.add.reduceat(share, firsts)[target]

    kept = np.flatnonzero(share)
    equations = dictionary.equations([each[one] for one in kept], target[kept])
    equations = equations._replace(share=share[kept])
    extra = _extra_weights(equations, gains[kept], basis.n_samples)
    return equations._replace(weight=equations.share * extra)


def _with_simpler(chosen: list[int], dictionary: Dictionary, basis: Basis) -> list[list[int]]:
    """A target's equation, and those that might leave its steps and bends to breaks."""
    *regressors, target = chosen
    source, lag, given = dictionary.source, dictionary.terms[:, 1], basis.given
    first_value = len(source) - len(basis.floor)
    own_lag = basis.first_target + int(source[target])
    others = [term for term in regressors if term not in (*given, TREND)]
    # With no lag to take off, the other targets' values are their innovations.
    present = [
        term if source[term] < 0 else first_value + source[term] for term in others if not lag[term]
    ]
    simpler = [[*given, *present], given]
    if len(regressors) > len(given) + 1:
        simpler.append([*given, own_lag])
    recent = [term for term in others if lag[term] <= 1]
    if len(given) + len(recent) < len(regressors):
        simpler.append([*given, TREND, *dict.fromkeys([*recent, own_lag])])
    distinct: dict[frozenset, list[int]] = {}
    for terms in [regressors, *simpler]:
        distinct.setdefault(frozenset(terms), [*terms, target])
    return list(distinct.values())


def _criterion(
    cost: np.ndarray, gains: np.ndarray, n_parameters: np.ndarray, n_samples: int
) -> np.ndarray:
    """Each equation's deviance with its own best breaks, plus twice BIC's price for its terms."""
    price = _PER_PLACE + _PER_PARAMETER * n_parameters
    saved = np.maximum(gains - price[:, None], 0).sum(axis=1)
    return cost - saved + 2 * np.log(n_samples) * n_parameters


def _credit(gains: np.ndarray, fullest_gain: np.ndarray, n_rows: int) -> np.ndarray:
    """What an equation earns for showing one clear step that the target's fullest one bridges."""
    lesser = np.maximum(np.maximum(gains[:, 1], fullest_gain), 2 * _PER_PLACE)
    return np.clip(gains[:, 0] - _OVER_LESSER * lesser, 0, _MOST_CREDIT * n_rows)


def _extra_weights(equations: Equations, gains: np.ndarray, n_samples: int) -> np.ndarray:
    """Raise the few equations that show a break alone, which the sum over all would drown.

    With the full extra weight they pay the least penalty of all when they would pay their own.
    """
    n_places = n_samples * (equations.target[-1] + 1)
    best = np.maximum(gains[:, 0], 1)
    misfit = np.maximum(
        _OVER_LESSER * gains[:, _LESSER_BREAK], _OVER_QUIET * np.quantile(best, _QUIET)
    )
    own_penalty = np.maximum(least_penalty(equations.n_parameters, n_places), misfit)
    changed = np.interp(best / own_penalty, _OWN_SCORES, [0, 1])
    n_changed = max((changed * equations.share) @ equations.n_parameters, 1)
    own_penalty = np.maximum(own_penalty, least_penalty(n_changed, n_places))
    full_weight = np.maximum(least_penalty(equations.n_per_segment, n_samples) / own_penalty, 1)
    return 1 + changed * (full_weight - 1)
