"""The scenarios of `simulate`: five of Safikhani and Shojaie, and one for each `structure`."""

from typing import Any

import numpy as np

STRUCTURES = ("by_source", "by_target", "by_pair", "low_rank")
NAMES = ("paper1", "paper2", "paper3", "paper4", "paper5", *STRUCTURES)
NOISE_VARIANCE = 0.01


def scenario_arguments(name: str, rng: np.random.Generator) -> dict[str, Any]:
    """The model of the scenario called `name`."""
    if not isinstance(name, str):
        raise TypeError(
            f"scenario must be a name such as 'paper1', not {type(name).__name__}. "
            "Pass a model of your own by keyword: simulate(coefficients=..., n_samples=...)."
        )
    if name not in NAMES:
        raise ValueError(f"There is no scenario {name!r}. Choose from {', '.join(NAMES)}.")
    if name in STRUCTURES:
        return _structured(name, 20, rng) | {"n_samples": 2000, "noise_covariance": NOISE_VARIANCE}
    model = {
        "coefficients": _chains(20, -0.6, 0.75, -0.8),
        "breaks": [100, 200],
        "n_samples": 300,
        "noise_covariance": NOISE_VARIANCE,
    }
    if name == "paper2":
        model.update(breaks=[50, 250])
    elif name == "paper3":
        model.update(coefficients=_chains(100, -0.6, 0.75), breaks=[40], n_samples=80)
    elif name == "paper4":
        model.update(coefficients=_random_links(3, 20, rng))
    elif name == "paper5":
        channel = np.arange(20)
        model.update(noise_covariance=NOISE_VARIANCE * 0.5 ** abs(channel - channel[:, None]))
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
    """A matrix per weight, in which each channel drives the one before it."""
    return np.multiply.outer(weights, np.eye(n_channels, k=1))


def _random_links(n_segments: int, n_channels: int, rng: np.random.Generator) -> np.ndarray:
    """Matrices in which each channel has one source.

    The paper only pictures its matrices. Weights of 0.7 put consecutive ones about 4.4 apart in
    Frobenius norm, as its own are.
    """
    sources = rng.integers(n_channels, size=(n_segments, n_channels))
    weights = rng.choice([-0.7, 0.7], size=(n_segments, n_channels, 1))
    return weights * np.eye(n_channels)[sources]
