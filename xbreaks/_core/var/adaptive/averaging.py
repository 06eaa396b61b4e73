"""Model averaging: how much each equation counts in a segment's cost.

Lags can mimic steps and bends, and then hide them. So each target also gets simpler equations, its
*rivals*. Each is segmented alone, and those with about the least information criterion share the
target's weight. That moves smoothly with the data, where a choice would jump.

The shares are a variant of Akaike weights: they fall linearly with the criterion, not
exponentially, so that most rivals get none and need not be costed.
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

# The price of a break in deviance, when equations are compared. It is lower than the penalty, since
# the break need only be more likely than not.
_PRICE_PER_PLACE = 7
_PRICE_PER_PARAMETER = 2  # Akaike's
# The criterion's excess over the best rival's, in deviance, at which an equation's share reaches 0.
_MAX_EXCESS = 24.0
_MAX_EXCESS_PER_SAMPLE = 0.1  # since in a short recording even a poor equation is not much worse
_MAX_CREDIT_PER_ROW = 0.25  # deviance: an equation that fits worse than that would cut up a drift

# Lest misfit be taken for a break of one target, the break must gain many times these two:
_LESSER_RANK = 4  # the equation's own gain of this rank, from 0, which shows its own misfit
_QUIET_QUANTILE = 0.25  # and this quantile of all equations' best gains, the misfit that they share
_MIN_OVER_LESSER = 6  # times the first; also times the runner-up, for a step to earn credit
_MIN_OVER_QUIET = 4  # times the second
_OWN_SCORE_RAMP = (1.0, 1.5)  # gain over its own penalty, for no extra weight and for all of it


def average_equations(
    signals: Signals,
    weights: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray],
    dictionary: Dictionary,
    chosen: np.ndarray,
    basis: Basis,
    run: Map,
) -> Equations:
    """The rivals that earn a share of their target, with their shares and weights.

    `chosen` is (recording, target, slot), the terms of the fullest equations. `weights` is
    (recording, target, row). `edges` are the recording and the row of each edge of the blocks that
    are merged.
    """
    # These are (recording, target, rival), as are the arrays below.
    rivals = _rival_equations(chosen, dictionary, basis)
    n_parameters = (rivals >= 0).sum(axis=3)
    work_each = signals.n_rows * (20 + (n_parameters**2).sum(axis=2).mean() / 8)
    tasks = in_tasks(np.arange(basis.n_targets), work_each, most=2)
    work = partial(_segment_rivals, signals, weights, edges, dictionary, rivals)
    cost, gains = map(np.hstack, zip(*run(work, tasks, "candidates"), strict=True))

    criterion = _information_criterion(cost, gains, n_parameters, basis.n_samples)
    criterion -= _step_credit(gains, signals.n_rows)
    criterion[n_parameters == 0] = np.inf
    excess = criterion - criterion.min(axis=2, keepdims=True)
    share = np.maximum(1 - excess / min(_MAX_EXCESS, _MAX_EXCESS_PER_SAMPLE * basis.n_samples), 0)
    share = (share / share.sum(axis=2, keepdims=True)).reshape(len(share), -1)

    # Those with a share go first, and the rest become padding.
    n_kept = np.count_nonzero(share, axis=1).max()
    kept = (share == 0).argsort(axis=1, kind="stable")[:, :n_kept]
    recording = np.arange(len(share))[:, None]
    target, rival = np.divmod(kept, rivals.shape[2])
    share, gains = share[recording, kept], gains[recording, target, rival]
    chosen = np.where(share[..., None] > 0, rivals[recording, target, rival], -1)
    equations = dictionary.equations(chosen, target)._replace(share=share)
    return equations._replace(weight=share * _extra_weights(equations, gains, basis.n_samples))


def _segment_rivals(
    signals: Signals,
    weights: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray],
    dictionary: Dictionary,
    rivals: np.ndarray,
    targets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the blocks bottom-up for each of the `rivals` of some `targets`, on its own.

    Returns the (recording, target, rival) cost with no break, and the (recording, target, rival,
    merge) isotonic gains, which fall and are padded with zeros.
    """
    rivals = rivals[:, targets]
    shape, each = rivals.shape[:3], rivals.reshape(len(rivals), -1, rivals.shape[3])
    equations = dictionary.equations(np.ascontiguousarray(each), targets.repeat(shape[2]))
    sums = running_sums(signals, equations, weights, *edges)
    merges = merge_blocks(sums, edges[0], equations, alone=True)
    gains = np.hstack([merges.isotonic_gains(), np.zeros((len(merges.cost), _LESSER_RANK + 1))])
    return merges.cost.reshape(shape), gains.reshape(*shape, -1)


