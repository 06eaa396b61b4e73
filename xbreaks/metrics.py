"""How close a result is to a known truth.

Every function takes the truth first, and judges one recording. The padding of a recording
selected from a batch result (-1 in indices, NaN in coefficients) is ignored.
"""

from numbers import Integral

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

__all__ = [
    "covering",
    "f1_score",
    "false_positive_rate",
    "hausdorff",
    "relative_error",
    "true_positive_rate",
]

_DIMS = ("segment", "lag", "target", "source")


def hausdorff(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The largest distance from a break of either set to the nearest break of the other.

    Parameters
    ----------
    truth, estimate : array_like, shape (breakpoint,)
        Break indices, in any order.

    Returns
    -------
    float
        In samples. 0 if neither set has a break, and infinite if only one has.

    See Also
    --------
    f1_score : The share of breaks that match.
    covering : The overlap of the segments.

    Examples
    --------
    >>> xbreaks.metrics.hausdorff([100, 200], [98, 205])
    5.0
    """
    true, found = _indices(truth, "truth"), _indices(estimate, "estimate")
    if not (true.size and found.size):
        return 0.0 if true.size == found.size else np.inf
    distance = np.abs(true[:, None] - found)
    return float(max(distance.min(axis=0).max(), distance.min(axis=1).max()))


def f1_score(truth: ArrayLike, estimate: ArrayLike, margin: float = 5) -> float:
    """The harmonic mean of precision and recall, with breaks matched one to one.

    Parameters
    ----------
    truth, estimate : array_like, shape (breakpoint,)
        Break indices, in any order.
    margin : float
        Two breaks can match if they are at most this many samples apart. The matching with the
        most pairs counts.

    Returns
    -------
    float
        From 0 to 1. It is 1 if neither set has a break.

    See Also
    --------
    hausdorff : The worst distance between breaks.
    covering : Needs no margin.

    Examples
    --------
    >>> xbreaks.metrics.f1_score([100, 200], [98, 101, 200], margin=5)
    0.8
    """
    if not margin >= 0:
        raise ValueError(f"margin must be a number of samples, 0 or more, not {margin!r}.")
    true, found = _indices(truth, "truth"), _indices(estimate, "estimate")
    n_breaks = true.size + found.size
    return 2 * _count_matches(true, found, margin) / n_breaks if n_breaks else 1.0


def covering(truth: ArrayLike, estimate: ArrayLike, n_samples: int) -> float:
    """How well the estimated segments cover the true ones.

    Each true segment scores its best overlap with an estimated one, as their intersection over
    their union. The scores are averaged by length.

    Parameters
    ----------
    truth, estimate : array_like, shape (breakpoint,)
        Break indices, in any order.
    n_samples : int
        The length of the recording.

    Returns
    -------
    float
        From 0 to 1. It is 1 only if the breaks are the same.

    See Also
    --------
    f1_score : The share of breaks that match.
    xbreaks.learn_penalty : Finds the penalty with the best covering.

    Examples
    --------
    >>> xbreaks.metrics.covering([100], [], n_samples=200)
    0.5
    """
    if not isinstance(n_samples, Integral) or n_samples < 1:
        raise ValueError(f"n_samples must be the length of the recording, not {n_samples!r}.")
    true, found = _edges(truth, "truth", n_samples), _edges(estimate, "estimate", n_samples)
    # Two segments that overlap do so in exactly one of the pieces that all the breaks cut.
    cuts = np.union1d(true, found)
    overlap = np.diff(cuts)
    in_true, in_found = (edges.searchsorted(cuts[:-1], "right") - 1 for edges in (true, found))
    union = np.diff(true)[in_true] + np.diff(found)[in_found] - overlap
    best = np.zeros(len(true) - 1)
    np.maximum.at(best, in_true, overlap / union)
    return float(np.diff(true) @ best / n_samples)


def relative_error(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The Frobenius norm of the coefficients' error, over that of the true coefficients.

    Parameters
    ----------
    truth, estimate : array_like, shape (segment, lag, target, source)
        Coefficients, with as many segments each. Lags that only one of them has count as zeros
        in the other. Two arrays of any other, equal shape are compared entry by entry.

    Returns
    -------
    float
        Where the truth is all zero: 0 if the estimate is too, and infinite if not.

    See Also
    --------
    true_positive_rate : Whether the links were found.

    Examples
    --------
    >>> xbreaks.metrics.relative_error([[3, 0], [0, 4]], [[3, 1], [0, 4]])
    0.2
    """
    true, found = _comparable(truth, estimate)
    error, size = np.linalg.norm(found - true), np.linalg.norm(true)
    if size == 0:
        return 0.0 if error == 0 else np.inf
    return float(error / size)


def true_positive_rate(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The share of the non-zero true coefficients that are non-zero in the estimate.

    Parameters
    ----------
    truth, estimate : array_like, shape (segment, lag, target, source)
        Coefficients, as for `relative_error`.

    Returns
    -------
    float
        From 0 to 1. It is 1 if there is no non-zero coefficient to find.

    See Also
    --------
    false_positive_rate : Whether absent links were left out.

    Examples
    --------
    >>> xbreaks.metrics.true_positive_rate([[0.5, 0], [0, 0.5]], [[0.4, 0], [0, 0]])
    0.5
    """
    true, found = _comparable(truth, estimate)
    hits = found[true != 0] != 0
    return float(hits.mean()) if hits.size else 1.0


def false_positive_rate(truth: ArrayLike, estimate: ArrayLike) -> float:
    """The share of the zero true coefficients that are non-zero in the estimate.

    Parameters
    ----------
    truth, estimate : array_like, shape (segment, lag, target, source)
        Coefficients, as for `relative_error`.

    Returns
    -------
    float
        From 0 to 1. It is 0 if no true coefficient is zero.

    See Also
    --------
    true_positive_rate : Whether the links were found.

    Examples
    --------
    >>> xbreaks.metrics.false_positive_rate([[0.5, 0], [0, 0.5]], [[0.4, 0.1], [0, 0.6]])
    0.5
    """
    true, found = _comparable(truth, estimate)
    alarms = found[true == 0] != 0
    return float(alarms.mean()) if alarms.size else 0.0


def _numbers(values: ArrayLike, name: str, variable: str) -> np.ndarray:
    if isinstance(values, xr.Dataset):
        raise TypeError(f"{name} is a Dataset. Pass its variable: {name}[{variable!r}].")
    array = np.atleast_1d(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, like {variable}, not {array.dtype}.")
    return array.astype(float)


def _indices(breaks: ArrayLike, name: str) -> np.ndarray:
    index = _numbers(breaks, name, "break_index")
    if index.ndim > 1:
        raise ValueError(f"{name} has shape {index.shape}. Select the breaks of one recording.")
    return np.sort(index[index >= 0])


def _edges(breaks: ArrayLike, name: str, n_samples: int) -> np.ndarray:
    index = _indices(breaks, name)
    if index.size and index[-1] > n_samples:
        raise ValueError(f"{name} has a break at {index[-1]:g}, past n_samples={n_samples}.")
    return np.union1d(index, [0, n_samples])


def _count_matches(true: np.ndarray, found: np.ndarray, margin: float) -> int:
    """The size of a maximum matching of sorted breaks, found greedily.

    On a line, pairing the earliest two that can match never costs a later pair.
    """
    matches = i = j = 0
    while i < true.size and j < found.size:
        if abs(true[i] - found[j]) <= margin:
            matches, i, j = matches + 1, i + 1, j + 1
        elif true[i] < found[j]:
            i += 1
        else:
            j += 1
    return matches


def _comparable(truth: ArrayLike, estimate: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Both sets of coefficients without padding, in one shape and one order of channels."""
    if isinstance(truth, xr.DataArray) and isinstance(estimate, xr.DataArray):
        estimate = _in_channel_order_of(truth, estimate)
    true, found = _unpadded(truth, "truth"), _unpadded(estimate, "estimate")
    if true.ndim == found.ndim == len(_DIMS):
        if len(true) != len(found):
            raise ValueError(
                f"truth has {len(true)} segment(s) and estimate has {len(found)}. Coefficients "
                f"compare segment by segment: detect with n_breaks={len(true) - 1}."
            )
        lags = max(true.shape[1], found.shape[1])
        true, found = _with_lags(true, lags), _with_lags(found, lags)
    if true.shape != found.shape:
        raise ValueError(f"truth has shape {true.shape}, but estimate has shape {found.shape}.")
    if np.isnan(true).any() or np.isnan(found).any():
        raise ValueError("The coefficients hold NaN that is not the padding of one recording.")
    return true, found


def _in_channel_order_of(truth: xr.DataArray, estimate: xr.DataArray) -> xr.DataArray:
    """Channels that were renamed since the simulation are taken to be in the same order."""
    for dim in {"target", "source"} & truth.indexes.keys() & estimate.indexes.keys():
        labels = estimate.indexes[dim]
        if labels.is_unique and set(labels) == set(truth.indexes[dim]):
            estimate = estimate.sel({dim: truth[dim].values})
    return estimate


def _unpadded(coefficients: ArrayLike, name: str) -> np.ndarray:
    if isinstance(coefficients, xr.DataArray):
        coefficients = coefficients.transpose(..., *_DIMS, missing_dims="ignore")
    array = _numbers(coefficients, name, "coefficients")
    if array.ndim != len(_DIMS):
        return array
    padding = np.isnan(array).all(axis=(2, 3))
    return array[~padding.all(axis=1)][:, ~padding.all(axis=0)]


def _with_lags(coefficients: np.ndarray, lags: int) -> np.ndarray:
    return np.pad(coefficients, [(0, 0), (0, lags - coefficients.shape[1]), (0, 0), (0, 0)])
