"""What examples, a shared protocol and learnt states add, on recordings with labelled breaks.

    python benchmarks/prior_knowledge.py FOLDER [--parts learnt shared simulated states]

Prints Markdown. `labelled.py` says what FOLDER holds and credits the recordings. The further calm
families are in the same form: steady_scalp from PhysioNet's EEG During Mental Arithmetic Tasks,
steady_ecg from its MIT-BIH Malignant Ventricular Ectopy Database, and steady_sports from the UCI
Daily and Sports Activities data set.
"""

import argparse
import warnings
from itertools import permutations
from pathlib import Path

import numpy as np
import scenarios
import xarray as xr
from labelled import FAMILIES, FURTHER, Recording, load, table

import xbreaks
from xbreaks import metrics

N_EXAMPLES, N_SUBJECTS, N_RUNS = 3, 12, 40
ALIGNED = ("fmri", "plant", "muscles", "hydraulics")
CALM = ("steady_eeg", "steady_scalp", "steady_ecg", "steady_sports")
LONGEST = 12_000  # samples of each recording in a study


def as_array(values: np.ndarray) -> xr.DataArray:
    return xr.DataArray(values, dims=("subject", "time", "channel")[-values.ndim :])


def covering_at(recording: Recording, penalty: float) -> float:
    found = as_array(recording.values).breaks.detect(penalty=penalty)["break_index"]
    return metrics.covering(recording.breaks, found, len(recording.values))


def learnt(folder: Path) -> str:
    """Learn from the first three and try on up to ten others, and then from the last three."""
    rows, means = [], []
    for name in (*FAMILIES, *FURTHER):
        if len(family := load(folder, name)) <= N_EXAMPLES:
            continue
        penalties, coverings = [], []
        for order in (family, family[::-1]):
            examples = [(as_array(values), breaks) for values, breaks in order[:N_EXAMPLES]]
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                penalties.append(xbreaks.learn_penalty(examples))
            others = order[N_EXAMPLES : N_EXAMPLES + 10]
            coverings += [[covering_at(one, p) for p in (1.0, penalties[-1])] for one in others]
        means.append(np.mean(coverings, axis=0))
        rows.append([name, ", ".join(f"{one:.2g}" for one in penalties), *_figures(means[-1])])
    rows.append(["Mean", "", *_figures(np.mean(means, axis=0))])
    return table(["Family", "Penalties learnt", "Default", "Learnt"], rows)


def shared(folder: Path) -> str:
    """Each family as one study, cut to its shortest recording. Each is scored by its own labels."""
    rows = []
    for name in (*ALIGNED, *CALM):
        family = load(folder, name)
        length = min(LONGEST, *(len(one.values) for one in family))
        study = as_array(np.array([one.values[:length] for one in family]))
        row = [f"{name} ({len(family)})"]
        for share in (None, "subject"):
            found = study.breaks.detect(share=share)
            coverings = [
                metrics.covering(one.breaks[one.breaks < length], own, length)
                for one, own in zip(family, found["break_index"], strict=True)
            ]
            row += [f"{np.mean(coverings):.2f}", f"{float(found['n_breaks'].mean()):.1f}"]
        rows.append(row)
    return table(["Family", "Alone: covering", "breaks", "Shared: covering", "breaks"], rows)


def _subject(
    rng: np.random.Generator, breaks: list[int], factor: float, n: int = 600
) -> np.ndarray:
    """Eight channels with a network of their own, times `factor` in every other segment."""
    network = np.zeros((8, 8))
    network[np.arange(8), rng.integers(8, size=8)] = 0.5 * rng.choice([-1, 1], 8)
    models = [network * (factor if number % 2 else 1) for number in range(len(breaks) + 1)]
    sim = xbreaks.simulate(coefficients=models, breaks=breaks, n_samples=n, seed=rng)
    return sim["data"].values


def _with_artefact(values: np.ndarray, start: int, stop: int | None = None) -> np.ndarray:
    values[start:stop] *= 5
    return values


BLOCKS = list(range(250, 2000, 250))
# The true shared breaks, and what draws the subject of each number.
STUDIES = {
    "links halve": ([350], lambda rng, _: _subject(rng, [350], 0.5)),
    "the same, 7 times in 2,000 samples": (BLOCKS, lambda rng, _: _subject(rng, BLOCKS, 0.5, 2000)),
    "links flip, up to 25 samples apart": (
        [350],
        lambda rng, _: _subject(rng, [int(rng.integers(325, 376))], -1),
    ),
    "links flip in half of them": ([350], lambda rng, i: _subject(rng, [350], (-1) ** i)),
    "no change": ([], lambda rng, _: _subject(rng, [], 1)),
    "one gets 5 times as noisy": (
        [],
        lambda rng, i: _with_artefact(_subject(rng, [], 1), 600 if i else 200),
    ),
    "each has a burst of its own": (
        [],
        lambda rng, _: _with_artefact(_subject(rng, [], 1), (at := rng.integers(570)), at + 30),
    ),
    "each has a break of its own": (
        [],
        lambda rng, _: _subject(rng, [int(rng.integers(30, 570))], -1),
    ),
    **{
        name: ([], lambda rng, _, name=name: scenarios.CALM[name](rng).values)
        for name in ("t(3), 1,000 x 10", "random walk, 1,000 x 10", "GARCH 0.95, 300 x 5")
    },
}


def simulated(_: Path) -> str:
    """The share of runs with the right count: of a subject alone, and of the study."""
    rows = []
    for name, (truth, draw) in STUDIES.items():
        alone, together = [], []
        for seed in range(N_RUNS):
            rng = np.random.default_rng(seed)
            study = as_array(np.array([draw(rng, number) for number in range(N_SUBJECTS)]))
            alone.append(int(study[0].breaks.detect()["n_breaks"]) == len(truth))
            together.append(int(study.breaks.detect(share="subject")["n_breaks"][0]) == len(truth))
        rows.append([name, str(len(truth)), f"{np.mean(alone):.0%}", f"{np.mean(together):.0%}"])
    return table(["Twelve subjects", "Shared breaks", "The first alone", "Shared"], rows)


def _accuracy(first: Recording, second: Recording, first_state: int = 0) -> float:
    """Two states take turns in both."""
    result = as_array(first.values).breaks.fit(first.breaks, lags=2)
    labels = result.breaks.classify(as_array(second.values), np.arange(len(first.breaks) + 1) % 2)
    passed = np.searchsorted(second.breaks, np.arange(len(second.values)), "right")
    return float(np.mean(labels.values == (passed + first_state) % 2))


def states(folder: Path) -> str:
    """Each recording labels each other one. For the muscles, the first half labels the second."""
    found = {
        name: [_accuracy(*pair) for pair in permutations(load(folder, name), 2)]
        for name in ("seizures", "office")
    }
    found["muscles"] = []
    for values, breaks in load(folder, "muscles"):
        half = len(values) // 2
        first = Recording(values[:half], breaks[breaks < half])
        second = Recording(values[half:], breaks[breaks > half] - half)
        found["muscles"].append(_accuracy(first, second, int((breaks <= half).sum())))
    rows = [
        [name, str(len(own)), f"{np.mean(own):.0%}", f"{min(own):.0%}"]
        for name, own in found.items()
    ]
    return table(["Family", "Pairs", "Mean", "Worst"], rows)


def _figures(values: np.ndarray) -> list[str]:
    return [f"{value:.2f}" for value in values]


def main() -> None:
    parts = {part.__name__: part for part in (learnt, shared, simulated, states)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    for name in arguments.parts:
        print(parts[name](arguments.folder), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
