"""`simulate`: piecewise VAR recordings with a known truth.

Its scenarios are the five of Safikhani and Shojaie (2022), and one for each `structure`.
"""

import math
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xbreaks._core.var.companion import spectral_radius
from xbreaks._environment import require_memory

_STRUCTURES = ("by_source", "by_target", "by_pair", "low_rank")
_SCENARIOS = ("paper1", "paper2", "paper3", "paper4", "paper5", *_STRUCTURES)
_NOISE_VARIANCE = 0.01  # of every scenario
_COEFFICIENT_DIMS = ("segment", "lag", "target", "source")
_COVARIANCE_DIMS = ("segment", "target", "source")
_MAX_BURN_IN = 100_000  # samples that are discarded while the start fades


def simulate(
    scenario: str | None = None,
    *,
    coefficients: ArrayLike | None = None,
    breaks: ArrayLike | None = None,
    n_samples: int | None = None,
    noise_covariance: ArrayLike | None = None,
    intercept: ArrayLike | None = None,
    seed: int | np.random.Generator | None = 0,
) -> xr.Dataset:
    """Draw a recording from a piecewise vector autoregression with Gaussian noise.

    One recursion runs through all segments, and starts in the first one's stationary state.

    Parameters
    ----------
    scenario : str, optional
        A ready-made model. Any other argument replaces that part of it. ``"paper1"`` to
        ``"paper5"`` are those of Safikhani and Shojaie. The paper only pictures the matrices of
        its scenario 4, so ``"paper4"`` draws random ones that are as far apart. ``"by_source"``,
        ``"by_target"``, ``"by_pair"`` (three lags) and ``"low_rank"`` draw links of that
        ``structure`` among 20 channels, with one break in the middle of 2,000 samples.
    coefficients : array_like, optional
        Shape (segment, lag, target, source): the effect of `source` at t - lag on `target` at t.
        Shape (segment, target, source) means one lag, and (target, source) one segment too.
    breaks : array_like of int, optional
        The position of the first sample of each segment after the first. Default: evenly spaced.
    n_samples : int, optional
        The length of the recording.
    noise_covariance : float or array_like, optional
        One variance for all channels, or shape (target, source) or (segment, target, source).
        Default: 1.
    intercept : float or array_like, optional
        One value, or shape (target,) or (segment, target). Default: 0.
    seed : int, numpy.random.Generator or None
        The same integer gives the same recording.

    Returns
    -------
    xarray.Dataset
        ``data`` (time, channel), and the truth under the names that a result uses:
        ``break_index``, ``coefficients``, ``intercept`` and ``noise_covariance``. The scenario
        ``"low_rank"`` adds ``low_rank_coefficients``, unless `coefficients` is given.

    Raises
    ------
    ValueError
        If the model of a segment is unstable, or the arguments do not fit together.

    See Also
    --------
    xbreaks.metrics.hausdorff : How far the breaks found are from the true ones.
    xbreaks.metrics.relative_error : The same for the coefficients.

    Examples
    --------
    >>> xbreaks.simulate("paper1")["break_index"].values.tolist()
    [100, 200]
    >>> xbreaks.simulate(coefficients=[[[0.8]], [[-0.8]]], n_samples=500)["data"].shape
    (500, 1)
    """
    rng = np.random.default_rng(seed)
    given = {
        "coefficients": coefficients,
        "breaks": breaks,
        "n_samples": n_samples,
        "noise_covariance": noise_covariance,
        "intercept": intercept,
    }
    model = {} if scenario is None else _scenario_model(scenario, rng)
    low_rank = model.pop("low_rank", None)
    model |= {name: value for name, value in given.items() if value is not None}
    if not {"coefficients", "n_samples"} <= model.keys():
        raise TypeError("Give a scenario such as 'paper1', or both coefficients and n_samples.")
    truth = _truth(**model)
    if low_rank is not None and coefficients is None:
        attrs = {"long_name": "low-rank part of the true coefficient"}
        truth["low_rank_coefficients"] = (_COEFFICIENT_DIMS, low_rank, attrs)
    values = _draw(truth, model["n_samples"], rng)
    coords = {"time": np.arange(len(values)), "channel": truth["target"].values}
    data = xr.DataArray(values, coords=coords, attrs={"long_name": "simulated recording"})
    return xr.Dataset({"data": data, **truth.data_vars})


