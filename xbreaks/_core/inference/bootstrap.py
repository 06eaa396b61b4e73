"""Draws of each segment's model around its least squares fit, by a multiplier bootstrap.

The coefficients get a wild bootstrap, whose covariance is that of the tests. The noise's covariance
gets random weights on blocks of time, which are long where its volatility comes in clusters.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import diagonals
from ..var.companion import spectral_radius
from .diagnostics import Notify, doubts_about
from .least_squares import Solution, hc3_estimates, is_long_enough, residual_blocks, solve_ols
from .rows import Rows

MAX_BINS = 256  # in which rows are summed, so that a draw costs the same for any number of them
_MIN_BLOCKS = 10  # of time, each with a random weight in a draw of the noise's covariance
_BINS_PER_LAG = 4  # bins that a block gains for each lag at which volatility is autocorrelated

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
    """The draws with these `numbers`, as (draw, segment, ...), with NaN for padding.

    `values` is (trial, time, variable), and `used` (channel,) marks the channels of the model.
    `start`, `stop` and the spectral `radius` are (segment,), and `intercept` is (segment, channel).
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
            solution = solve_ols(rows, products, count)
            fit = hc3_estimates(rows, solution)
            for message in doubts_about(fit, rows, radius[segment]):
                notify(message, segment)
            generator = partial(_keyed_generator, seed, int(recording), int(start[segment]))
            sampler = _build_sampler(rows, solution, fit.classical_weight, generator(0))
            for place, number in enumerate(numbers):
                model = sampler.draw(generator(number)) if number else sampler.fit()
                _set_draw(own, place, rows, *model)

        lacking = np.setdiff1d(np.flatnonzero(used), known.channels)
        if len(lacking):
            notify(_MOSTLY_MISSING, segment)
            _mask_channels(own, lacking)
    return draws


def _keyed_generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class _Sampler(NamedTuple):
    """All that a segment's draws need of its rows, in their scaled units."""

    center: np.ndarray  # (predictor, target)
    bin_influence: np.ndarray  # (bin, predictor, target) on the slopes, with random signs
    predictor_root: np.ndarray  # (predictor, rank) with `noise_root`, gives the classical errors
    noise_root: np.ndarray | None  # (rank, target) None if HC3 needs no classical part
    squares: np.ndarray  # (block, target, target) the products of the residuals
    n_rows: np.ndarray  # (block,)
    freedom: int

    def fit(self) -> tuple[np.ndarray, np.ndarray]:
        """The (predictor, target) slopes and the (target, target) covariance of the noise."""
        return self.center, self.squares.sum(axis=0) / self.freedom

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self._slopes(rng), self._noise(rng)

    def _slopes(self, rng: np.random.Generator) -> np.ndarray:
        """A wild bootstrap (Wu, 1986), with a Gaussian multiplier for each bin of rows."""
        multipliers = rng.standard_normal(len(self.bin_influence))
        slopes = self.center + np.tensordot(multipliers, self.bin_influence, 1)
        if self.noise_root is not None:
            errors = rng.standard_normal((self.predictor_root.shape[1], len(self.noise_root)))
            slopes += self.predictor_root @ errors @ self.noise_root
        return slopes

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        """A variant of the Bayesian bootstrap (Rubin, 1981), with gamma weights on blocks of time.

        The weights are positive, which keeps each draw a covariance matrix.
        """
        n_blocks = len(self.n_rows)
        kept = self.freedom / self.n_rows.sum()
        # This shape gives a mean of the blocks the variance of Student's t, and not of a normal.
        weights = rng.gamma(kept * (n_blocks - 4) / n_blocks, size=n_blocks)
        return np.tensordot(weights, self.squares, 1) / (kept * weights @ self.n_rows)


def _build_sampler(
    rows: Rows, solution: Solution, classical_weight: np.ndarray | None, rng: np.random.Generator
) -> _Sampler:
    """Sum a segment's rows into at most `MAX_BINS` bins, in one pass.

    For the slopes, a bin sums its rows' influence times their case-deletion residuals, so that the
    draws have the HC3 covariance. For the noise, it sums the residuals' products over consecutive
    rows. `classical_weight` (target, source) is that of the `Fit`, and `rng` gives the rows' signs.
    """
    count, n_channels = solution.n_rows, len(rows.channels)
    n_bins = min(count, MAX_BINS)
    edges = np.arange(n_bins + 1) * count // n_bins
    by_bin = np.zeros((n_bins, *solution.slopes.shape))
    squares = np.zeros((n_bins, n_channels, n_channels))
    first = 0
    for residuals, deleted, influence, _ in residual_blocks(rows, solution):
        # With random signs, the rows of a bin add their variances, as if each had its own weight.
        signed = deleted * np.sign(rng.random((len(deleted), 1)) - 0.5)
        # Rows are dealt out in turn, so that a noisy stretch does not rest on a few weights.
        for row in range(min(n_bins, len(signed))):
            by_bin[(first + row) % n_bins] += influence[row::n_bins].T @ signed[row::n_bins]
        own_edges = (edges - first).clip(0, len(residuals))
        for number in np.flatnonzero(np.diff(own_edges)).tolist():
            part = slice(own_edges[number], own_edges[number + 1])
            squares[number] += residuals[part].T @ residuals[part]
        first += len(residuals)

    freedom = count - solution.root.shape[1]
    noise_root = None
    if classical_weight is not None and classical_weight.any():
        variances, directions = np.linalg.eigh(squares.sum(axis=0) / freedom)
        root = directions * np.sqrt(np.maximum(variances, 0)) @ directions.T
        noise_root = root * np.sqrt(classical_weight.mean(axis=1))
    sizes = np.diff(edges)
    n_blocks = _count_blocks(diagonals(squares) / sizes[:, None])
    starts = np.arange(n_blocks) * n_bins // n_blocks
    blocks = (np.add.reduceat(squares, starts), np.add.reduceat(sizes, starts))
    return _Sampler(solution.unbiased, by_bin, solution.root, noise_root, *blocks, freedom)


def _count_blocks(variances: np.ndarray) -> int:
    """How many blocks of time are nearly independent, by the (bin, channel) `variances`."""
    n_bins, volatility = len(variances), np.sqrt(variances)
    volatility -= volatility.mean(axis=0)
    volatility /= np.maximum(np.linalg.norm(volatility, axis=0), np.finfo(float).tiny)
    n_lags = 0
    for lag in range(1, n_bins // _MIN_BLOCKS):
        autocorrelation = (volatility[lag:] * volatility[:-lag]).sum(axis=0).mean()
        if autocorrelation < 1 / np.sqrt(n_bins):
            break
        n_lags = lag
    return max(n_bins // (1 + _BINS_PER_LAG * n_lags), _MIN_BLOCKS)


def _set_draw(draws: Draws, place: int, rows: Rows, slopes: np.ndarray, noise: np.ndarray) -> None:
    """Write (predictor, target) `slopes` and the `noise` as one draw, in the input's units."""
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


def _mask_channels(draws: Draws, channels: np.ndarray) -> None:
    """Put NaN for all that involves these `channels`, in the draws of a segment."""
    for pairs in (draws.coefficients, draws.noise_covariance):
        pairs[..., channels, :] = pairs[..., channels] = np.nan
    draws.intercept[:, channels] = draws.exog_coefficients[:, channels] = np.nan
    draws.spectral_radius[:] = np.nan
