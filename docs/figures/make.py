"""Redraw the pictures of real recordings: python docs/figures/make.py FOLDER

FOLDER holds seizure_eeg.nc, taxi_january_2015.nc, satellite/landsat_cube.nc and the fMRI study.
docs/examples.md says where they are from, and whom to cite.
"""

import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import xbreaks

FIGURES = Path(__file__).parent
EXAMPLES = Path(__file__).parents[2] / "examples"
LARGEST = (1210, 1210)  # pixels


def draw_overview(recording: Path, picture: Path) -> None:
    eeg = xbreaks.open_recording(recording).load()
    result = eeg.breaks.detect()
    around_onset = runpy.run_path(str(EXAMPLES / "seizure_eeg.py"))["around_onset"]
    model, early = around_onset(result, eeg)

    figure = plt.figure(figsize=(11, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    result.breaks.plot(eeg, ax=left)
    model.breaks.plot_changes(early, max_links=20, ax=right)
    right.set_title(
        "Links that changed at the onset\norange: stronger, blue: weaker", size="medium"
    )
    figure.savefig(picture, dpi=110)


def run_example(script: str, data: Path, output: Path) -> None:
    subprocess.run([sys.executable, EXAMPLES / script, data, "--output", output], check=True)


def keep(picture: Path) -> None:
    """Copy a picture into the manual, in 256 colours so that its file is small."""
    image = Image.open(picture).convert("RGB")
    image.thumbnail(LARGEST)
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(FIGURES / picture.name)


def main(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        output = Path(name)
        draw_overview(folder / "seizure_eeg.nc", output / "overview.png")
        run_example("fmri_tasks.py", folder, output)
        run_example("taxi_grid.py", folder / "taxi_january_2015.nc", output)
        run_example("landsat_clearing.py", folder / "satellite", output)
        for picture in ("overview", "fmri_breaks", "taxi_breaks", "landsat_clearing"):
            keep(output / f"{picture}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