def _rival_equations(chosen: np.ndarray, dictionary: Dictionary, basis: Basis) -> np.ndarray:
    """Each target's equation, and simpler ones that might leave its steps and bends to breaks.

    The shape is (recording, target, rival, slot). Empty slots, and needless rivals, hold -1.
    Besides the level and the drivers, the five rivals have:

    - all the selected terms;
    - those at lag 0, without the trend;
    - nothing;
    - the target's own first lag;
    - the trend, that lag, and the selected terms at lags 0 and 1.
    """
    n_given, first_value = len(basis.given), len(dictionary.terms) - basis.n_targets
    selected = chosen[..., n_given:-1]
    source, lag = dictionary.source[selected], dictionary.terms[selected, 1]
    is_other = (selected >= 0) & (selected != TREND)
    own_lag = basis.first_target + np.arange(basis.n_targets)

    # Between the given terms and the target: the trend, the selected terms, and the own lag.
    rivals = np.full((*chosen.shape[:2], 5, chosen.shape[2] + 2), -1)
    rivals[..., :n_given], rivals[..., -1] = basis.given, chosen[..., -1:]
    fullest, present, _level, own_ar1, recent = np.moveaxis(rivals[..., n_given:-1], 2, 0)
    fullest[..., 1:-1] = selected
    # With no lag to take off, the other targets' values are their innovations.
    values = np.where(source < 0, selected, first_value + source)
    present[..., 1:-1] = np.where(is_other & (lag == 0), values, -1)
    own_ar1[..., -1] = own_lag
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


def _information_criterion(
    cost: np.ndarray, gains: np.ndarray, n_parameters: np.ndarray, n_samples: int
) -> np.ndarray:
    """Each equation's deviance with its own best breaks, plus twice BIC's price for its terms."""
    price = _PRICE_PER_PLACE + _PRICE_PER_PARAMETER * n_parameters
    saved = ordered_sum(np.maximum(gains - price[..., None], 0))
    return cost - saved + 2 * np.log(n_samples) * n_parameters


def _step_credit(gains: np.ndarray, n_rows: int) -> np.ndarray:
    """What is taken off a rival's criterion for one clear step that the fullest equation bridges.

    `gains` is (recording, target, rival, merge). The credit is the excess of the best gain over a
    multiple of the runner-up: the rival's second gain, or the fullest equation's best.
    """
    best, second, of_fullest = gains[..., 0], gains[..., 1], gains[..., :1, 0]
    lesser = np.maximum(np.maximum(second, of_fullest), 2 * _PRICE_PER_PLACE)
    return np.clip(best - _MIN_OVER_LESSER * lesser, 0, _MAX_CREDIT_PER_ROW * n_rows)


def _extra_weights(equations: Equations, gains: np.ndarray, n_samples: int) -> np.ndarray:
    """The (recording, equation) factors that raise the few equations that show a break alone.

    Such a break would be lost in the sum over all targets. With the full factor, it pays the least
    penalty of all the equations just when it would pay its own. `gains` is (recording, equation,
    merge).
    """
    n_places = n_samples * equations.n_targets
    n_parameters = np.maximum(equations.n_parameters, 1)
    best = np.maximum(gains[..., 0], 1)
    quiet = nanquantile(np.where(equations.share > 0, best, np.nan), _QUIET_QUANTILE)[:, None]
    misfit = np.maximum(_MIN_OVER_LESSER * gains[..., _LESSER_RANK], _MIN_OVER_QUIET * quiet)
    own_penalty = np.maximum(min_penalty(n_parameters, n_places), misfit)
    changed = np.interp(best / own_penalty, _OWN_SCORE_RAMP, [0, 1])
    n_changed = np.maximum(ordered_sum(changed * equations.share * n_parameters), 1)
    own_penalty = np.maximum(own_penalty, min_penalty(n_changed, n_places)[:, None])
    of_all = min_penalty(equations.n_per_segment, n_samples)
    return 1 + changed * (np.maximum(of_all[:, None] / own_penalty, 1) - 1)
