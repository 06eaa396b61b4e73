"""A study processed out of core: from a folder of netCDF files to a store, a table and a figure.

    python examples/study.py [FOLDER] [--subjects 40]

The study is simulated, so nothing is downloaded. Each subject's network switches once, at a time
of its own. Interrupt the script and run it again: it does only the subjects that are left.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xbreaks

RATE, N_SAMPLES, N_CHANNELS = 100, 6000, 8


def simulated_subject(number: int) -> xr.Dataset:
    """A minute in which the channels first follow themselves, and then each its neighbour."""
    rng = np.random.default_rng(number)
    switch = int(rng.integers(N_SAMPLES // 4, 3 * N_SAMPLES // 4))
    alone = 0.5 * np.eye(N_CHANNELS)
    models = [alone, 0.6 * alone + 0.3 * np.eye(N_CHANNELS, k=-1)]
    drawn = xbreaks.simulate(coefficients=models, breaks=[switch], n_samples=N_SAMPLES, seed=rng)
    seconds = ("time", np.arange(N_SAMPLES) / RATE, {"units": "s"})
    signal = drawn["data"].assign_coords(time=seconds)
    if number == 3:
        signal[:] = np.nan  # a recording that failed, as one always does
    subject = xr.Dataset({"signal": signal, "true_time": switch / RATE})
    return subject.expand_dims(subject=[f"s{number:03}"])


def write_study(folder: Path, n_subjects: int) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"s{number:03}.nc" for number in range(n_subjects)]
    for number, path in enumerate(paths):
        if not path.exists():
            simulated_subject(number).to_netcdf(draft := path.with_suffix(".tmp"))
            draft.rename(path)
    return paths


def plot(result: xr.Dataset, true_time: xr.DataArray, path: Path) -> None:
    table = result.breaks.summary().reset_index()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    left.axline((30, 30), slope=1, color="0.8", zorder=0)
    left.scatter(true_time.sel(subject=table["subject"].to_numpy()), table["break_time"])
    left.set(xlabel="true switch [s]", ylabel="break found [s]", title="Every break of the study")
    networks = result["coefficients"].sel(lag=1).where(result["n_breaks"] == 1)
    change = (networks.isel(segment=1) - networks.isel(segment=0)).mean("subject")
    right.set(xlabel="source", ylabel="target", title="Mean change of the coefficients")
    figure.colorbar(right.imshow(change, cmap="RdBu_r", vmin=-0.4, vmax=0.4))
    figure.savefig(path, dpi=150)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output/study"))
    parser.add_argument("--subjects", type=int, default=40)
    arguments = parser.parse_args()
    folder = arguments.folder

    paths = write_study(folder / "recordings", arguments.subjects)
    with xr.open_mfdataset(paths, combine="nested", concat_dim="subject") as study:
        result = xbreaks.detect_to_store(study["signal"], folder / "breaks.zarr", min_size="2s")
        plot(result, study["true_time"], folder / "study.png")

    meanings = result["status"].attrs["flag_meanings"].split()
    print(result["status"].to_series().map(dict(enumerate(meanings))).value_counts().to_string())
    print(result.breaks.summary().head(10))
    print(f"The results are in {folder / 'breaks.zarr'}, and the figure in {folder / 'study.png'}.")


if __name__ == "__main__":
    main()
