"""The simulated recordings that get timed."""

from typing import NamedTuple

import numpy as np
import xarray as xr

import xbreaks


class Size(NamedTuple):
    samples: int
    channels: int
    breaks: int
    scenario: str | None = None

    def __str__(self) -> str:
        shape = f"{self.samples:,} x {self.channels:,}"
        notes = {COLLINEAR: ", collinear", BATCH: f", {N_IN_BATCH} recordings"}
        return shape + notes.get(self.scenario, "")

    def covers(self, other: Size) -> bool:
        return self.samples >= other.samples and self.channels >= other.channels


class Plan(NamedTuple):
    peers: list[Size]  # smallest first; the baseline is measured on these too
    collinear: list[Size]  # with the peers too
    growth: dict[str, list[Size]]  # a title begins with the field of `Size` that grows
    cores: list[tuple[str, Size]]  # tool and recording
    series_map: Size  # its channels are series of their own
    long_samples: int  # a multiple of ten of scale.py's chunks


MAP, COLLINEAR, BATCH = "map", "collinear", "batch"
N_IN_BATCH = 100
PAPER1, PAPER3 = Size(300, 20, 2, "paper1"), Size(80, 100, 1, "paper3")
FULL = Plan(
    peers=[
        PAPER1,
        Size(1000, 20, 2),
        Size(5000, 20, 4),
        Size(5000, 50, 4),
        Size(2000, 200, 2),
        Size(100_000, 20, 9),
        Size(1_000_000, 20, 9),
    ],
    collinear=[Size(1000, 150, 2, COLLINEAR), Size(5000, 64, 4, COLLINEAR)],
    growth={
        "samples": [Size(n, 20, 9) for n in (10_000, 100_000, 1_000_000)],
        "samples and breaks": [Size(n, 20, 3 * n // 10_000) for n in (10_000, 100_000, 1_000_000)],
        "channels": [Size(2000, p, 2) for p in (20, 50, 200, 500)],
        "breaks": [Size(100_000, 20, count) for count in (3, 30, 300)],
    },
    cores=[
        ("xbreaks batch", Size(600, 20, 2, BATCH)),
        ("xbreaks", Size(2000, 200, 2)),
        ("xbreaks (paper)", PAPER3),
    ],
    series_map=Size(480, 2000, 1, MAP),
    long_samples=40_000_000,
)
QUICK = Plan(
    peers=[Size(300, 5, 2), Size(600, 5, 2)],
    collinear=[Size(600, 8, 2, COLLINEAR)],
    growth={
        "samples": [Size(300, 5, 2), Size(600, 5, 2)],
        "channels": [Size(300, 5, 2), Size(300, 10, 2)],
    },
    cores=[("xbreaks", Size(600, 5, 2))],
    series_map=Size(480, 100, 1, MAP),
    long_samples=2_000_000,
)


def simulate(size: Size, seed: int = 0) -> xr.Dataset:
    """Each channel follows the next, with a weight that changes sign at uneven intervals.

    The noise has variance 1. Collinear channels also have a long memory, and share their noise
    with their neighbours, as electrodes do.
    """
    if size.scenario == MAP:
        return _series_map(size)
    if size.scenario == BATCH:
        each = [simulate(size._replace(scenario=None), seed) for seed in range(N_IN_BATCH)]
        return each[0].assign(data=xr.concat([one["data"] for one in each], "recording"))
    if size.scenario not in (None, COLLINEAR):
        return xbreaks.simulate(size.scenario, noise_covariance=1.0)
    rng = np.random.default_rng(seed)
    places = np.arange(1, size.breaks + 1) + rng.uniform(-0.25, 0.25, size.breaks)
    weights = np.resize([-0.6, 0.75, -0.8, 0.6], size.breaks + 1)
    links = weights[:, None, None] * np.eye(size.channels, k=1)
    if size.scenario == COLLINEAR:
        links = 0.8 * np.eye(size.channels) + 0.2 * links
    return xbreaks.simulate(
        coefficients=links,
        noise_covariance=noise_covariance(size),
        breaks=(places * size.samples / (size.breaks + 1)).astype(int),
        n_samples=size.samples,
        seed=rng,
    )


def noise_covariance(size: Size) -> np.ndarray:
    apart = np.abs(np.arange(size.channels)[:, None] - np.arange(size.channels))
    return (0.98 if size.scenario == COLLINEAR else 0.0) ** apart


def _series_map(size: Size) -> xr.Dataset:
    """Each series follows its own past, with a weight that changes sign once.

    A smaller map holds the first series of a larger one.
    """
    index = size.samples * 3 // 5
    values = np.random.default_rng(0).standard_normal((size.channels, size.samples)).T.copy()
    for time in range(1, size.samples):
        values[time] += (-0.6 if time < index else 0.75) * values[time - 1]
    return xr.Dataset(
        {"data": (("time", "series"), values), "break_index": ("breakpoint", [index])}
    )
