"""The spectra and impulse responses of a result's models, with their axes of frequency and step."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.apply import Input, Output, any_lazy, fields, labelled
from xbreaks._analysis.reading import DYNAMICS, EDGES, SEED, select
from xbreaks._analysis.times import Span
from xbreaks._core.inference.dynamics import impulse_responses, spectra
from xbreaks._inputs.options import checked_integer
from xbreaks._inputs.stored import batch_dims
from xbreaks._inputs.time import SECONDS_PER_UNIT

_N_FREQUENCIES = 257  # by default, from zero to the Nyquist frequency
_PAIRS = ("segment", "frequency", "target", "source")
_SPECTRA = {
    "power": Output(_PAIRS[:-1], "power spectral density"),
    "coherence": Output(_PAIRS, "squared coherence"),
    "pdc": Output(_PAIRS, "squared partial directed coherence"),
    "gpdc": Output(_PAIRS, "squared generalised partial directed coherence"),
    "dtf": Output(_PAIRS, "squared directed transfer function"),
}
_RESPONSES = {
    "response": Output(("segment", "step", "target", "source"), "response to a unit shock"),
    "variance_share": Output(("segment", "target", "source"), "share of forecast error variance"),
}
_DAY = 86_400.0  # seconds
_YEAR = 365.25 * _DAY


def spectrum(
    result: xr.Dataset,
    frequencies: Any,
    measures: Sequence[str] = tuple(_SPECTRA),
    shown: Sequence[int] | None = None,
) -> xr.Dataset:
    """See ``SegmentMethods.spectrum``. `shown` holds the positions of the channels to keep."""
    result = select(result, *EDGES, *DYNAMICS)
    rate, unit = _sampling_rate(result)
    axis = _checked_frequencies(frequencies, rate, unit)
    channels = np.arange(result.sizes["target"]) if shown is None else np.array(shown)
    labels = result if shown is None else result.isel(target=channels, source=channels)
    inputs = [_with_private_dims(array, dims) for array, dims in fields(result, "lags", *DYNAMICS)]
    # Apart, so that computing the power of a lazy study makes none of its pairs.
    groups = [[name] for name in measures] if any_lazy(inputs) else [measures]
    is_draw = SEED in result.attrs
    of_recording = partial(spectra, frequencies=axis, rate=rate, shown=channels, is_draw=is_draw)
    found = xr.Dataset()
    for names in groups:
        function = partial(of_recording, measures=names)
        outputs = {name: _SPECTRA[name] for name in names}
        found.update(labelled(function, inputs, outputs, labels, {"frequency": len(axis)}))
    attrs = {"long_name": "frequency", "units": unit}
    return found.assign_coords(frequency=("frequency", axis, attrs))


def impulse_response(result: xr.Dataset, steps: int) -> xr.Dataset:
    """See ``SegmentMethods.impulse_response``."""
    checked_integer("steps", steps, 1)
    result = select(result, *DYNAMICS)
    function = partial(impulse_responses, steps=steps, is_draw=SEED in result.attrs)
    inputs = fields(result, "lags", *DYNAMICS)
    found = labelled(function, inputs, _RESPONSES, result, {"step": steps})
    attrs = {"long_name": "samples after the shock"}
    return found.assign_coords(step=("step", np.arange(steps), attrs))


def _with_private_dims(array: xr.DataArray, dims: Sequence[Hashable]) -> Input:
    """An input with its dimensions renamed, as the output may have fewer channels."""
    names: dict[Hashable, Hashable] = {dim: f"<{dim}>" for dim in dims}
    return xr.DataArray(array.variable).rename(names), list(names.values())


def _sampling_rate(result: xr.Dataset) -> tuple[float, str]:
    """Samples per unit of time, and the unit of frequency, from the times of the segments.

    Where every recording was skipped, the rate is NaN.
    """
    edges = result[list(EDGES)]
    # All recordings share one time axis, so a lazy study is seldom computed past its first.
    for part in (edges.isel(dict.fromkeys(batch_dims(result), 0)), edges):
        part = part.compute().transpose(*part["segment_start"].dims)
        start, stop, start_time, end_time = (part[name].values.ravel() for name in EDGES)
        real = np.flatnonzero(start >= 0)
        if real.size:
            first, last = real[start[real].argmin()], real[stop[real].argmax()]
            count = int(stop[last] - 1 - start[first])
            if count > 0:
                ends = np.array([start_time[first], end_time[last]])
                return _rate(count, Span.between(ends, result["segment_start_time"].attrs))
    return np.nan, "1/sample"


def _rate(count: int, span: Span) -> tuple[float, str]:
    """The rate of `count` steps in a `span`, and its unit."""
    if span.unit is not None:
        rate, unit = count / span.length, span.unit
        if not unit:
            unit = "sample" if rate == 1 else "unit of time"
        is_seconds = SECONDS_PER_UNIT.get(unit.lower()) == 1
        return float(f"{rate:.7g}"), "Hz" if is_seconds else f"1/{unit}"
    step = span.length / count
    if step < 27 * _DAY:
        return (1 / step, "Hz") if step < 60 else (_DAY / step, "1/day")
    # Months and years differ in length, but there is a whole number of them in a year.
    rate = _YEAR / step
    return (float(round(rate)) if abs(round(rate) - rate) < 0.02 * rate else rate), "1/year"


def _checked_frequencies(frequencies: Any, rate: float, unit: str) -> np.ndarray:
    if frequencies is None:
        return np.linspace(0, np.nan_to_num(rate, nan=1.0) / 2, _N_FREQUENCIES)
    axis = np.atleast_1d(np.asarray(frequencies))
    if axis.dtype.kind not in "iuf" or axis.ndim > 1 or not axis.size:
        raise TypeError(f"frequencies must be a flat list of numbers, not {frequencies!r}.")
    outside = axis[~(axis >= 0) | (axis > rate / 2 * (1 + 1e-6))]
    if outside.size:
        raise ValueError(
            f"frequencies run from 0 to half the sampling rate, which is {rate / 2:g} ({unit}), "
            f"so they cannot hold {outside[0]:g}. If that rate is wrong, check the time coordinate."
        )
    return axis.astype(float)
