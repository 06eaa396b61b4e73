"""Electrodes on a head, seen from above with the nose up.

A point is x + iy. Distance from the centre is the angle from the top of the head, and 1 on the
ring through Fpz, T7, Oz and T8.
"""

import re

import numpy as np
import xarray as xr

RIM = 1.25  # the ring through the nasion and the ears
MOST_UNPLACED = 0.25  # the share of other channels, such as EOG, that a head's recording may have

# Rows of the 10-10 system, in steps of 10% from Cz towards the nose.
_ROWS = {"n": 5, "fp": 4, "af": 3, "f": 2, "fc": 1, "ft": 1, "c": 0, "t": 0}
_ROWS |= {"cp": -1, "tp": -1, "p": -2, "po": -3, "o": -4, "i": -5}
_SYNONYMS = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "a1": "t9", "a2": "t10"}
_SYNONYMS |= {"m1": "tp9", "m2": "tp10", "t1": "ft9", "t2": "ft10", "i1": "o9", "i2": "o10"}
_ADDITIONS = re.compile(r"^eeg[ _]*|\s*-\s*(ref|le|re|ar|avg?|[am][12])$|\.+$", re.IGNORECASE)

# Head coordinates start between the ears, in metres. The skull's centre is above and before that.
_CENTRE = np.array([0.0, 0.015, 0.04])
_SCALP = (0.03, 0.2)  # how far from it sensors lie


def electrodes(recording: xr.Dataset, insist: bool) -> np.ndarray | None:
    """The channels on a head by their positions or names, or None if they look like no head's.

    Channels with no place on it go in a row below.
    """
    names = [bare_name(str(name)).lower() for name in recording["target"].values]
    measured, named = _from_positions(recording), np.array([_from_name(name) for name in names])
    points = min(measured, named, key=lambda points: np.isnan(points).sum())
    unplaced = np.isnan(points)
    if insist and unplaced.all():
        raise ValueError(
            "head=True needs names of the 10-10 system, such as 'Fp1' and 'Cz', or channel "
            "coordinates x, y and z in metres. Rename the channels, or pass positions=."
        )
    # P1, P2, T1 and T2 are more likely pressures and temperatures.
    rows = {re.sub(r"[\dz]", "", name) for name in np.array(names)[~unplaced]}
    is_varied = points is measured or len(rows) >= 3
    is_apart = len(np.unique(points[~unplaced].round(3))) == (~unplaced).sum()
    if not (insist or (is_varied and is_apart and unplaced.mean() <= MOST_UNPLACED)):
        return None
    count = unplaced.sum()
    across = (np.arange(count) - (count - 1) / 2) * min(0.5, 2 * RIM / max(count, 1))
    points[unplaced] = across - 1j * (RIM + 0.35)
    return points


def bare_name(name: str) -> str:
    """An electrode's name without what files add to it, as in "EEG Fp1-REF" or "Fc5."."""
    return _ADDITIONS.sub("", name.strip()) or name


def outline() -> list[np.ndarray]:
    """The skull, the nose and the ears, as lines."""
    skull = RIM * np.exp(1j * np.linspace(0, 2 * np.pi, 121))
    nose = 1j * RIM * np.array([np.exp(0.12j), 1.11, np.exp(-0.12j)])
    arc = np.linspace(-1.75, 1.75, 21)
    ear = RIM * (1 + 0.06 * np.cos(arc) + 0.15j * np.sin(arc))
    return [skull, nose, ear, -ear]


def _from_positions(recording: xr.Dataset) -> np.ndarray:
    coords = [recording.coords.get(f"target_{axis}") for axis in "xyz"]
    nowhere = np.full(recording.sizes["target"], complex(np.nan))
    if any(coord is None or coord.dtype.kind != "f" for coord in coords):
        return nowhere
    x, y, z = np.array(coords) - _CENTRE[:, None]
    distance = np.sqrt(x**2 + y**2 + z**2)
    from_top = np.arctan2(np.hypot(x, y), z) / (np.pi / 2)
    at_origin = ~np.array(coords).any(axis=0)  # how some files say "unknown"
    on_scalp = (distance > _SCALP[0]) & (distance < _SCALP[1]) & ~at_origin
    return np.where(on_scalp, from_top * np.exp(1j * np.arctan2(y, x)), nowhere)


def _from_name(name: str) -> complex:
    """A bipolar channel, such as "fp1-f7", lies between its two electrodes."""
    return complex(np.mean([_ten_ten(end.strip()) for end in name.split("-")]))


def _ten_ten(name: str) -> complex:
    parts = re.fullmatch(r"([a-z]+?)(z|10|[1-9])", _SYNONYMS.get(name, name))
    if not parts or parts[1] not in _ROWS:
        return complex(np.nan)
    row = _ROWS[parts[1]]
    midline = 0.25j * row
    if parts[2] == "z":
        return midline
    steps, is_left = (int(parts[2]) + 1) // 2, int(parts[2]) % 2
    ring = np.exp(1j * np.pi * row / 10)
    if steps == 5:
        point = RIM * ring
    elif abs(row) == 4:  # these rows are so short that their first step reaches the ring
        point = ring if steps == 1 else np.nan
    else:
        point = midline + (ring - midline) * steps / 4
    return complex(-np.conj(point) if is_left else point)
