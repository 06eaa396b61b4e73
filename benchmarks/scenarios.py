"""Simulated recordings with a known truth: many ways to have no break, and some to have one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import butter, lfilter, sosfiltfilt

Rng = np.random.Generator
_BURN_IN = 300


class Case(NamedTuple):
    values: np.ndarray  # (time, channel)
    breaks: Sequence[int] = ()


Scenario = Callable[[Rng], Case]


def chain(n_channels: int, strength: float) -> np.ndarray:
    """Each channel drives the one before it."""
    return strength * np.eye(n_channels, k=1)


def own(n_channels: int, *strengths: float) -> np.ndarray:
    """Each channel follows its own past, with one strength for each lag."""
    return np.hstack([strength * np.eye(n_channels) for strength in strengths])


def gaussian(rng: Rng, n: int, p: int, shared: float = 0.0) -> np.ndarray:
    alone, common = rng.standard_normal((n + _BURN_IN, p)), rng.standard_normal((n + _BURN_IN, 1))
    return np.sqrt(1 - shared) * alone + np.sqrt(shared) * common


def student(rng: Rng, n: int, p: int, freedom: float, *, together: bool = False) -> np.ndarray:
    scale = rng.chisquare(freedom, (n + _BURN_IN, 1 if together else p)) / freedom
    return gaussian(rng, n, p) / np.sqrt(scale)


def garch(
    rng: Rng, n: int, p: int, shock: float = 0.1, memory: float = 0.85, *, together: bool = False
) -> np.ndarray:
    noise, variance = gaussian(rng, n, p), np.ones(1 if together else p)
    for row in noise:
        row *= np.sqrt(variance)
        variance = 1 - shock - memory + shock * row[: len(variance)] ** 2 + memory * variance
    return noise


def volatile(rng: Rng, n: int, p: int) -> np.ndarray:
    """Stochastic volatility: the log of the variance is an autoregression of its own."""
    return gaussian(rng, n, p) * np.exp(lfilter([0.25], [1, -0.95], gaussian(rng, n, p), 0) / 2)


def kicked(rng: Rng, n: int, p: int) -> np.ndarray:
    """Spikes in the noise, which the dynamics then carry on."""
    return spikes(rng, gaussian(rng, n, p), share=0.005)


def run(noise: np.ndarray, *models: np.ndarray, breaks: Sequence[int] = ()) -> np.ndarray:
    """Pass `noise` through (target, lag * source) models, one for each segment."""
    values, lags = noise.copy(), models[0].shape[1] // noise.shape[1]
    segment = np.searchsorted(breaks, np.arange(len(values)) - _BURN_IN, side="right")
    for t in range(lags, len(values)):
        values[t] += models[segment[t]] @ values[t - lags : t][::-1].ravel()
    return values[_BURN_IN:]


def changing(n: int, breaks: list, *models: np.ndarray, noise: Callable = gaussian) -> Scenario:
    return lambda rng: Case(run(noise(rng, n, len(models[0])), *models, breaks=breaks), breaks)


def calm(n: int, model: np.ndarray, noise: Callable = gaussian) -> Scenario:
    return changing(n, [], model, noise=noise)


def spoiled(make: Scenario, spoil: Callable, **how: float) -> Scenario:
    return lambda rng: (case := make(rng))._replace(values=spoil(rng, case.values, **how))


def spikes(rng: Rng, values: np.ndarray, share: float, *, together: bool = False) -> np.ndarray:
    hit = rng.random((len(values), 1 if together else values.shape[1])) < share
    return values + hit * rng.choice([-1, 1], values.shape) * rng.uniform(5, 30, values.shape)


def rounding(rng: Rng, values: np.ndarray, step: float) -> np.ndarray:
    return np.round(values / step + rng.random(values.shape[1]))


def holes(rng: Rng, values: np.ndarray, share: float) -> np.ndarray:
    return np.where(rng.random(values.shape) < share, np.nan, values)


def trend(rng: Rng, values: np.ndarray, rise: float) -> np.ndarray:
    slope = rise * rng.uniform(0.5, 1.5, values.shape[1])
    return values + np.linspace(0, 1, len(values))[:, None] * slope


def season(rng: Rng, values: np.ndarray, period: float) -> np.ndarray:
    phase = np.arange(len(values))[:, None] / period + rng.random(values.shape[1])
    return values + 2 * np.sin(2 * np.pi * phase)


def sensor_noise(rng: Rng, values: np.ndarray, size: float) -> np.ndarray:
    return values + size * rng.standard_normal(values.shape)


def counts(rng: Rng, n: int, p: int, low: float, high: float) -> Case:
    return Case(rng.poisson(np.geomspace(low, high, p), (n, p)))


def rain(rng: Rng) -> Case:
    return Case(np.maximum(run(gaussian(rng, 1500, 6, 0.4), own(6, 0.4)) - 1, 0) ** 1.5)


def dense(rng: Rng) -> Case:
    model = rng.standard_normal((15, 15))
    return Case(run(gaussian(rng, 800, 15), 0.8 * model / np.abs(np.linalg.eigvals(model)).max()))


def stepped(
    rng: Rng,
    n: int,
    p: int,
    n_changed: int,
    scale: float = 1,
    shift: float = 0,
    memory: float = 0.3,
) -> Case:
    values, at = run(gaussian(rng, n, p), own(p, memory)), int(0.4 * n)
    values[at:, :n_changed] = scale * values[at:, :n_changed] + shift
    return Case(values, [at])


def mixing(rng: Rng, values: np.ndarray, reach: float) -> np.ndarray:
    """Each sensor hears every source, the less the farther away it is."""
    place = np.arange(values.shape[1])
    return values @ (1 / (1 + (np.subtract.outer(place, place) / reach) ** 2))


def average_reference(rng: Rng, values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=1, keepdims=True)


def factors(rng: Rng, values: np.ndarray, count: int) -> np.ndarray:
    common = run(gaussian(rng, len(values), count), own(count, 0.5))
    return values + 2 * common @ rng.standard_normal((count, values.shape[1]))


def band_pass(rng: Rng, values: np.ndarray) -> np.ndarray:
    return sosfiltfilt(butter(4, [0.01, 0.35], "bandpass", output="sos"), values, axis=0)


def correlating(rng: Rng) -> Case:
    noise = np.vstack([gaussian(rng, 500, 8, 0.1), gaussian(rng, 400, 8, 0.6)[_BURN_IN:]])
    return Case(run(noise, own(8, 0.4)), [500])


def bending(rng: Rng) -> Case:
    slope = np.where(np.arange(600) < 350, 0.01, 0.05)[:, None]
    return Case(run(gaussian(rng, 600, 2), own(2, 0.3)) + slope.cumsum(axis=0), [350])


def ramping(rng: Rng) -> Case:
    rise = np.interp(np.arange(1000), [385, 415], [0, 5])[:, None]
    return Case(run(gaussian(rng, 1000, 4), own(4, 0.4)) + rise, [400])


def stairs(rng: Rng, count: int, length: int, heights: Sequence[float]) -> Case:
    level = np.repeat(np.resize(heights, count + 1).cumsum(), length)[:, None]
    return Case(level + rng.standard_normal(level.shape), range(length, len(level), length))


def field(rng: Rng, n: int, p: int) -> np.ndarray:
    """Noise on a square grid of `p` cells that is smooth in space."""
    side = round(p**0.5)
    return gaussian_filter(gaussian(rng, n, p).reshape(-1, side, side), (0, 1, 1)).reshape(-1, p)


def _flipping_one(n_channels: int) -> np.ndarray:
    return np.diag(np.where(np.arange(n_channels) == 7, -0.4, 0.4))


_T3, _T4 = partial(student, freedom=3), partial(student, freedom=4)
CALM: dict[str, Scenario] = {
    "Gaussian, 30 x 1": calm(30, own(1, 0.5)),
    "Gaussian, 30 x 10": calm(30, chain(10, 0.5)),
    "Gaussian, 100 x 3": calm(100, chain(3, 0.5)),
    "Gaussian, 1,000 x 1": calm(1000, own(1, 0.5)),
    "Gaussian, 300 x 20": calm(300, chain(20, 0.5)),
    "Gaussian, 80 x 100": calm(80, chain(100, 0.5)),
    "Gaussian, 20,000 x 2": calm(20_000, own(2, 0.5)),
    "dense network, 800 x 15": dense,
    "t(3), 60 x 4": calm(60, chain(4, 0.5), _T3),
    "t(3), 1,000 x 1": calm(1000, own(1, 0.5), _T3),
    "t(3), 1,000 x 10": calm(1000, chain(10, 0.5), _T3),
    "t(3), 150 x 60": calm(150, chain(60, 0.5), _T3),
    "Cauchy, 1,000 x 4": calm(1000, own(4, 0.3), partial(student, freedom=1)),
    "joint t(4), 600 x 15": calm(600, chain(15, 0.5), partial(_T4, together=True)),
    "log-normal, 1,000 x 5": lambda rng: Case(rng.lognormal(size=(1000, 5))),
    "spikes, 1,000 x 8": spoiled(calm(1000, chain(8, 0.6)), spikes, share=0.01),
    "joint spikes, 1,000 x 8": spoiled(calm(1000, own(8, 0.9)), spikes, share=0.005, together=True),
    "spikes that decay, 1,000 x 5": calm(1000, own(5, 0.9), kicked),
    "sparse counts, 1,000 x 1": partial(counts, n=1000, p=1, low=0.05, high=0.05),
    "sparse counts, 1,000 x 20": partial(counts, n=1000, p=20, low=0.005, high=1),
    "bursty counts, 1,000 x 6": lambda rng: Case(rng.negative_binomial(0.2, 0.2, (1000, 6))),
    "rainfall, 1,500 x 6": rain,
    "correlated 0.9, 100 x 20": calm(100, chain(20, 0.5), partial(gaussian, shared=0.9)),
    "correlated 0.5, 500 x 40": calm(500, own(40, 0.5), partial(gaussian, shared=0.5)),
    "persistent 0.99, 1,000 x 1": calm(1000, own(1, 0.99)),
    "persistent 0.95, 200 x 30": calm(200, own(30, 0.95)),
    "random walk, 500 x 1": calm(500, own(1, 1)),
    "random walk, 60 x 5": calm(60, own(5, 1)),
    "random walk, 1,000 x 10": calm(1000, own(10, 1)),
    "random walk, t(3), 1,000 x 5": calm(1000, own(5, 1), _T3),
    "running totals, 2,000 x 10": lambda rng: Case(rng.poisson(3, (2000, 10)).cumsum(axis=0)),
    "rhythm, too few lags, 1,000 x 1": calm(1000, own(1, 1.6, -0.9)),
    "rhythm, too few lags, 2,000 x 8": calm(2000, own(8, 1.6, -0.9)),
    "fast rhythm, too few lags, 500 x 4": calm(500, own(4, 0.3, -0.9)),
    "slow drift in noise, 2,000 x 5": spoiled(calm(2000, own(5, 0.98)), sensor_noise, size=3),
    "seasonal, 1,200 x 5": spoiled(calm(1200, own(5, 0)), season, period=24),
    "stochastic volatility, 1,500 x 4": calm(1500, own(4, 0.2), volatile),
    "GARCH 0.95, 150 x 3": calm(150, chain(3, 0.4), garch),
    "GARCH 0.95, 300 x 5": calm(300, chain(5, 0.4), garch),
    "GARCH 0.95, 1,000 x 1": calm(1000, own(1, 0.2), garch),
    "GARCH 0.95, 2,000 x 10": calm(2000, chain(10, 0.5), garch),
    "GARCH 0.98, 3,000 x 4": calm(3000, chain(4, 0.5), partial(garch, shock=0.08, memory=0.9)),
    "GARCH 0.98, wild, 2,000 x 3": calm(2000, own(3, 0.1), partial(garch, shock=0.15, memory=0.83)),
    "joint GARCH 0.95, 1,500 x 10": calm(1500, chain(10, 0.5), partial(garch, together=True)),
    "rounded to 2 sd, 1,000 x 8": spoiled(calm(1000, chain(8, 0.5)), rounding, step=2),
    "rounded, persistent, 1,000 x 4": spoiled(calm(1000, own(4, 0.95)), rounding, step=4),
    "10% missing, 500 x 10": spoiled(calm(500, own(10, 0.9)), holes, share=0.1),
    "trend, 1,000 x 1": spoiled(calm(1000, own(1, 0)), trend, rise=10),
    "trend, 1,000 x 5": spoiled(calm(1000, own(5, 0)), trend, rise=20),
    "mixed sources, 2,000 x 10": spoiled(calm(2000, own(10, 1.2, -0.7)), mixing, reach=1.5),
    "common factors, 800 x 40": spoiled(calm(800, chain(40, 0.4)), factors, count=3),
    "smooth field, 600 x 49": calm(600, own(49, 0.8), field),
    "seasonal, 72 x 1": spoiled(calm(72, own(1, 0)), season, period=12),
    "band-passed, 4,000 x 5": spoiled(calm(4000, chain(5, 0.6)), band_pass),
}

LARGE: dict[str, Scenario] = {
    "t(4), 1,000,000 x 2": lambda rng: Case(
        lfilter([1], [1, -0.5], _T4(rng, 10**6, 2)[: 10**6], axis=0)
    ),
    "Gaussian, 500 x 300": calm(500, chain(300, 0.5)),
}

_FLIP = changing(600, [200, 400], chain(10, 0.5), chain(10, -0.5), chain(10, 0.5))
CHANGING: dict[str, Scenario] = {
    "links flip, 600 x 10": _FLIP,
    "links flip, 40 x 10": changing(40, [20], chain(10, 0.8), chain(10, -0.8)),
    "links flip, spikes": spoiled(_FLIP, spikes, share=0.01),
    "links flip, rounded": spoiled(_FLIP, rounding, step=1.5),
    "links flip, GARCH": changing(1500, [700], chain(5, 0.4), chain(5, -0.4), noise=garch),
    "links flip, correlated 0.8": changing(
        600, [250], chain(10, 0.5), chain(10, -0.5), noise=partial(gaussian, shared=0.8)
    ),
    "links weaken, 600 x 10": changing(600, [250], chain(10, 0.5), chain(10, 0.2)),
    "links weaken, t(4)": changing(600, [250], chain(10, 0.5), chain(10, 0.2), noise=_T4),
    "9 weak breaks, 3,000 x 8": changing(
        3000, list(range(300, 3000, 300)), *[chain(8, 0.55), chain(8, 0.15)] * 5
    ),
    "links flip, t(3)": changing(
        900, [300, 600], chain(10, 0.6), chain(10, -0.6), chain(10, 0.6), noise=_T3
    ),
    "links flip, mixed sources": spoiled(_FLIP, mixing, reach=1.5),
    "links flip, average reference": spoiled(_FLIP, average_reference),
    "links flip, common factors": spoiled(
        changing(800, [350], chain(40, 0.4), chain(40, -0.4)), factors, count=3
    ),
    "links flip, band-passed": spoiled(
        changing(4000, [1700], chain(5, 0.6), chain(5, -0.6)), band_pass
    ),
    "links flip, under a cycle": spoiled(_FLIP, season, period=7.3),
    "links flip at sample 27 of 500": changing(500, [27], chain(12, 0.7), chain(12, -0.7)),
    "memory falls in a smooth field": changing(600, [250], own(49, 0.8), own(49, 0.2), noise=field),
    "memory flips at lag 6": changing(
        1500, [650], own(4, 0, 0, 0, 0, 0, 0.6), own(4, 0, 0, 0, 0, 0, -0.6)
    ),
    "memory flips in 1 channel of 200": changing(800, [450], own(200, 0.4), _flipping_one(200)),
    "correlation 0.1 to 0.6, 900 x 8": correlating,
    "slope x 5, 600 x 2": bending,
    "ramp of 30 samples, 1,000 x 4": ramping,
    "level + 3 sd under a cycle": spoiled(
        partial(stepped, n=500, p=1, n_changed=1, shift=3), season, period=12
    ),
    "20 stairs of 3 sd": partial(stairs, count=20, length=70, heights=[3, 3, -3]),
    "40 jumps of 20 sd": partial(stairs, count=40, length=50, heights=[20, -20]),
    "199 close breaks, 10,000 x 10": changing(
        10_000, list(range(50, 10_000, 50)), *[chain(10, 0.7), chain(10, -0.7)] * 100
    ),
    "19 close breaks, 1,000 x 10": changing(
        1000, list(range(50, 1000, 50)), *[chain(10, 0.7), chain(10, -0.7)] * 10
    ),
    "memory halves, 500 x 1": changing(500, [250], own(1, 0.8), own(1, 0.3)),
    "rhythm shifts, too few lags": changing(2000, [900], own(4, 1.6, -0.9), own(4, 1.0, -0.9)),
    "noise x 1.25, 600 x 8": partial(stepped, n=600, p=8, n_changed=8, scale=1.25),
    "noise x 2, 300 x 1": partial(stepped, n=300, p=1, n_changed=1, scale=2),
    "noise x 2 in 1 channel of 30": partial(stepped, n=600, p=30, n_changed=1, scale=2),
    "level + 1.5 sd, 200 x 1": partial(stepped, n=200, p=1, n_changed=1, shift=1.5),
    "level + 0.5 sd, 600 x 8": partial(stepped, n=600, p=8, n_changed=8, shift=0.5),
    "level + 10 sd, 100 x 1": partial(stepped, n=100, p=1, n_changed=1, shift=10),
    "random walk jumps by 25 sd": partial(stepped, n=500, p=3, n_changed=1, shift=25, memory=1),
    "count rate x 4, 1,000 x 10": lambda rng: Case(
        rng.poisson(np.where(np.arange(1000) < 400, 0.05, 0.2)[:, None], (1000, 10)), [400]
    ),
}
