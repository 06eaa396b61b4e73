"""Breaks in the EEG of an epileptic seizure, and the networks before and during it.

This is the first application in Safikhani and Shojaie's paper: 18 channels at 100 Hz for 228 s.
Beth Malow (University of Michigan) made the recording. Cite Ombao, Raz, von Sachs and Malow (2001),
JASA 96, 543-560. A public copy is at github.com/A-EL-YAAGOUBI/Dynamic-TDA, in the folder
"Epileptic Seizure EEG Dataset". The paper uses the last 22,768 samples, without SP1, SP2 and Cz.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xbreaks

ONSET = 85  # seconds, by the neurologist
PAPER_BREAKS = [83, 111, 114, 121, 130, 138, 144, 162]
MOMENTS = {"Before the seizure": 40, "During the seizure": 120}

# The 10-20 system seen from above, with the nose at the top.
ELECTRODES = {
    "Fp1": (-0.31, 0.95),
    "Fp2": (0.31, 0.95),
    "F7": (-0.81, 0.59),
    "F3": (-0.40, 0.52),
    "Fz": (0.0, 0.5),
    "F4": (0.40, 0.52),
    "F8": (0.81, 0.59),
    "T3": (-1.0, 0.0),
    "C3": (-0.5, 0.0),
    "C4": (0.5, 0.0),
    "T4": (1.0, 0.0),
    "T5": (-0.81, -0.59),
    "P3": (-0.40, -0.52),
    "Pz": (0.0, -0.5),
    "P4": (0.40, -0.52),
    "T6": (0.81, -0.59),
    "O1": (-0.31, -0.95),
    "O2": (0.31, -0.95),
}


def run(name: str, eeg: xr.DataArray, method: str, output: Path) -> xr.Dataset:
    """Detect the breaks, print them, and save the result and a figure under `name`."""
    start = time.perf_counter()
    result = eeg.breaks.detect(method=method)
    seconds = time.perf_counter() - start
    times = result["break_time"].values.round(1).tolist()
    print(f"{name}: breaks at {times} s ({eeg.sizes['time']} samples, {seconds:.1f} s to run)")
    result.to_netcdf(output / f"seizure_{name}.nc")
    result.breaks.plot(eeg)
    save_figure(output / f"seizure_{name}.png")
    return result


def draw_networks(result: xr.Dataset, eeg: xr.DataArray) -> None:
    """The networks of the segments that hold the two `MOMENTS`."""
    segments = result.breaks.labels(eeg).sel(time=list(MOMENTS.values()), method="nearest")
    axes = result.breaks.plot_network(segments, threshold=0.08, positions=ELECTRODES)
    for ax, moment in zip(axes, MOMENTS, strict=True):
        span = ax.get_title().splitlines()[-1]
        ax.set_title(f"{moment}\n{span}", fontsize="medium")


def save_figure(path: Path) -> None:
    plt.savefig(path, dpi=200)
    plt.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the EEG: time in seconds, 10-20 channel names")
    parser.add_argument("--output", type=Path, default=Path("output"), help="default: output")
    args = parser.parse_args()
    eeg = xbreaks.open_recording(args.path).load()
    args.output.mkdir(parents=True, exist_ok=True)

    print(f"The seizure starts at about {ONSET} s. The paper finds {PAPER_BREAKS} s.")
    every_tenth = eeg.isel(time=slice(None, None, 10))
    run("paper_every_tenth", every_tenth, "paper", args.output)
    run("adaptive_every_tenth", every_tenth, "adaptive", args.output)
    result = run("adaptive_all_samples", eeg, "adaptive", args.output)
    draw_networks(result, eeg)
    save_figure(args.output / "seizure_networks.png")
    print(f"Results and figures are in {args.output}")


if __name__ == "__main__":
    main()
