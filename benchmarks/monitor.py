"""The monitor's run lengths, delays and speed: python benchmarks/monitor.py."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scenarios import Rng, chain, garch, gaussian, holes, own, run, spikes, student, volatile

import xbreaks

RUN_LENGTH, WATCHED = 2_000, 6_000  # for the run lengths
HISTORY, BREAK, END = 1_000, 1_400, 2_400  # for the delays
PUMP_HISTORY = 400
CHAIN = chain(10, 0.5)


class Calm(NamedTuple):
    model: np.ndarray = CHAIN
    noise: Callable = gaussian
    history: int = 1_000
    spoil: Callable | None = None

    def draw(self, rng: Rng) -> np.ndarray:
        values = run(self.noise(rng, self.history + WATCHED, len(self.model)), self.model)
        return self.spoil(rng, values) if self.spoil else values


def losing_a_channel(rng: Rng, values: np.ndarray) -> np.ndarray:
    values[2_000:4_000, 4] = np.nan
    return values


def with_cycle(rng: Rng, values: np.ndarray) -> np.ndarray:
    """Five deviations high, with a period that is no whole number of samples."""
    phase = 2 * np.pi * np.arange(len(values))[:, None] / 23.7 + rng.uniform(0, 7, values.shape[1])
    return values + 5 * np.sin(phase)


def rain(rng: Rng, values: np.ndarray) -> np.ndarray:
    return (rng.random(values.shape) < 0.1) * rng.exponential(5, values.shape)


def rare_events(rng: Rng, values: np.ndarray) -> np.ndarray:
    return 1.0 * (rng.random(values.shape) < 0.03)


SHARED = partial(gaussian, shared=0.8)
CALM = {
    "Gaussian noise": Calm(),
    "Noise correlated at 0.8": Calm(noise=SHARED),
    "Student's t, 3 degrees of freedom": Calm(noise=partial(student, freedom=3)),
    "The same, in all channels at once": Calm(noise=partial(student, freedom=3, together=True)),
    "Spikes in 0.2% of values": Calm(spoil=partial(spikes, share=0.002)),
    "5% of values missing": Calm(spoil=partial(holes, share=0.05)),
    "A correlated channel goes and returns": Calm(noise=SHARED, spoil=losing_a_channel),
    "One lag too few": Calm(own(10, 1.2, -0.6)),
    "Own links of 0.98": Calm(own(10, 0.98)),
    "1 channel": Calm(own(1, 0.5)),
    "1 channel, Student's t": Calm(own(1, 0.5), partial(student, freedom=3)),
    "100 channels": Calm(chain(100, 0.5), SHARED),
    "History of 50": Calm(history=50),
    "History of 50, 1 channel": Calm(own(1, 0.5), history=50),
    "History of 100, 100 channels": Calm(chain(100, 0.5), SHARED, history=100),
    "GARCH noise": Calm(noise=partial(garch, together=True)),
    "Stochastic volatility": Calm(noise=volatile),
    "A strong cycle": Calm(spoil=with_cycle),
    "1 channel of rain, on 10% of samples": Calm(own(1, 0.0), spoil=rain),
    "1 channel of events, on 3% of samples": Calm(own(1, 0.0), spoil=rare_events),
    "Random walks": Calm(own(10, 1.0)),
}


class Change(NamedTuple):
    after: np.ndarray = CHAIN
    alter: Callable = lambda noise: noise  # of the noise from the break on
    before: np.ndarray = CHAIN
    observed: Callable = lambda rng, values: values

    def draw(self, rng: Rng) -> np.ndarray:
        noise = gaussian(rng, END, len(self.before))
        noise[BREAK - END :] = self.alter(noise[BREAK - END :])
        return self.observed(rng, run(noise, self.before, self.after, breaks=[BREAK]))


def correlated(noise: np.ndarray) -> np.ndarray:
    shared = 0.3 + 0.7 * np.eye(noise.shape[1])
    return noise @ np.linalg.cholesky(shared).T


FIFTH = np.arange(10) == 4
CHANGES = {
    "All links change sign": Change(-CHAIN),
    "All links halve": Change(CHAIN / 2),
    "One link of 0.5 appears": Change(CHAIN + 0.5 * np.outer(FIFTH, np.arange(10) == 8)),
    "All noise grows by 30%": Change(alter=lambda noise: 1.3 * noise),
    "One channel's noise doubles": Change(alter=lambda noise: noise * (1 + FIFTH)),
    "One channel's noise shifts by a deviation": Change(alter=lambda noise: noise + FIFTH),
    "The same, under a strong cycle": Change(
        alter=lambda noise: noise + FIFTH, observed=with_cycle
    ),
    "1 channel: events go from 2% to 16% of samples": Change(
        own(1, 0.0), lambda noise: noise + 1, own(1, 0.0), lambda rng, values: 1.0 * (values > 2)
    ),
    "The noise becomes correlated at 0.3": Change(alter=correlated),
    "1 channel: its memory falls from 0.5 to 0": Change(own(1, 0.0), before=own(1, 0.5)),
    "100 channels: one's memory changes sign": Change(
        np.diag(np.where(np.arange(100) == 4, -0.5, 0.5)), before=own(100, 0.5)
    ),
}


def labelled(values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, {"time": np.arange(len(values))}, ("time", "channel"))


def run_lengths(runs: int) -> None:
    print(f"| No change, in {runs * WATCHED:,} samples | False alarms | Run length |")
    print("|---|--:|--:|")
    for name, case in CALM.items():
        count = 0
        for seed in range(runs):
            data = labelled(case.draw(np.random.default_rng(seed)))
            monitor = xbreaks.Monitor(data[: case.history], run_length=RUN_LENGTH)
            count += len(monitor.update(data[case.history :]))
        length = f"{round(runs * WATCHED / count, -2):,.0f}" if count else ""
        print(f"| {name} | {count} | {length} |", flush=True)


def delays(runs: int) -> None:
    print("| Change | Found | Mean delay | Median error of `break_index` |\n|---|--:|--:|--:|")
    for name, case in CHANGES.items():
        found = []
        for seed in range(runs):
            data = labelled(case.draw(np.random.default_rng(seed)))
            alarms = xbreaks.Monitor(data[:HISTORY]).update(data[HISTORY:])
            late = alarms.loc[alarms["alarm_index"] >= BREAK, ["alarm_index", "break_index"]]
            found.extend(late.to_numpy()[:1] - BREAK)
        delay, error = np.abs(found).T if found else ([np.nan], [np.nan])
        figures = f"{len(found)} of {runs} | {np.mean(delay):.0f} | {np.median(error):.0f}"
        print(f"| {name} | {figures} |", flush=True)


def speed(runs: int) -> None:
    """Each run is 20 pieces of 1,000 samples. The time to learn again is included."""
    print("| Channels | Samples a second |\n|--:|--:|")
    for n_channels in (1, 20, 100):
        data = labelled(np.random.default_rng(0).normal(size=(2_000 + 20_000 * runs, n_channels)))
        pieces = [data[start : start + 1_000] for start in range(0, len(data), 1_000)]
        monitor = xbreaks.Monitor(pieces[0])
        monitor.update(pieces[1])  # compiles
        start = time.perf_counter()
        for piece in pieces[2:]:
            monitor.update(piece)
        rate = 20_000 * runs / (time.perf_counter() - start)
        print(f"| {n_channels} | {round(rate, -2):,.0f} |", flush=True)


def pump(folder: Path) -> None:
    """The runs of the Skoltech Anomaly Benchmark, each with one fault that the makers induced."""
    print("| `relearn` | Alarms before the fault | Faults missed | Median delay | Longest |")
    print("|---|--:|--:|--:|--:|")
    tables = [pd.read_csv(file, sep=";", index_col=0) for file in sorted(folder.glob("*.csv"))]
    for relearn in (True, False):
        n_early, found = 0, []
        for table in tables:
            fault = np.flatnonzero(table["anomaly"])
            data = labelled(table.drop(columns=["anomaly", "changepoint"]).to_numpy())
            monitor = xbreaks.Monitor(data[:PUMP_HISTORY], relearn=relearn)
            raised = monitor.update(data[PUMP_HISTORY:])["alarm_index"].to_numpy()
            n_early += int((raised < fault[0]).sum())
            found.extend(raised[np.isin(raised, fault)][:1] - fault[0])
        missed = f"{len(tables) - len(found)} of {len(tables)}"
        print(f"| `{relearn}` | {n_early} | {missed} | {np.median(found):.0f} | {max(found)} |")


def main() -> None:
    tables = {table.__name__: table for table in (run_lengths, delays, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--only", choices=tables)
    parser.add_argument("--pump", type=Path, help="score the pump's CSV files in this folder")
    args = parser.parse_args()
    if args.pump:
        pump(args.pump)
        return
    for name in [args.only] if args.only else tables:
        tables[name](args.runs)
        print()


if __name__ == "__main__":
    main()
