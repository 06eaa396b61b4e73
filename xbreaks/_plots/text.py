"""The wording of labels. Whatever a user wrote passes through `literal` on its way to a figure."""

import math
import re
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr

from xbreaks._analysis.reading import NUMBERING, segment_numbers
from xbreaks._analysis.times import as_text

_HEMISPHERES = {"degrees_north": "NS", "degrees_east": "EW"}
_PREFIXES = {"f": -15, "p": -12, "n": -9, "µ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}
_SI_UNIT = re.compile(r"([fpnuµμmkMG]?)((?:V|A|T|W|N|J|S|Pa|Hz|m)(?:/.+)?)")


def literal(text: object) -> str:
    """`text` as matplotlib must get it, since it reads a formula between two dollar signs."""
    return str(text).replace("$", r"\$") if mpl.rcParams["text.parse_math"] else str(text)


def axis_label(name: object, attrs: Mapping[Any, Any]) -> str:
    """``long_name [units]``, as xarray writes it."""
    label = attrs.get("long_name", attrs.get("standard_name", "" if name is None else name))
    return literal(f"{label} [{attrs['units']}]".lstrip() if attrs.get("units") else label)


def amount(size: float, unit: str) -> str:
    """Such as "500 µV" for 0.0005 V. A unit that takes no SI prefix stays as it is."""
    found = _SI_UNIT.fullmatch(unit)
    if found and not 0.1 <= size <= 1000:
        own_power = _PREFIXES.get(found[1], _PREFIXES["µ"])  # micro has three spellings
        for prefix, power in _PREFIXES.items():
            scaled = float(f"{size * 10.0 ** (own_power - power):g}")
            if 1 <= scaled < 1000:
                return f"{scaled:g} {prefix}{found[2]}"
    return f"{size:g} {unit}".rstrip()


def weight_label(standardize: bool) -> str:
    """What a scale of weights is called."""
    return "standardised weight" if standardize else "coefficient"


def shown_numbers(recording: xr.Dataset) -> list[int] | None:
    """Each segment's number in the whole result, if that is known."""
    if any(name not in recording for name in NUMBERING):
        return None
    numbers = segment_numbers(*(recording[name].values for name in ("segment_start", *NUMBERING)))
    return None if numbers is None else numbers.tolist()


def edge_times(recording: xr.Dataset) -> tuple[list[str], list[str], str]:
    """The time of each segment's first sample and of its last, and their unit."""
    start, end = recording["segment_start_time"], recording["segment_end_time"]
    times = xr.Variable("time", np.concatenate([start.values, end.values])).to_index()
    texts, unit = as_text(times, start.attrs)
    return texts[: start.size], texts[start.size :], literal(unit)


def segment_titles(recording: xr.Dataset) -> list[str]:
    """Each segment's number, if that is known, over the times that it spans."""
    starts, ends, unit = edge_times(recording)
    spans = [f"{start} to {end} {unit}".rstrip() for start, end in zip(starts, ends, strict=True)]
    numbers = shown_numbers(recording)
    if numbers is None:
        return spans
    return [f"Segment {number}\n{span}" for number, span in zip(numbers, spans, strict=True)]


def title_width(titles: list[str]) -> float:
    """About how many inches the widest of `titles` takes."""
    return 0.085 * max(len(line) for title in titles for line in title.splitlines())


def channel_names(coords: Mapping[Any, Any]) -> list[str]:
    """The labels in ``coords["target"]`` as text, with the coordinates of grid cells rounded."""
    labels = coords["target"]
    if labels.dtype.kind == "f":
        return _rounded(labels.values, labels.attrs)
    rows = [str(label).split(", ") for label in labels.values]
    if len({len(row) for row in rows}) == 1:
        axes = [
            coord
            for name, coord in coords.items()
            if str(name).startswith("target_") and coord.dtype.kind == "f"
        ]
        columns = [_shortened(list(column), axes) for column in zip(*rows, strict=True)]
        rows = [list(row) for row in zip(*columns, strict=True)]
    return [literal(", ".join(row)) for row in rows]


def _shortened(texts: list[str], axes: list[Any]) -> list[str]:
    """`texts` rounded, if they spell out one of the channels' coordinates."""
    try:
        numbers = np.array(texts, dtype=float)
    except ValueError:
        return texts
    for coord in axes:
        if np.array_equal(numbers.astype(coord.dtype), coord.values):
            return _rounded(numbers, coord.attrs)
    return texts


def _rounded(numbers: np.ndarray, attrs: Mapping[Any, Any]) -> list[str]:
    """With the decimals that it takes to tell neighbours apart, or one more if that is all."""
    distinct = np.unique(numbers[np.isfinite(numbers)].astype(float))
    decimals = 2
    if len(distinct) > 1:
        gap = np.diff(distinct).min()
        decimals = max(0, math.ceil(-math.log10(gap / 2)))
        decimals += np.allclose(distinct.round(decimals + 1), distinct, rtol=0, atol=gap / 1000)
    sides = _HEMISPHERES.get(str(attrs.get("units")))
    shown = np.round(np.abs(numbers) if sides else numbers, decimals) + 0.0  # no "-0"
    texts = [np.format_float_positional(number, decimals, trim="-") for number in shown]
    if not sides:
        return texts
    return [f"{text}°{sides[int(number < 0)]}" for text, number in zip(texts, numbers, strict=True)]
