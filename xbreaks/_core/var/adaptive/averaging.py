"""How much each equation counts in a segment's cost.

Lags can mimic steps and bends, and then hide them. So each target also gets simpler equations.
Each is segmented alone, and those with about the least information criterion share the target's
weight. As in model averaging, that moves smoothly with the data where a choice would jump.
"""

from functools import partial

import numpy as np

from ...arrays import nanquantile, ordered_sum
from ...costs.equations import Equations, Signals
from ...costs.sums import running_sums
from ...data.samples import in_tasks
from ...search.bottom_up import merge_blocks
from ...search.penalty import min_penalty
from ...settings import Map
from .signals import TREND, Basis
from .terms import Dictionary

# The price of a break when equations are compared: Akaike's 2 for each parameter, and this for its
# place. It is lower than the penalty, since the break need only be more likely than not.
_PER_PLACE, _PER_PARAMETER = 7, 2
# An equation whose criterion is so much worse than the best has no share. That is less in a short
# recording, where even a poor equation is not much worse.
_WINDOW, _WINDOW_PER_SAMPLE = 24.0, 0.1
_MAX_CREDIT = 0.25  # for each sample: an equation that fits worse than that would cut up a drift
# A target shows a break alone if that gains more than chance, and so many times these two.
_LESSER_BREAK, _OVER_LESSER = 4, 6  # the rank, from 0, of the break that shows its own misfit
_QUIET, _OVER_QUIET = 0.25, 4  # the quantile of all best breaks that shows the shared misfit
_OWN_SCORES = (1.0, 1.5)  # of such a break, from no extra weight to all of it


def average_equations(
    signals: Signals,
    weights: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray],
    dictionary: Dictionary,
    chosen: np.ndarray,
    basis: Basis,
    run: Map,
) -> Equations:
    """Weigh the equations `chosen` against simpler ones, on blocks.

    `edges` are the recording and the row of each block's edge.
    """
    # These are (recording, target, rival), as are the arrays below.
    rivals = _with_simpler(chosen, dictionary, basis)
    n_parameters = (rivals >= 0).sum(axis=3)
    work_each = signals.n_rows * (20 + (n_parameters**2).sum(axis=2).mean() / 8)
    tasks = in_tasks(np.arange(basis.n_targets), work_each, most=2)
    found = run(
        partial(_segmented_alone, signals, weights, edges, dictionary, rivals), tasks, "candidates"
    )
    cost, gains = map(np.hstack, zip(*found, strict=True))

    criterion = _criterion(cost, gains, n_parameters, basis.n_samples)
    criterion -= _credit(gains, signals.n_rows)
    criterion[n_parameters == 0] = np.inf
    excess = criterion - criterion.min(axis=2, keepdims=True)
    share = np.maximum(1 - excess / min(_WINDOW, _WINDOW_PER_SAMPLE * basis.n_samples), 0)
    share = (share / share.sum(axis=2, keepdims=True)).reshape(len(share), -1)

    # Those with a share go first, and the rest become padding.
    n_kept = np.count_nonzero(share, axis=1).max()
    kept = (share == 0).argsort(axis=1, kind="stable")[:, :n_kept]
    recording, (target, rival) = np.arange(len(share))[:, None], np.divmod(kept, rivals.shape[2])
    share, gains = share[recording, kept], gains[recording, target, rival]
    chosen = np.where(share[..., None] > 0, rivals[recording, target, rival], -1)
    equations = dictionary.equations(chosen, target)
    equations = equations._replace(share=share)
    return equations._replace(weight=share * _extra_weights(equations, gains, basis.n_samples))


