"""Coverage of the bootstrap's bands and of forecast intervals: python benchmarks/bands.py."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scenarios import Rng, garch, gaussian, run, student

import xbreaks

LEVEL, STEPS = 0.9, 5
FREQUENCIES = [0.05, 0.15, 0.3]
ORIGINS = range(20, 400, 40)  # of the forecasts, in samples after those that were fitted


class Case(NamedTuple):
    """Each channel has this `memory`, and every link is there, but weak."""

    n_samples: int
    n_channels: int = 4
    lags: int = 2
    noise: Callable = gaussian
    memory: float = 0.4

    def model(self, rng: Rng) -> np.ndarray:
        """(lag, target, source), stable."""
        shape = (self.lags, self.n_channels, self.n_channels)
        links = 0.4 * (1 - self.memory) * rng.standard_normal(shape) / np.sqrt(np.prod(shape[:2]))
        links[0] += self.memory * np.eye(self.n_channels)
        companion = np.eye(self.lags * self.n_channels, k=-self.n_channels)
        companion[: self.n_channels] = np.hstack(list(links))
        return links if np.abs(np.linalg.eigvals(companion)).max() < 0.98 else self.model(rng)


CASES = {
    "Gaussian, 300 x 4": Case(300),
    "Gaussian, 60 x 4": Case(60),
    "correlated 0.8, 300 x 4": Case(300, noise=partial(gaussian, shared=0.8)),
    "t(5), 300 x 4": Case(300, noise=partial(student, freedom=5)),
    "joint GARCH, 1,000 x 4": Case(1000, noise=partial(garch, together=True)),
    "memory 0.9, 300 x 4": Case(300, memory=0.9),
    "4 lags, 2,000 x 10": Case(2000, 10, 4),
    "4 lags, 400 x 10": Case(400, 10, 4),
    "4 lags, 100 x 10": Case(100, 10, 4),
}


def implied(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """What a user might want a band for."""
    responses = result.breaks.impulse_response(STEPS)
    spectra = result.breaks.spectrum(FREQUENCIES)
    share = responses["variance_share"]
    return {
        "Links": result["coefficients"],
        "Noise": result["noise_covariance"],
        "Responses": responses["response"].isel(step=slice(1, None)),
        "Spillover": share.where(share["target"] != share["source"]).sum(["target", "source"]),
        "Log power": np.log(spectra["power"]),
        "PDC": spectra["pdc"],
    }


def coverage(case: Case, rng: Rng) -> dict[str, float]:
    links = case.model(rng)
    noise = case.noise(rng, case.n_samples + ORIGINS.stop, case.n_channels)
    whole = xr.DataArray(run(noise, np.hstack(list(links))), dims=("time", "channel"))
    data = whole[: case.n_samples]
    result = data.breaks.fit([], lags=case.lags)

    truth = result.copy(deep=True)
    truth["coefficients"][0] = links
    truth["noise_covariance"][0] = np.cov(case.noise(rng, 50_000, case.n_channels).T)
    true_values, shares = implied(truth), {}
    for name, draws in implied(result.breaks.bootstrap(data)).items():
        band, true = xbreaks.confidence_band(draws, LEVEL), true_values[name]
        shares[name] = float(((band["lower"] <= true) & (true <= band["upper"])).mean())
        if name == "Spillover":
            lower, upper = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
            shares["The same, by plain quantiles"] = float(lower <= true.item() <= upper)

    inside = []
    for origin in case.n_samples + np.array(ORIGINS):
        interval = result.breaks.forecast_interval(whole[:origin], STEPS, LEVEL, segment=0)
        future = whole.values[origin : origin + STEPS]
        inside.append((interval["lower"].values <= future) & (future <= interval["upper"].values))
    return shares | {"Forecasts": float(np.mean(inside))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    n_runs = parser.parse_args().runs
    warnings.simplefilter("ignore", UserWarning)
    for row, (name, case) in enumerate(CASES.items()):
        runs = [coverage(case, np.random.default_rng(seed)) for seed in range(n_runs)]
        means = pd.DataFrame(runs).mean()
        if not row:
            print(f"| Case | {' | '.join(means.index)} |\n|---|{'--:|' * len(means)}")
        print(f"| {name} | {' | '.join(f'{mean:.0%}' for mean in means)} |", flush=True)


if __name__ == "__main__":
    main()
