"""Draws of each segment's model around its least squares fit, by a multiplier bootstrap.

The coefficients get a wild bootstrap, whose covariance is that of the tests. The noise's covariance
gets random weights on blocks of time, which are long where its volatility comes in clusters.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..var.companion import spectral_radius
from .diagnostics import Notify, doubts_about
from .least_squares import Solution, is_long_enough, least_squares, residual_blocks, solve
from .rows import Rows

MAX_BINS = 256  # in which rows are summed, so that a draw costs the same for any number of them
_MIN_BLOCKS = 10
_BLOCK_PER_MEMORY = 4  # the length of a block, in lags for which the volatility is autocorrelated

_TOO_SHORT = (
    "There are too few complete samples for a bootstrap in {segments}, so the draws are NaN there. "
    "It takes two for each coefficient of an equation, and at least 16 + 4 * lags. Fit fewer "
    "channels or lags, or use test_links, which also holds in short segments."
)
_MOSTLY_MISSING = (
    "A channel is missing most of the time in {segments}, so its draws are NaN there, and so are "
    "the spectra and responses. Leave that channel out, and fit again."
)


class Draws(NamedTuple):
    """Variables of the result, each with the draws along its first axis."""

    coefficients: np.ndarray
    intercept: np.ndarray
    noise_covariance: np.ndarray
    spectral_radius: np.ndarray
    exog_coefficients: np.ndarray


def bootstrap(
    values: np.ndarray,
    lags: int,
    start: np.ndarray,
    stop: np.ndarray,
    used: np.ndarray,
    radius: np.ndarray,
    intercept: np.ndarray,
    recording: int,
    *,
    numbers: Sequence[int],
    seed: int,
    max_lags: int,
    notify: Notify,
) -> Draws:
    """The draws with these `numbers`, from (trial, time, variable) `values` and padded variables.

    A draw depends on the `seed`, the `recording`'s place in its batch, and its own number.
    Draw 0 is the fit itself.
    """
    n_channels, n_drivers = len(used), values.shape[-1] - len(used)
    pairs = (n_channels, n_channels)
    shapes = [(max_lags, *pairs), (n_channels,), pairs, (), (n_channels, max(n_drivers, 1))]
    draws = Draws(*(np.full((len(numbers), len(start), *shape), np.nan) for shape in shapes))
    for segment in np.flatnonzero(start >= 0).tolist():
        known = Rows.of(values, start[segment], stop[segment], lags, used)
        rows = known.with_channels(known.varying)
        products, count = rows.products()
        if not is_long_enough(rows, count):
            notify(_TOO_SHORT, segment)
            continue

        # A channel that is constant here has no links and no noise, in any draw.
        own = Draws(*(array[:, segment] for array in draws))
        for array in (own.coefficients[:, :lags], *own[1:]):
            array[:] = 0
        own.intercept[:] = np.where(used, rows.origin[:n_channels], intercept[segment])
        if len(rows.channels):
            solution = solve(rows, products, count)
            fit = least_squares(rows, solution)
            for message in doubts_about(fit, rows, radius[segment]):
                notify(message, segment)
            generator = partial(_generator, seed, int(recording), int(start[segment]))
            sampler = _sampler(rows, solution, fit.top_up, generator(0))
            for place, number in enumerate(numbers):
                model = sampler.draw(generator(number)) if number else sampler.fit()
                _enter(own, place, rows, *model)

        lacking = np.setdiff1d(np.flatnonzero(used), known.channels)
        if len(lacking):
            notify(_MOSTLY_MISSING, segment)
            _blank(own, lacking)
    return draws


def _generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class _Sampler(NamedTuple):
    """All that a segment's draws need of its rows, in their scaled units."""

    center: np.ndarray  # (predictor, target)
    pulls: np.ndarray  # (bin, predictor, target) of a bin's noise on the slopes, with random signs
    predictor_root: np.ndarray  # (predictor, rank) with `top_up_root`, gives the classical errors
    top_up_root: np.ndarray | None  # (rank, target) None if the robust ones need no help
    squares: np.ndarray  # (block, target, target) the products of the residuals
    n_rows: np.ndarray  # (block,)
    freedom: int

    def fit(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes and the noise's covariance."""
        return self.center, self.squares.sum(axis=0) / self.freedom

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self._slopes(rng), self._noise(rng)

    def _slopes(self, rng: np.random.Generator) -> np.ndarray:
        slopes = self.center + np.tensordot(rng.standard_normal(len(self.pulls)), self.pulls, 1)
        if self.top_up_root is not None:
            errors = rng.standard_normal((self.predictor_root.shape[1], len(self.top_up_root)))
            slopes += self.predictor_root @ errors @ self.top_up_root
        return slopes

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        """A Bayesian bootstrap, whose positive weights keep each draw a covariance matrix."""
        n_blocks, kept = len(self.n_rows), self.freedom / self.n_rows.sum()
        # This shape gives a mean of the blocks the variance of Student's t, and not of a normal.
        weights = rng.gamma(kept * (n_blocks - 4) / n_blocks, size=n_blocks)
        return np.tensordot(weights, self.squares, 1) / (kept * weights @ self.n_rows)


def _sampler(
    rows: Rows, solution: Solution, top_up: np.ndarray | None, rng: np.random.Generator
) -> _Sampler:
    count, n_channels = solution.n_rows, len(rows.channels)
    n_bins = min(count, MAX_BINS)
    edges = np.arange(n_bins + 1) * count // n_bins
    pulls = np.zeros((n_bins, *solution.slopes.shape))
    squares = np.zeros((n_bins, n_channels, n_channels))
    first = 0
    for residuals, left_out, influence, _ in residual_blocks(rows, solution):
        # With random signs, the rows of a bin add their variances, as if each had its own weight.
        signed = left_out * np.sign(rng.random((len(left_out), 1)) - 0.5)
        # Rows are dealt out in turn, so that a noisy stretch does not rest on a few weights.
        for row in range(min(n_bins, len(signed))):
            pulls[(first + row) % n_bins] += influence[row::n_bins].T @ signed[row::n_bins]
        own_edges = (edges - first).clip(0, len(residuals))
        for number in np.flatnonzero(np.diff(own_edges)).tolist():
            part = slice(own_edges[number], own_edges[number + 1])
            squares[number] += residuals[part].T @ residuals[part]
        first += len(residuals)

    freedom, top_up_root = count - solution.root.shape[1], None
    if top_up is not None and top_up.any():
        variances, directions = np.linalg.eigh(squares.sum(axis=0) / freedom)
        root = directions * np.sqrt(np.maximum(variances, 0)) @ directions.T
        top_up_root = root * np.sqrt(top_up.mean(axis=1))
    sizes = np.diff(edges)
    n_blocks = _count_blocks(squares.diagonal(axis1=1, axis2=2) / sizes[:, None])
    starts = np.arange(n_blocks) * n_bins // n_blocks
    blocks = (np.add.reduceat(squares, starts), np.add.reduceat(sizes, starts))
    return _Sampler(solution.unbiased, pulls, solution.root, top_up_root, *blocks, freedom)


def _count_blocks(variances: np.ndarray) -> int:
    """So few that they are nearly independent, to judge by the (bin, channel) `variances`."""
    n_bins, volatility = len(variances), np.sqrt(variances)
    volatility -= volatility.mean(axis=0)
    volatility /= np.maximum(np.linalg.norm(volatility, axis=0), np.finfo(float).tiny)
    memory = 0
    for lag in range(1, n_bins // _MIN_BLOCKS):
        autocorrelation = (volatility[lag:] * volatility[:-lag]).sum(axis=0).mean()
        if autocorrelation < 1 / np.sqrt(n_bins):
            break
        memory = lag
    return max(n_bins // (1 + _BLOCK_PER_MEMORY * memory), _MIN_BLOCKS)


def _enter(draws: Draws, place: int, rows: Rows, slopes: np.ndarray, noise: np.ndarray) -> None:
    """Write one draw of a segment, in the input's units."""
    channels, drivers, lags = rows.channels, rows.drivers, rows.lags
    scale, origin, n_channels = rows.scale[channels], rows.origin, draws.intercept.shape[-1]
    links = slopes[rows.lag_columns].transpose(1, 2, 0)  # (lag, target, source)
    draws.spectral_radius[place] = spectral_radius(np.hstack(list(links)))
    links = links * scale[:, None] / scale
    effects = slopes[1 : rows.n_fixed].T * scale[:, None] / rows.scale[drivers]
    level = slopes[0] * scale - links.sum(axis=0) @ origin[channels] - effects @ origin[drivers]

    draws.coefficients[place][np.ix_(np.arange(lags), channels, channels)] = links
    draws.intercept[place, channels] += level
    draws.exog_coefficients[place][np.ix_(channels, drivers - n_channels)] = effects
    draws.noise_covariance[place][np.ix_(channels, channels)] = noise * scale[:, None] * scale


def _blank(draws: Draws, channels: np.ndarray) -> None:
    """Put NaN for all that involves these `channels`, in the draws of a segment."""
    for pairs in (draws.coefficients, draws.noise_covariance):
        pairs[..., channels, :] = pairs[..., channels] = np.nan
    draws.intercept[:, channels] = draws.exog_coefficients[:, channels] = np.nan
    draws.spectral_radius[:] = np.nan
