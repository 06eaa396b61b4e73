"""Numbers that stand for "missing" although the file does not say so."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr

from xbreaks._readers.notes import note
from xbreaks._readers.request import listing

_NINES = re.compile(r"-?(9\.9+|99+(\.9+)?|999\.25)")
_LEAST_DISTANCE = 4.5  # of a code from the data. Among a few small counts, any stands apart.


def report_codes(recording: xr.DataArray) -> None:
    """Warn of values such as -999 or -200 that lie far from the rest of their channel."""
    holders: dict[str, list[str]] = {}
    for name, values in zip(recording["channel"].values, recording.values.T, strict=True):
        for extreme in {np.fmin.reduce(values), np.fmax.reduce(values)}:
            if np.isfinite(extreme) and _is_code(float(extreme), values[np.isfinite(values)]):
                holders.setdefault(f"{float(extreme):.7g}", []).append(name)
    for code, names in holders.items():
        note(
            f"{code} lies far from the other values in {listing(names)}",
            f"If it stands for a gap, set missing={code}.",
        )


def _is_code(extreme: float, values: np.ndarray) -> bool:
    """Whether it stands apart, and is all nines or else repeated among values that vary."""
    others = values[values != extreme].astype(float)
    spread = np.ptp(others) if others.size else 0
    is_repeated = len(values) - len(others) > 1 and spread > 0
    if not (is_repeated or _NINES.fullmatch(f"{extreme:.7g}")):
        return False
    # A negative code need only be far below zero, however wide the range of the data.
    far = max(min(spread, abs(extreme) or spread) / 2, _LEAST_DISTANCE)
    return bool(np.abs(others - extreme).min(initial=np.inf) > far)
