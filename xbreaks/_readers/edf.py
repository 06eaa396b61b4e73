"""EDF, EDF+ and BDF, through edfio."""

from __future__ import annotations

import statistics
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._extras import require
from xbreaks._readers.assemble import assemble, distinct
from xbreaks._readers.request import Request, listing
from xbreaks._warnings import warn


def read_edf(file: Path, request: Request) -> xr.DataArray:
    """The signals in physical units, against seconds since the start."""
    edf = _load(file)
    labels = distinct([signal.label for signal in edf.signals])
    signals = {labels[i]: edf.signals[i] for i in request.select(labels)}
    rate = _common_rate(signals, strict=request.channels is not None)
    signals = {name: s for name, s in signals.items() if s.sampling_frequency == rate}
    if not edf.is_continuous:
        warn(f"{file.name} has pauses in it (EDF+D). Its time counts recorded seconds only.")
    recording = assemble(
        np.column_stack([signal.data for signal in signals.values()]),
        names=list(signals),
        units=[signal.physical_dimension for signal in signals.values()],
    )
    seconds = np.arange(recording.sizes["time"]) / rate
    return recording.assign_coords(time=("time", seconds, {"long_name": "time", "units": "s"}))


def _load(file: Path) -> Any:
    edfio = require("edfio", "edf")
    read = edfio.read_bdf if file.suffix.lower() == ".bdf" else edfio.read_edf
    try:
        # The standard asks for ASCII, but recorders write "µV".
        return read(file, header_encoding="latin-1")
    except (ValueError, LookupError, ArithmeticError) as error:
        raise ValueError(f"{file.name} is not a valid EDF file ({error}).") from error


def _common_rate(signals: dict[str, Any], strict: bool) -> float:
    """The sampling rate of most signals; the higher one in a tie."""
    rate = max(statistics.multimode(signal.sampling_frequency for signal in signals.values()))
    others = [name for name, signal in signals.items() if signal.sampling_frequency != rate]
    if others and strict:
        raise ValueError(
            f"channels= mixes sampling rates: most are at {rate:g} Hz, but not "
            f"{listing(others)}. Read one rate at a time."
        )
    if others:
        warn(
            f"Left out {listing(others)}: not sampled at {rate:g} Hz like the rest. "
            "Choose the signals with channels= or exclude=."
        )
    return rate