def _scenario_model(name: str, rng: np.random.Generator) -> dict[str, Any]:
    """The model of the scenario called `name`."""
    if not isinstance(name, str):
        raise TypeError(
            f"scenario must be a name such as 'paper1', not {type(name).__name__}. "
            "Pass a model of your own by keyword: simulate(coefficients=..., n_samples=...)."
        )
    if name not in _SCENARIOS:
        raise ValueError(f"There is no scenario {name!r}. Choose from {', '.join(_SCENARIOS)}.")
    model: dict[str, Any] = {"noise_covariance": _NOISE_VARIANCE}
    if name in _STRUCTURES:
        return model | _structured(name, 20, rng) | {"n_samples": 2000}
    model.update(coefficients=_chains(20, -0.6, 0.75, -0.8), breaks=[100, 200], n_samples=300)
    if name == "paper2":
        model.update(breaks=[50, 250])
    elif name == "paper3":
        model.update(coefficients=_chains(100, -0.6, 0.75), breaks=[40], n_samples=80)
    elif name == "paper4":
        model.update(coefficients=_random_links(3, 20, rng))
    elif name == "paper5":
        channel = np.arange(20)
        model.update(noise_covariance=_NOISE_VARIANCE * 0.5 ** abs(channel - channel[:, None]))
    return model


def _structured(name: str, n_channels: int, rng: np.random.Generator) -> dict[str, Any]:
    """Two segments whose links have a structure. The weights keep every draw stable."""
    if name == "low_rank":
        factors = np.linalg.qr(rng.standard_normal((n_channels, 2)))[0]
        common = np.tile(factors * [0.65, -0.55] @ factors.T, (2, 1, 1, 1))
        chains = _chains(n_channels, 0.3, -0.3)[:, None]
        return {"coefficients": chains + common, "low_rank": common}
    if name == "by_pair":
        pairs = np.array([rng.permutation(np.eye(n_channels)) for _ in range(2)])
        signs = rng.choice([-1, 1], (2, 3, n_channels, 1))
        return {"coefficients": 0.14 * signs * pairs[:, None]}
    is_hub = np.array([rng.permutation(n_channels) < 4 for _ in range(2)])
    hubs = 0.12 * rng.choice([-1, 1], (2, n_channels, n_channels)) * is_hub[:, None]
    return {"coefficients": hubs if name == "by_source" else hubs.swapaxes(1, 2)}


def _chains(n_channels: int, *weights: float) -> np.ndarray:
    """A matrix (target, source) per weight, in which each channel drives the one before it."""
    return np.multiply.outer(weights, np.eye(n_channels, k=1))


def _random_links(n_segments: int, n_channels: int, rng: np.random.Generator) -> np.ndarray:
    """Matrices in which each channel has one source.

    The paper only pictures its matrices. Weights of 0.7 put consecutive ones about 4.4 apart in
    Frobenius norm, as its own are.
    """
    sources = rng.integers(n_channels, size=(n_segments, n_channels))
    weights = rng.choice([-0.7, 0.7], size=(n_segments, n_channels, 1))
    return weights * np.eye(n_channels)[sources]


def _truth(
    coefficients: ArrayLike,
    n_samples: int,
    breaks: ArrayLike | None = None,
    noise_covariance: ArrayLike = 1.0,
    intercept: ArrayLike = 0.0,
) -> xr.Dataset:
    """The model, checked and with every dimension spelled out."""
    matrices = _checked_coefficients(coefficients)
    n_segments, lags, n_channels, _ = matrices.shape
    index = _checked_breaks(breaks, n_segments, n_samples)
    if np.ndim(noise_covariance) == 0:
        noise_covariance = _finite(noise_covariance, "noise_covariance") * np.eye(n_channels)
    if np.ndim(intercept) == 0:
        intercept = np.full(n_channels, intercept)
    noise = _per_segment(noise_covariance, "noise_covariance", (n_segments, n_channels, n_channels))
    constant = _per_segment(intercept, "intercept", (n_segments, n_channels))
    variables = {
        "break_index": ("breakpoint", index, {"long_name": "true position of the break"}),
        "coefficients": (_COEFFICIENT_DIMS, matrices, {"long_name": "true coefficient"}),
        "intercept": (("segment", "target"), constant, {"long_name": "true intercept"}),
        "noise_covariance": (_COVARIANCE_DIMS, noise, {"long_name": "true noise covariance"}),
    }
    channels = np.arange(n_channels)
    coords = {"lag": np.arange(1, lags + 1), "target": channels, "source": channels}
    return xr.Dataset(variables, coords=coords)


def _finite(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value).astype(float, casting="same_kind")
    except TypeError, ValueError:
        raise ValueError(f"{name} must be a rectangular array of real numbers.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values. Drop any padding first.")
    return array


