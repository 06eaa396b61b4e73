"""The limiting distribution of the sup-F statistic (Andrews, 1993), computed and not tabulated.

With q coefficients free to change, the statistic is the largest squared length of a q-dimensional
Ornstein-Uhlenbeck process, over a time of log((1 - trim) / trim). Its distribution function is the
chance that the process stays inside a sphere, which solves a diffusion equation in the radius.
"""

import functools
import math

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import chdtrc, chdtri

TRIM = 0.15  # of the samples at each end, where no break is looked for
_CELLS = 200  # of the radius
_TAILS = np.concatenate([np.linspace(0.99, 0.1, 24), np.geomspace(0.07, 1e-8, 24)])  # chi-squared


def sup_f_p_values(statistic: np.ndarray, freedom: int) -> np.ndarray:
    """The chance of so large a `statistic` with no break. Past the table it is extrapolated."""
    levels, ratios = _ratios_to_chi_squared(freedom)
    slope = (ratios[-1] - ratios[-2]) / (levels[-1] - levels[-2])
    ratio = np.interp(statistic, levels, ratios) + slope * np.maximum(statistic - levels[-1], 0)
    return np.minimum(ratio * chdtrc(freedom, statistic), 1)


@functools.cache
def _ratios_to_chi_squared(freedom: int) -> tuple[np.ndarray, np.ndarray]:
    """Some levels, and the p value at each over that of one F test. That ratio is nearly linear."""
    levels = chdtri(freedom, _TAILS)
    return levels, np.array([_crossing_chance(level, freedom) for level in levels]) / _TAILS


def _crossing_chance(level: float, freedom: int) -> float:
    """By finite volumes, with the sphere absorbing, and the generator's eigenvectors.

    The generator of the radius r is (m f')' / m, where m is the density of the chi distribution.
    """
    edges = np.linspace(math.sqrt(chdtri(freedom, 1 - 1e-12)), math.sqrt(level), _CELLS + 1)
    width, middles = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2

    def density(radius: np.ndarray) -> np.ndarray:
        constant = (1 - freedom / 2) * math.log(2) - math.lgamma(freedom / 2)
        return np.exp((freedom - 1) * np.log(radius) - radius**2 / 2 + constant)

    mass, flow = density(middles) * width, density(edges) / width
    flow[0], flow[-1] = 0, 2 * flow[-1]
    between = -flow[1:-1] / np.sqrt(mass[1:] * mass[:-1])
    rates, vectors = eigh_tridiagonal((flow[1:] + flow[:-1]) / mass, between)
    absorbed = -np.expm1(-rates * math.log((1 - TRIM) / TRIM))
    return float(chdtrc(freedom, level) + (np.sqrt(mass) @ vectors) ** 2 @ absorbed)
