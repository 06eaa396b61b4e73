"""Where the nodes and arrows of a network go: on a circle, a plane or a head.

A point is the complex number x + iy. A head is seen from above with the nose up, in the azimuthal
equidistant projection: distance from the centre is the angle from the top of the head, and 1 on
the ring through Fpz, T7, Oz and T8.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from xbreaks._analysis.reading import labels_along
from xbreaks._plots.figures import axis_label

# An arrow's bends over its length. Always to the right, to keep a link's two directions apart.
_BENDS = (0.12, 0.05, 0.2, 0.28, 0.36, 0.44)
_MAX_TO_ROUTE = 10_000  # links times nodes; in a greater crowd no way is clear
_MIN_SIDE_RATIO = 0.6  # a drawing's shorter side over its longer, below which it is stretched
_RIM = 1.25  # the radius of the ring through the nasion and the ears
_MAX_UNPLACED = 0.25  # the share of other channels, such as EOG, that a head's recording may have

# Rows of the 10-10 system, in steps of 10% from Cz towards the nose.
_ROWS = {"n": 5, "fp": 4, "af": 3, "f": 2, "fc": 1, "ft": 1, "c": 0, "t": 0}
_ROWS |= {"cp": -1, "tp": -1, "p": -2, "po": -3, "o": -4, "i": -5}
_SYNONYMS = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8", "a1": "t9", "a2": "t10"}
_SYNONYMS |= {"m1": "tp9", "m2": "tp10", "t1": "ft9", "t2": "ft10", "i1": "o9", "i2": "o10"}
_ADDITIONS = re.compile(r"^eeg[ _]*|\s*-\s*(ref|le|re|ar|avg?|[am][12])$|\.+$", re.IGNORECASE)

# Head coordinates start between the ears, in metres. The skull's centre is above and before that.
_CENTRE = np.array([0.0, 0.015, 0.04])
_SCALP = (0.03, 0.2)  # how far from it sensors lie


@dataclass(frozen=True)
class Layout:
    """The nodes of a network as they are seen: y is multiplied by `aspect`."""

    points: np.ndarray  # (channel,)
    kind: Literal["circle", "head", "plane"]  # the circle is the unit circle
    aspect: float
    extent: float  # the longer side of the drawing
    radius: float
    axis_labels: list[str]  # of the coordinates that the positions came from, if any

    def xy(self, points: np.ndarray) -> np.ndarray:
        """Points (...) as (..., xy) in the units of the positions."""
        return np.stack([points.real, points.imag / self.aspect], axis=-1)

    def arrows(
        self, source: np.ndarray, target: np.ndarray, head_length: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bent shafts (link, point, xy) from rim to rim, and triangular heads (link, 3, xy)."""
        start, chord = self.points[source], self.points[target] - self.points[source]
        length = np.maximum(np.abs(chord), 2.5 * self.radius)
        rim = self.radius / length
        head = np.minimum(head_length / length, 0.8 * (1 - 2 * rim))

        if self.kind == "circle":
            # Short links curve inwards, or they would run behind the nodes in between.
            inwards = np.sign((start.conj() * chord).imag)
            bend = inwards * 0.6 * np.sqrt(np.clip(1 - length / 2, 0, 1)) - _BENDS[0]
        else:
            bend = self._clear_bends(source, target)
        shafts = _on_parabola(start, chord, bend, np.linspace(rim, 1 - rim - head, 16))
        base, tip = shafts[-1], _on_parabola(start, chord, bend, 1 - rim)
        heads = np.stack([tip, base + 0.4j * (tip - base), base - 0.4j * (tip - base)])
        return self.xy(shafts.T), self.xy(heads.T)

    def _clear_bends(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        """For each link, the slightest bend that takes it behind the fewest other nodes."""
        if len(source) * len(self.points) > _MAX_TO_ROUTE:
            return np.full(len(source), -_BENDS[0])
        start, chord = self.points[source], self.points[target] - self.points[source]
        shares, hits = np.linspace(0, 1, 40)[:, None], []
        for bend in _BENDS:
            distance = np.abs(_on_parabola(start, chord, -bend, shares)[..., None] - self.points)
            hits.append((distance.min(axis=0) < 1.2 * self.radius).sum(axis=1))
        return -np.array(_BENDS)[np.argmin(hits, axis=0)]


def lay_out(recording: xr.Dataset, positions: Any, head: bool | None, stretch: bool) -> Layout:
    """The channels at `positions`, or else on a head, or else clockwise on a circle."""
    count = recording.sizes["target"]
    kind: Literal["circle", "head", "plane"]
    labels: list[str] = []
    aspect = 1.0
    if positions is not None:
        if head:
            raise ValueError("positions= and head=True both place the channels. Pass only one.")
        kind, (points, labels) = "plane", _given(recording, positions)
        aspect = aspect_for(np.ptp(points.real), np.ptp(points.imag)) if stretch else 1.0
        points = points.real + 1j * aspect * points.imag
    else:
        on_head = _electrodes(recording, bool(head)) if head in (None, True) else None
        on_circle = 1j * np.exp(-2j * np.pi * np.arange(count) / count)
        kind, points = ("circle", on_circle) if on_head is None else ("head", on_head)
    extent = float(max(np.ptp(points.real), np.ptp(points.imag))) or 1.0
    distance = np.abs(points - points[:, None])
    nearest = np.where(distance > 0, distance, np.inf).min(axis=1)
    share = 0.3 if count <= 40 else 0.22
    largest = 0.055 * extent
    if kind == "head":  # with room for the names inside the nodes
        extent, share, largest = 2 * _RIM, 0.34, 0.1
    radius = min(share * float(np.median(nearest)), largest)
    return Layout(points, kind, aspect, extent, radius, labels)


def aspect_for(width: float, height: float) -> float:
    """The length of a unit of y over that of x: 1, unless that would leave a sliver."""
    if min(width, height) <= 1e-9 * max(width, height):  # a line stays one
        return 1.0
    return float(np.clip(1.0, _MIN_SIDE_RATIO * width / height, width / height / _MIN_SIDE_RATIO))


def bare_name(name: str) -> str:
    """An electrode's name without what files add to it, as in "EEG Fp1-REF" or "Fc5."."""
    return _ADDITIONS.sub("", name.strip()) or name


def outline() -> list[np.ndarray]:
    """The skull, the nose and the ears, as lines."""
    skull = _RIM * np.exp(1j * np.linspace(0, 2 * np.pi, 121))
    nose = 1j * _RIM * np.array([np.exp(0.12j), 1.11, np.exp(-0.12j)])
    arc = np.linspace(-1.75, 1.75, 21)
    ear = _RIM * (1 + 0.06 * np.cos(arc) + 0.15j * np.sin(arc))
    return [skull, nose, ear, -ear]


def _on_parabola(start: np.ndarray, chord: np.ndarray, bend: Any, share: np.ndarray) -> np.ndarray:
    return start + chord * (share + 2j * bend * share * (1 - share))


def _given(recording: xr.Dataset, positions: Any) -> tuple[np.ndarray, list[str]]:
    """The points, and the labels of the coordinates that hold them."""
    labels = []
    if isinstance(positions, Mapping):
        pairs = _looked_up(recording, positions)
    elif isinstance(positions, tuple | list) and [type(name) for name in positions] == [str, str]:
        coords = [_coordinate(recording, name) for name in positions]
        pairs = list(zip(*(coord.values for coord in coords), strict=True))
        labels = [axis_label(name, one.attrs) for name, one in zip(positions, coords, strict=True)]
    else:
        raise TypeError(
            "positions must map each channel to its (x, y), or be the names of two coordinates, "
            "such as ('lon', 'lat')."
        )
    try:
        points = np.array([complex(float(x), float(y)) for x, y in pairs])
    except TypeError, ValueError:
        raise ValueError("Each of the positions must be two numbers, (x, y).") from None
    if not np.isfinite(points).all():
        channel = labels_along(recording, "target")[~np.isfinite(points)].tolist()[0]
        raise ValueError(f"The position of channel {channel!r} is not finite.")
    return points, labels


def _looked_up(recording: xr.Dataset, positions: Mapping[Any, Any]) -> list:
    channels = labels_along(recording, "target").tolist()
    lacking = [channel for channel in channels if channel not in positions]
    if lacking:
        raise ValueError(f"positions lacks {len(lacking)} channel(s), such as {lacking[0]!r}.")
    return [positions[channel] for channel in channels]


def _coordinate(recording: xr.Dataset, name: str) -> xr.DataArray:
    """The input's channel coordinate `name`, which the result calls ``target_<name>``."""
    known = {
        str(key).removeprefix("target_"): coord
        for key, coord in recording["target"].coords.items()
        if str(key).startswith("target_")
    }
    name = name.removeprefix("target_")
    if name not in known:
        raise ValueError(f"The channels have no coordinate {name!r}, only {list(known)}.")
    return known[name]


def _electrodes(recording: xr.Dataset, insist: bool) -> np.ndarray | None:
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
    if not (insist or (is_varied and is_apart and unplaced.mean() <= _MAX_UNPLACED)):
        return None
    count = unplaced.sum()
    across = (np.arange(count) - (count - 1) / 2) * min(0.5, 2 * _RIM / max(count, 1))
    points[unplaced] = across - 1j * (_RIM + 0.35)
    return points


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
    """The point of an electrode of the 10-10 system, such as "fc3", or NaN for any other name."""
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
        point = _RIM * ring
    elif abs(row) == 4:  # these rows are so short that their first step reaches the ring
        point = ring if steps == 1 else np.nan
    else:
        point = midline + (ring - midline) * steps / 4
    return complex(-np.conj(point) if is_left else point)
