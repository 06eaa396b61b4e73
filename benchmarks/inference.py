"""Size, power and coverage of the tests, and the states found: python benchmarks/inference.py."""

import argparse
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scenarios import chain, garch, gaussian, own, run, spikes, student
from scipy.signal import butter, filtfilt

import xbreaks  # noqa: F401  (registers the accessor)

Rng = np.random.Generator
LEVEL = 0.05


class Case(NamedTuple):
    """Segments of these `lengths`, each with a (target, lag * source) model."""

    lengths: Sequence[int]
    models: Sequence[np.ndarray]
    noise: Callable = gaussian
    spiked: float = 0.0  # the share of samples that are spikes
    lags: int | None = None  # if not the true order
    observed: Callable = lambda rng, values: values  # what the instrument makes of the signal
    detected: bool = False  # whether the breaks are estimated

    def fitted(self, rng: Rng) -> tuple[xr.Dataset, xr.DataArray]:
        *breaks, n_samples = np.cumsum(self.lengths).tolist()
        values = run(self.noise(rng, n_samples, len(self.models[0])), *self.models, breaks=breaks)
        data = xr.DataArray(
            self.observed(rng, spikes(rng, values, self.spiked)), dims=("time", "channel")
        )
        lags = self.lags or self.truth.shape[1]
        if self.detected:
            return data.breaks.detect(lags=lags, n_breaks=len(breaks)), data
        return data.breaks.fit(breaks, lags=lags), data

    @property
    def truth(self) -> np.ndarray:
        """(segment, lag, target, source)"""
        count, n_channels = len(self.models), len(self.models[0])
        return np.reshape(self.models, (count, n_channels, -1, n_channels)).swapaxes(1, 2)


def louder_at_the_end(rng: Rng, n: int, p: int) -> np.ndarray:
    noise = gaussian(rng, n, p)
    noise[-200:] *= 3
    return noise


def rare_events(rng: Rng, n: int, p: int) -> np.ndarray:
    return 1.0 * (gaussian(rng, n, p) > 1.88)  # 3% of the samples


def rain(rng: Rng, n: int, p: int) -> np.ndarray:
    is_wet = gaussian(rng, n, p) > 1.645  # 5% of the samples
    return is_wet * rng.exponential(5, is_wet.shape)


def low_passed(rng: Rng, values: np.ndarray) -> np.ndarray:
    return filtfilt(*butter(4, 0.4), values, axis=0)


def with_late_sensor_noise(rng: Rng, values: np.ndarray) -> np.ndarray:
    is_late = np.arange(len(values))[:, None] >= len(values) // 2
    return values + is_late * rng.standard_normal(values.shape)


_T3, _SWINGS = partial(student, freedom=3), partial(garch, together=True)
_SHARED = partial(gaussian, shared=0.5)
_NET = chain(10, 0.3) + own(10, 0.4)
_LESS = _NET - np.diag([0.3, 0, 0, 0.3, 0, 0, 0.3, 0, 0], 1)  # three links are gone
_SECOND = np.hstack([chain(10, 0.3), own(10, 0.4)])