def _checked_coefficients(coefficients: Any) -> np.ndarray:
    """The coefficients as an array (segment, lag, target, source)."""
    if isinstance(coefficients, xr.DataArray) and set(coefficients.dims) <= set(_COEFFICIENT_DIMS):
        absent = [dim for dim in ("segment", "lag") if dim not in coefficients.dims]
        coefficients = coefficients.drop_vars(absent, errors="ignore").expand_dims(absent)
        coefficients = coefficients.transpose(*_COEFFICIENT_DIMS)
    array = _finite(coefficients, "coefficients")
    if not 2 <= array.ndim <= 4 or array.shape[-1] != array.shape[-2] or array.size == 0:
        raise ValueError(
            f"coefficients has shape {array.shape}. Give square matrices, of shape "
            "(segment, lag, target, source), (segment, target, source) or (target, source)."
        )
    n_segments = len(array) if array.ndim > 2 else 1
    return array.reshape(n_segments, -1, *array.shape[-2:])


def _checked_breaks(breaks: ArrayLike | None, n_segments: int, n_samples: int) -> np.ndarray:
    """The positions (breakpoint,) as integers, evenly spaced if none are given."""
    if not isinstance(n_samples, Integral) or n_samples < n_segments:
        raise ValueError(
            f"n_samples must be an integer of at least {n_segments}, not {n_samples!r}."
        )
    if breaks is None:
        return np.arange(1, n_segments) * n_samples // n_segments
    index = np.atleast_1d(_finite(breaks, "breaks"))
    if index.shape != (n_segments - 1,):
        raise ValueError(
            f"coefficients holds {n_segments} segment(s), which take {n_segments - 1} break(s), "
            f"but breaks has shape {index.shape}."
        )
    if (index % 1).any() or (np.diff([0, *index, n_samples]) <= 0).any():
        raise ValueError(f"breaks must be increasing integers from 1 to {n_samples - 1}.")
    return index.astype(np.int64)


def _per_segment(value: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = _finite(value, name)
    if array.shape not in (shape, shape[1:]):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one number, shape {shape[1:]} for all "
            f"segments, or shape {shape}."
        )
    return np.broadcast_to(array, shape).copy()


def _draw(truth: xr.Dataset, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """Samples (time, channel) of the model `truth`, after a burn-in from the stationary mean.

    x[t] = c + A[1] x[t - 1] + ... + A[lags] x[t - lags] + e[t], where the intercept c, the
    matrices A and the covariance of the Gaussian innovations e are those of the segment of t.
    """
    coefficients, intercept = truth["coefficients"].values, truth["intercept"].values
    _, lags, n_channels, _ = coefficients.shape
    radii = [_stable_radius(matrices, segment) for segment, matrices in enumerate(coefficients)]
    # Long enough for the start to fade to a millionth. A chain of channels has radius 0, yet
    # remembers its start until that has passed down the whole chain.
    fading = math.ceil(math.log(1e-6) / math.log(max(radii[0], 0.5)))
    first = lags + lags * n_channels + min(fading, _MAX_BURN_IN)
    edges = [lags, *(first + truth["break_index"].values), first + n_samples]

    needed = 8 * n_samples * (2 * n_channels + 1)
    require_memory(needed, f"Simulating {n_samples:,} samples", "Simulate fewer.")
    values = np.empty((first + n_samples, n_channels))
    values[:lags] = np.linalg.solve(np.eye(n_channels) - coefficients[0].sum(0), intercept[0])
    for segment, covariance in enumerate(truth["noise_covariance"].values):
        start, stop = edges[segment : segment + 2]
        noise = rng.standard_normal((stop - start, n_channels))
        np.matmul(noise, _covariance_root(covariance, segment), out=values[start:stop])
        values[start:stop] += intercept[segment]
        oldest_lag_first = np.hstack(list(coefficients[segment, ::-1]))
        for t in range(start, stop):
            values[t] += oldest_lag_first.dot(values[t - lags : t].ravel())
    return values[first:]


def _stable_radius(matrices: np.ndarray, segment: int) -> float:
    """The spectral radius of the companion matrix of `matrices` (lag, target, source)."""
    radius = float(spectral_radius(np.hstack(list(matrices))))
    if radius > 1 - 1e-9:  # rounding can put a unit root just inside the circle
        raise ValueError(
            f"The model of segment {segment} is unstable: its spectral radius is {radius:.4g}, "
            "and must be below 1. Make its coefficients smaller."
        )
    return radius


def _covariance_root(covariance: np.ndarray, segment: int) -> np.ndarray:
    """A matrix `root` with ``root.T @ root == covariance``, which may be singular."""
    # Working on correlations keeps the tolerances free of the channels' units.
    scale = np.sqrt(np.abs(np.diag(covariance)))
    divisor = np.where(scale > 0, scale, 1.0)
    correlation = covariance / np.outer(divisor, divisor)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    if eigenvalues[0] < -1e-8 or not np.allclose(correlation, correlation.T):
        raise ValueError(
            f"noise_covariance of segment {segment} must be symmetric and positive semi-definite."
        )
    return (vectors * np.sqrt(eigenvalues.clip(0))) @ vectors.T * scale