def _segmented_alone(
    signals: Signals,
    weights: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray],
    dictionary: Dictionary,
    rivals: np.ndarray,
    targets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The cost with no break of the rivals for some `targets`, and the gains of their breaks."""
    rivals = rivals[:, targets]
    shape, each = rivals.shape[:3], rivals.reshape(len(rivals), -1, rivals.shape[3])
    equations = dictionary.equations(np.ascontiguousarray(each), targets.repeat(shape[2]))
    sums = running_sums(signals, equations, weights, *edges)
    merges = merge_blocks(sums, edges[0], equations, alone=True)
    gains = np.hstack([merges.falling_gains(), np.zeros((len(merges.cost), _LESSER_BREAK + 1))])
    return merges.cost.reshape(shape), gains.reshape(*shape, -1)


def _with_simpler(chosen: np.ndarray, dictionary: Dictionary, basis: Basis) -> np.ndarray:
    """Each target's equation, and those that might leave its steps and bends to breaks.

    The shape is (recording, target, rival, slot). Empty slots, and needless rivals, hold -1.
    """
    n_given, first_value = len(basis.given), len(dictionary.terms) - basis.n_targets
    selected = chosen[..., n_given:-1]
    source, lag = dictionary.source[selected], dictionary.terms[selected, 1]
    is_other = (selected >= 0) & (selected != TREND)
    own_lag = basis.first_target + np.arange(basis.n_targets)

    # Between the given terms and the target: the trend, the selected terms, and the own lag.
    rivals = np.full((*chosen.shape[:2], 5, chosen.shape[2] + 2), -1)
    rivals[..., :n_given], rivals[..., -1] = basis.given, chosen[..., -1:]
    fullest, present, _level, own_memory, recent = np.moveaxis(rivals[..., n_given:-1], 2, 0)
    fullest[..., 1:-1] = selected
    # With no lag to take off, the other targets' values are their innovations.
    values = np.where(source < 0, selected, first_value + source)
    present[..., 1:-1] = np.where(is_other & (lag == 0), values, -1)
    own_memory[..., -1] = own_lag
    is_recent = is_other & (lag <= 1)
    recent[..., 0], recent[..., 1:-1] = TREND, np.where(is_recent, selected, -1)
    recent[..., -1] = np.where((selected == own_lag[:, None]).any(axis=2), -1, own_lag)

    n_selected = (selected >= 0).sum(axis=2)
    rivals[n_selected <= 1, 3] = -1
    rivals[n_selected == is_recent.sum(axis=2), 4] = -1
    ordered = np.sort(rivals)
    is_same = (ordered[:, :, :, None] == ordered[:, :, None]).all(axis=-1)
    rivals[np.tril(is_same, -1).any(axis=-1)] = -1
    return rivals


def _criterion(
    cost: np.ndarray, gains: np.ndarray, n_parameters: np.ndarray, n_samples: int
) -> np.ndarray:
    """Each equation's deviance with its own best breaks, plus twice BIC's price for its terms."""
    price = _PER_PLACE + _PER_PARAMETER * n_parameters
    saved = ordered_sum(np.maximum(gains - price[..., None], 0))
    return cost - saved + 2 * np.log(n_samples) * n_parameters


def _credit(gains: np.ndarray, n_rows: int) -> np.ndarray:
    """What an equation earns for showing one clear step that the target's fullest one bridges."""
    best, second, of_fullest = gains[..., 0], gains[..., 1], gains[..., :1, 0]
    lesser = np.maximum(np.maximum(second, of_fullest), 2 * _PER_PLACE)
    return np.clip(best - _OVER_LESSER * lesser, 0, _MAX_CREDIT * n_rows)


def _extra_weights(equations: Equations, gains: np.ndarray, n_samples: int) -> np.ndarray:
    """Raise the few equations that show a break alone, which would be lost in the sum over all.

    With the full extra weight they pay the least penalty of all when they would pay their own.
    """
    n_places, n_parameters = n_samples * equations.n_targets, np.maximum(equations.n_parameters, 1)
    best = np.maximum(gains[..., 0], 1)
    quiet = nanquantile(np.where(equations.share > 0, best, np.nan), _QUIET)
    misfit = np.maximum(_OVER_LESSER * gains[..., _LESSER_BREAK], _OVER_QUIET * quiet[:, None])
    own_penalty = np.maximum(min_penalty(n_parameters, n_places), misfit)
    changed = np.interp(best / own_penalty, _OWN_SCORES, [0, 1])
    n_changed = np.maximum(ordered_sum(changed * equations.share * n_parameters), 1)
    own_penalty = np.maximum(own_penalty, min_penalty(n_changed, n_places)[:, None])
    of_all = min_penalty(equations.n_per_segment, n_samples)
    return 1 + changed * (np.maximum(of_all[:, None] / own_penalty, 1) - 1)
