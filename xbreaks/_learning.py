"""Choosing the penalty by recordings whose breaks are known."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xbreaks import metrics
from xbreaks._core.settings import LOWEST_PENALTY
from xbreaks._environment import warn
from xbreaks._execution.call import prepare
from xbreaks._execution.run import run
from xbreaks._inputs.earlier import from_either

# The loss is one less the mean covering. It is taken on a log scale, as the penalty is.
_SPACING = 0.01  # of the log penalties tried
_BANDWIDTH = 0.35  # of a Gaussian kernel, in log penalty: a few recordings give a ragged curve
_SHRINKAGE = 0.1  # log loss for each unit of log penalty from the default, to decide a flat curve
_MAX_LOSS_RATIO = 1.5  # to the least loss: smoothing never picks a worse penalty
_MIN_LOSS = 0.003  # keeps the log finite, and a break that is off by a sample from counting
_POOR_COVERING, _POOR_F1 = 0.7, 0.5  # breaks drawn at random seldom get past both


class _Example(NamedTuple):
    """One recording's known breaks, and its path."""

    truth: np.ndarray
    n_samples: int
    steps: list[np.ndarray]  # the breaks of each
    lower: np.ndarray  # (step,) the penalty down to which each holds

    def step_at(self, penalties: np.ndarray) -> np.ndarray:
        return np.minimum(np.searchsorted(-self.lower, -penalties), len(self.steps) - 1)

    def coverings(self, penalties: np.ndarray) -> np.ndarray:
        of_steps = [metrics.covering(self.truth, found, self.n_samples) for found in self.steps]
        return np.array(of_steps)[self.step_at(penalties)]

    def f1_score(self, penalty: float) -> float:
        """Breaks match within a tenth of the mean segment."""
        margin = self.n_samples / (len(self.truth) + 1) / 10
        return metrics.f1_score(self.truth, self.steps[self.step_at(np.array(penalty))], margin)


def learn_penalty(
    examples: Iterable[tuple[xr.DataArray | xr.Dataset, Any]], **options: Any
) -> float:
    """Find the ``penalty`` with which ``detect`` best reproduces some known breaks.

    Best means the highest mean `metrics.covering`. Among penalties that are about as good, it
    takes one that has good neighbours and is near 1, which carries over better to new recordings.

    Parameters
    ----------
    examples : list of (data, breaks)
        A few recordings, each with all the breaks that should be found in it. Integers are
        positions, and anything else is a time label, as in ``fit(at=...)``. To give the labels of
        an integer axis, write them as floats. An empty list marks a recording with no break. A
        batch has one list for all its recordings, or a DataArray as in ``fit``.
    **options
        The options of ``detect`` that will be used with the penalty, except ``n_breaks``.

    Returns
    -------
    float
        For ``detect(penalty=...)``.

    Warns
    -----
    UserWarning
        If even the best penalty gives a covering of at most 0.7, or an F1 of at most 0.5.

    See Also
    --------
    xarray.DataArray.breaks.penalty_path : The breaks at every penalty.

    Examples
    --------
    >>> recording = xbreaks.simulate("paper1")["data"]
    >>> penalty = xbreaks.learn_penalty([(recording, [100, 200])])
    >>> int(recording.breaks.detect(penalty=penalty)["n_breaks"])
    2
    """
    known = [one for data, breaks in _pairs(examples) for one in _examples(data, breaks, options)]
    if not known:
        raise ValueError("examples holds no recording that can be used. Pass at least one.")
    penalty, covering = _best_penalty(known)
    f1_score = np.mean([one.f1_score(penalty) for one in known])
    if covering <= _POOR_COVERING or f1_score <= _POOR_F1:
        warn(
            f"No penalty reproduces these breaks well: the best, {penalty:g}, has a covering of "
            f"{covering:.2f} and an F1 of {f1_score:.2f}. Compare the breaks with plot_path. They "
            "may be of a kind that the search does not see, or some changes may be unmarked."
        )
    return penalty


def _pairs(examples: Any) -> list[tuple[Any, Any]]:
    is_list = isinstance(examples, Iterable) and not isinstance(examples, xr.DataArray)
    pairs = list(examples) if is_list else [examples]
    for pair in pairs:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not is_pair or not isinstance(pair[0], xr.DataArray | xr.Dataset):
            raise TypeError(
                "examples must be a list of pairs, each a DataArray or Dataset with its breaks, "
                "as in learn_penalty([(first, [120, 300]), (calm, [])])."
            )
    return pairs


def _examples(data: Any, breaks: Any, options: dict[str, Any]) -> Iterator[_Example]:
    """The recordings of `data`, but for any that a batch skips."""
    if breaks is None or isinstance(breaks, xr.Dataset):
        raise TypeError(
            "An example's breaks must be positions or times, such as result['break_index']. "
            "An empty list marks a recording with no break."
        )
    call = prepare("penalty_path", data, options, lazy=False)
    truth = from_either(breaks, call.recordings, call.axis)["break_index"].values
    path = run(call)
    index, lower = path["break_index"].values, path["penalty_lower"].values
    for where in np.ndindex(path["status"].shape):
        real = ~np.isnan(lower[where])
        if real.any():
            steps = [row[row >= 0] for row in index[where][real]]
            own = np.unique(truth[where][truth[where] >= 0])
            yield _Example(own, call.recordings.n_samples, steps, lower[where][real])


def _best_penalty(examples: list[_Example]) -> tuple[float, float]:
    """The penalty, and its mean covering.

    On a grid of log penalties, it minimises the kernel-smoothed log loss plus a multiple of the
    distance from the default.
    """
    from scipy.ndimage import gaussian_filter1d  # here, since it is slow to import

    highest = max(1.0, *(one.lower[0] for one in examples))  # above which there is no break
    logs = _SPACING * np.arange(
        np.log(LOWEST_PENALTY) // _SPACING + 2, (np.log(highest) + 2) / _SPACING
    )
    penalties = np.array([float(f"{penalty:.3g}") for penalty in np.exp(logs)])
    covering = np.mean([one.coverings(penalties) for one in examples], axis=0)
    loss = 1 - covering + _MIN_LOSS
    smooth = gaussian_filter1d(np.log(loss), _BANDWIDTH / _SPACING, mode="nearest")
    criterion = smooth + _SHRINKAGE * np.abs(np.log(penalties))
    best = np.where(loss <= _MAX_LOSS_RATIO * loss.min(), criterion, np.inf).argmin()
    return float(penalties[best]), float(covering[best])