LINKS = {
    "Gaussian, 300 x 10": Case([300], [_NET]),
    "Gaussian, 60 x 10": Case([60], [_NET]),
    "two lags, 300 x 10": Case([300], [_SECOND]),
    "t(3), 300 x 10": Case([300], [_NET], _T3),
    "joint GARCH, 1,000 x 10": Case([1000], [_NET], _SWINGS),
    "wide, 50 x 60": Case([50], [chain(60, 0.6)]),
    "wide, correlated 0.5, 50 x 60": Case([50], [chain(60, 0.6)], _SHARED),
    "rare events, 500 x 5": Case([500], [chain(5, 0.3)], rare_events),
    "rain, 1,000 x 5": Case([1000], [chain(5, 0.3)], rain),
    "low-passed, 5 lags, 2,000 x 10": Case([2000], [_NET], lags=5, observed=low_passed),
    "random walks, 300 x 10": Case([300], [own(10, 1)]),
}
CHANGES = {
    "3 links go, 500 + 500": Case([500, 500], [_NET, _LESS]),
    "3 links go, break estimated": Case([500, 500], [_NET, _LESS], detected=True),
    "3 links go, joint GARCH": Case([500, 500], [_NET, _LESS], _SWINGS),
    "links flip, wide, 50 + 50 x 60": Case([50, 50], [chain(60, 0.5), chain(60, -0.5)]),
    "none, 1,000 + 100": Case([1000, 100], [_NET] * 2),
    "none, noise x 3, break estimated": Case(
        [800, 200], [_NET] * 2, louder_at_the_end, detected=True
    ),
    "none, a break forced, 1,000": Case([500, 500], [_NET] * 2, detected=True),
    "none, sensor noise starts, 1,000 + 1,000": Case(
        [1000, 1000], [_NET] * 2, observed=with_late_sensor_noise
    ),
    "none, 1% spikes, 800 + 200": Case([800, 200], [_NET] * 2, spiked=0.01),
    "none, random walks, 800 + 200": Case([800, 200], [own(10, 1)] * 2),
    "none, too few lags, 800 + 200": Case([800, 200], [own(10, 1.6, -0.9)] * 2, lags=1),
}
_VISITS = [_NET, _NET.T, _NET, own(10, -0.3), _NET.T, _NET]
STATES = {
    "3 states, 6 x 200": Case([200] * 6, _VISITS),
    "3 states, t(3)": Case([200] * 6, _VISITS, _T3),
    "3 states, joint GARCH": Case([200] * 6, _VISITS, _SWINGS),
    "3 states, 1% spikes": Case([200] * 6, _VISITS, spiked=0.01),
    "2 states 3 links apart, 4 x 500": Case([500] * 4, [_NET, _LESS] * 2),
    "2 states, wide, 4 x 50 x 60": Case([50] * 4, [chain(60, 0.5), chain(60, -0.5)] * 2),
    "1 state, 6 x 200": Case([200] * 6, [_NET] * 6),
}


def test_figures(method: str, case: Case, rng: Rng) -> dict[str, float]:
    """Size and coverage are shares of all tests, power and false discoveries of those at q."""
    result, data = case.fitted(rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tests = getattr(result.breaks, method)(data)
    truth = case.truth if method == "test_links" else np.diff(case.truth, axis=0)
    lacking = max(tests.sizes["lag"] - truth.shape[1], 0)
    truth = np.pad(truth, [(0, 0), (0, lacking), (0, 0), (0, 0)])[:, : tests.sizes["lag"]]
    real, called = truth.any(axis=1), tests["q_value"].values <= LEVEL
    covered = (abs(tests["estimate"] - truth) <= 1.96 * tests["standard_error"]).values
    return {
        "Size": np.mean(tests["p_value"].values[~real] <= LEVEL),
        "False discoveries": (called & ~real).sum() / max(called.sum(), 1),
        "Power": called[real].mean() if real.any() else np.nan,
        "Coverage": covered[truth != 0].mean() if real.any() else np.nan,
        "Warned": bool(caught),
    }


def state_figures(case: Case, rng: Rng) -> dict[str, float]:
    result, data = case.fitted(rng)
    found = result.breaks.states(data).values
    truth = pd.factorize(pd.Series([model.tobytes() for model in case.models]))[0]
    return {
        "All right": np.array_equal(found, truth),
        "Too many": found.max() > truth.max(),
        "Too few": found.max() < truth.max(),
    }


def print_table(title: str, cases: dict[str, Case], figures: Callable, n_runs: int) -> None:
    for row, (name, case) in enumerate(cases.items()):
        runs = [figures(case, np.random.default_rng(seed)) for seed in range(n_runs)]
        means = pd.DataFrame(runs).mean()
        if not row:
            print(f"\n| {title} | {' | '.join(means.index)} |\n|---|{'--:|' * len(means)}")
        cells = ("" if np.isnan(mean) else f"{mean:.1%}" for mean in means)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    n_runs = parser.parse_args().runs
    print_table("Links", LINKS, partial(test_figures, "test_links"), n_runs)
    print_table("Change", CHANGES, partial(test_figures, "test_changes"), n_runs)
    print_table("States", STATES, state_figures, n_runs)


if __name__ == "__main__":
    main()
