"""The last steps of every reader: names, units, the order of time, and missing-value codes."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._readers.cells import decimal_marks
from xbreaks._readers.request import Request, listing, locate, note, option

_FLAG = re.compile(r"(^|[\W_])(qc|qa|qf|q?flags?)([\W_]|$)", re.IGNORECASE)
_NINES = re.compile(r"-?(9\.9+|99+(\.9+)?|999\.25)|-0\.99+")
_MIN_STEPS = 4.5  # of the data, from them to a code. Among a few small counts, any stands apart.
_MAX_CODES = 20  # in one piece of advice
_PRECISION = 1e-7  # relative, of a code that was stored in 32 bits, or packed


def assemble(values: Any, names: Sequence[str], units: Sequence[str]) -> xr.DataArray:
    """Label `values` ([epoch,] time, channel). Units are an attribute if shared."""
    dims = ("epoch", "time", "channel")[-values.ndim :]
    recording = xr.DataArray(values, dims=dims, coords={"channel": np.array(names, dtype=object)})
    recording.name = None  # and not that of a dask array
    if len(set(units)) > 1:
        return recording.assign_coords(units=("channel", np.array(units, dtype=object)))
    return recording.assign_attrs(units=units[0]) if units[0] else recording


def is_flag_name(name: str, names: Collection[object]) -> bool:
    """Whether a name is that of quality flags: qc_temp, or temp_flag if `names` has temp."""
    found = _FLAG.search(name)
    if not found:
        return False
    return "qc" in found[0].lower() or _FLAG.sub("", name) in names


def distinct(names: Sequence[str]) -> list[str]:
    """Number the repeats of a name, so that each channel can be asked for."""
    taken = set(names)
    unique: dict[str, str] = {}
    for name in names:
        label, count = name, 1
        while label in unique or (count > 1 and label in taken):
            count += 1
            label = f"{name}_{count}"
        unique[label] = name
    renamed = [label for label, name in unique.items() if label != name]
    if renamed:
        finding = f"Some channels share a name, so the later ones are called {listing(renamed)}"
        note(finding, "channels= picks among them.")
    return list(unique)


def oldest_first(recording: xr.DataArray) -> xr.DataArray:
    """Put the samples in order of time, where that order is beyond doubt."""
    if "time" not in recording.indexes:
        return recording
    times = recording.indexes["time"]
    # In this order, pandas needs no hash table, which is several times the size of the times.
    if times.is_monotonic_increasing and times.is_unique:
        return recording
    if not times.is_unique:
        # Sorting would shuffle together the two halves of a clock change, or of two runs.
        note(
            f"The time {times[times.duplicated()][0]} occurs more than once, so the samples "
            "stay in the file's order",
            "If that order is right, time=False ignores the times.",
        )
        return recording
    if times.is_monotonic_decreasing:
        return recording.isel(time=slice(None, None, -1))
    note("The samples are now sorted by time", "time=False keeps the order of the file.")
    return recording.sortby("time")


def mask_codes(recording: xr.DataArray, request: Request) -> xr.DataArray:
    """NaN for the numbers in ``missing=``, with a note of any likely codes that remain."""
    names = [str(name) for name in recording["channel"].values]
    is_lazy = recording.chunks is not None
    for spelling in request.missing:
        channel, _, value = spelling.rpartition("=")
        if channel and decimal_marks(value) and not (request.channels or request.exclude):
            locate(channel, names, "missing")  # a misspelt name would mask nothing
    codes = [request.missing_numbers(name) for name in names]
    for code in sorted(set().union(*codes)):
        applies = np.array([code in own for own in codes])
        gaps = _is_close(recording.data, code) & applies
        if not is_lazy and applies.all():
            _note_ordinary_gaps(recording.values, names, code)
        if is_lazy or gaps.any():
            recording = recording.where(xr.Variable(recording.dims, ~gaps))
    if not is_lazy:
        _note_likely_codes(recording.values, names, request)
    return recording


def _is_close(values: np.ndarray, code: float) -> np.ndarray:
    margin = _PRECISION * abs(code) if np.isfinite(code) else 0
    return (values >= code - margin) & (values <= code + margin)


def _channels_with(
    values: np.ndarray, names: list[str], code: float
) -> tuple[list[str], list[str]]:
    """The channels in which `code` stands apart, and those that have it among their data."""
    apart: list[str] = []
    among: list[str] = []
    for name, column in zip(names, values.T, strict=True):
        matches = _is_close(column, code)
        if matches.any():
            others = column[~matches & np.isfinite(column)]
            (apart if _stands_apart(code, others) else among).append(name)
    return apart, among


def _note_ordinary_gaps(values: np.ndarray, names: list[str], code: float) -> None:
    """Note where a code of some channels, such as 99, blanks the measurements of others."""
    apart, among = _channels_with(values, names, code)
    if apart and among:
        text = _as_text(code)
        cure = option("missing", [f"{name}={text}" for name in apart])
        note(
            f"{text} is now missing in {listing(among)} too, where it lies among the other values",
            f"{cure} keeps those.",
            kind="ordinary gaps",
            subject=text,
        )


def _note_likely_codes(values: np.ndarray, names: list[str], request: Request) -> None:
    """Note values such as -999 or -200 that lie far from the rest of their channel."""
    holders: dict[str, list[str]] = {}
    for name, column in zip(names, values.T, strict=True):
        for extreme in sorted({np.fmin.reduce(column), np.fmax.reduce(column)}):
            if np.isfinite(extreme) and _is_code(float(extreme), column[np.isfinite(column)]):
                holders.setdefault(_as_text(float(extreme)), []).append(name)
    if not holders:
        return
    advised: list[object] = list(request.missing)
    for text, coded in list(holders.items())[:_MAX_CODES]:
        _, among = _channels_with(values, names, float(text))
        number = int(text) if text.lstrip("-").isdigit() else float(text)
        advised += [f"{name}={text}" for name in coded] if among else [number]
    places = "; ".join(f"{text} in {listing(coded, 4)}" for text, coded in holders.items())
    note(
        f"Some values lie far from the others of their channel: {places}",
        f"If they stand for gaps, set {option('missing', advised)}.",
    )


def _as_text(code: float) -> str:
    short = f"{code:.7g}"
    return short if _is_close(np.array(code), float(short)) else f"{code:.10g}"


def _is_code(extreme: float, values: np.ndarray) -> bool:
    """Whether it stands apart, and is all nines or else repeated among values that vary."""
    others = values[values != extreme]
    is_repeated = len(values) - len(others) > 1 and others.size and others.max() > others.min()
    is_likely = is_repeated or _NINES.fullmatch(f"{extreme:.7g}")
    return bool(is_likely) and _stands_apart(extreme, others)


def _stands_apart(code: float, others: np.ndarray) -> bool:
    """Whether `code` is far from the `others`, by their range and by the steps between them."""
    if not others.size:
        return True
    others = others.astype(float)
    distance = np.abs(others - code).min()
    spread = np.ptp(others)
    is_nines = bool(_NINES.fullmatch(f"{code:.7g}"))
    # Nines, or a negative code, need only be far for their size, however wide the data range.
    far = min(spread, abs(code) or spread) / 2 if is_nines or code <= 0 else spread
    if distance <= far:
        return False
    if is_nines:
        return bool(code < 0 and others.min() >= 0) or distance > _MIN_STEPS
    step = np.median(np.diff(np.unique(others))) if spread else 1
    return bool(distance > _MIN_STEPS * max(step, 1))
