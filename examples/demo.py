"""Simulate a recording, find its breaks, and save the result and a figure in output/."""

from pathlib import Path

import xbreaks


def main() -> None:
    truth = xbreaks.simulate("paper1", seed=0)
    recording = truth["data"]
    print("Simulated {time} samples of {channel} channels.".format(**recording.sizes))

    result = recording.breaks.detect()
    print("True breaks: ", truth["break_index"].values.tolist())
    print("Found breaks:", result["break_index"].values.tolist())
    print(result.breaks.summary().round(2).to_string())

    folder = Path("output")
    folder.mkdir(exist_ok=True)
    result.to_netcdf(folder / "demo.nc")
    result.breaks.plot(recording).figure.savefig(folder / "demo.png", dpi=150)
    print(f"Saved {folder / 'demo.nc'} and {folder / 'demo.png'}")


if __name__ == "__main__":
    main()
