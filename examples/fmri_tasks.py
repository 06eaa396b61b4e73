"""The task blocks that ten subjects went through in the scanner, found from their scans alone.

The scans are by Gonzalez-Castillo and others (2015): github.com/nimh-sfim/manifold_learning_fmri.
FOLDER holds fmri.npz or labelled/fmri.npz, with the arrays SUBJECT:values (time, region) and
SUBJECT:breaks, the first volume of each new block. The breaks are used only to score the result.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xbreaks import metrics


def load(path: Path) -> tuple[xr.DataArray, np.ndarray]:
    """The study (subject, time, region), and the volumes at which the task changes."""
    with np.load(path) as arrays:
        names = sorted(key.removesuffix(":values") for key in arrays if key.endswith(":values"))
        scans = np.array([arrays[f"{name}:values"] for name in names])
        blocks = arrays[f"{names[0]}:breaks"]
    study = xr.DataArray(scans, {"subject": names}, ("subject", "time", "region"), name="BOLD")
    return study, blocks


def draw(alone: xr.Dataset, together: xr.Dataset, blocks: np.ndarray, n_samples: int) -> None:
    """A row of breaks for each subject alone and one for the study, over the true blocks."""
    rows = [row[row >= 0] for row in (*alone["break_index"].values, together["break_index"].values)]
    _, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    edges = [0, *blocks, n_samples]
    for start, stop in zip(edges[1::2], edges[2::2], strict=False):
        ax.axvspan(start, stop, color="0.9")
    ax.eventplot(rows, colors=["0.2"] * (len(rows) - 1) + ["#D55E00"], linelengths=0.7)
    ax.set_yticks(range(len(rows)), [*alone["subject"].values, "together"])
    ax.set(xlim=(0, n_samples), ylim=(len(rows) - 0.5, -0.5), xlabel="volume")
    ax.set_title("Breaks found, over the task blocks in white and grey")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--output", type=Path, default=Path("output"), help="default: output")
    args = parser.parse_args()
    places = [args.folder / "labelled" / "fmri.npz", args.folder / "fmri.npz"]
    if not any(path.is_file() for path in places):
        parser.error(f"{args.folder} holds no fmri.npz: --help says what it should hold")
    study, blocks = load(next(path for path in places if path.is_file()))
    n_samples = study.sizes["time"]
    args.output.mkdir(parents=True, exist_ok=True)

    alone = study.breaks.detect(channel_dim="region")
    coverings = [metrics.covering(blocks, own, n_samples) for own in alone["break_index"]]
    print(f"Each subject alone: a mean covering of {np.mean(coverings):.2f}")

    result = study.breaks.detect(share="subject")
    result.to_netcdf(args.output / "fmri.nc")
    together = result.isel(subject=int(np.argmax(result["n_breaks"].values)))
    covering = metrics.covering(blocks, together["break_index"], n_samples)
    print(f"Together: a covering of {covering:.2f}")
    print("The task changes at", blocks.tolist())
    print("The shared breaks are", together["break_index"].values.tolist())
    print("Each subject's share of their gain:")
    print(result["break_share"].to_pandas().round(2).to_string())

    draw(alone, together, blocks, n_samples)
    plt.savefig(args.output / "fmri_breaks.png", dpi=200)
    print(f"The result and the figure are in {args.output}")


if __name__ == "__main__":
    main()
