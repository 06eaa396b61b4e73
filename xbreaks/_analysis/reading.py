"""Reading a result: its options, its dimensions, and one recording without padding."""

import json
import math
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any

import dask.config
import numpy as np
import pandas as pd
import xarray as xr
from dask.utils import parse_bytes

from xbreaks._analysis.times import in_own_zone
from xbreaks._core.outcomes import Status
from xbreaks._environment import require_memory
from xbreaks._inputs.options import DEFAULTS
from xbreaks._inputs.recordings import Recordings
from xbreaks._inputs.stored import as_made
from xbreaks._result import FIELDS, Field, check_format

EDGES = ("segment_start", "segment_stop", "segment_start_time", "segment_end_time")
MODEL = ("coefficients", "intercept", "noise_covariance", "channel_used")
DYNAMICS = ("coefficients", "noise_covariance", "channel_used")  # what spectra and responses need
NUMBERING = ("n_breaks", "break_index")  # tell a segment's number in a selection
VARIABLE = "<variable>"  # the channels, and then the drivers
DRAW = "draw"  # the dimension of a bootstrap
SEED = "xbreaks_seed"  # the attribute that marks a result as one

# Arrays, each with the dimensions that a function of one recording sees.
Inputs = list[tuple[xr.DataArray, Sequence[Hashable]]]


def select(result: xr.Dataset, *names: str, optional: Sequence[str] = ()) -> xr.Dataset:
    """The variables that a method needs, so that no others are read or computed."""
    check_format(result)
    if "penalty_lower" in result.data_vars:
        raise ValueError(
            "This is a path of penalties, which has no models. Draw it with plot_path, or fit "
            "one step, as in data.breaks.fit(path.isel(step=2))."
        )
    names = ("status", "lags", *names)
    require_variables(result, *names)
    names += tuple(name for name in optional if name in result)
    for name in FIELDS.keys() & names:
        lost = [dim for dim in FIELDS[name].dims if dim not in result[name].dims]
        if lost:
            raise ValueError(
                f"This result has lost its dimension {lost[0]!r}. "
                "Select only along the dimensions that count recordings."
            )
    part = as_made(result, names)
    if "source" in part.dims and not part["source"].to_index().equals(part["target"].to_index()):
        raise ValueError("Select the same channels along 'target' and 'source', in one order.")
    return part


def require_variables(result: xr.Dataset, *names: str) -> None:
    """Raise unless the result has these variables."""
    lacking = [name for name in names if name not in result]
    if lacking:
        raise ValueError(
            f"This result has no {lacking[0]!r}. Use the whole result of detect() or fit(); "
            "candidates() and screen() stop short of it."
        )


def option(result: xr.Dataset, name: str) -> Any:
    """The value of a keyword in the call that made the result, or its default if it is newer."""
    return json.loads(result.attrs["xbreaks_options"]).get(name, DEFAULTS[name])


def has_offsets(result: xr.Dataset) -> bool:
    """Whether the model is of pooled trials that each keep an offset of their own."""
    return option(result, "pool") is not None and option(result, "tuning")["standardize"]


def is_bootstrap(result: xr.Dataset) -> bool:
    """Whether the result is a batch of bootstrap draws, which all come from the same data."""
    return SEED in result.attrs and DRAW in result.dims


def batch_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions that count recordings."""
    return result["status"].dims


def labels_along(result: xr.Dataset | xr.DataArray, dim: Hashable) -> pd.Index:
    """The labels of a dimension, or its positions where it has none."""
    labels = result[dim].to_index()
    # Text has one type in a fresh result and another in a reopened one.
    return pd.Index(labels.tolist(), name=dim) if labels.inferred_type == "string" else labels


def only_recording(result: xr.Dataset, but: Collection[Hashable] = ()) -> xr.Dataset:
    """A single recording's result, in memory and padded, with no batch dimension `but` these."""
    dims = [dim for dim in batch_dims(result) if dim not in but]
    count = math.prod(result.sizes[dim] for dim in dims)
    if count != 1:
        example = ", ".join(f"{dim}=0" for dim in dims)
        raise ValueError(
            f"This result holds {count} recordings. Select one first, as in result.isel({example})."
        )
    return result.squeeze(dims).compute()


def one_recording(result: xr.Dataset) -> xr.Dataset:
    """The result of a single recording, in memory and without padding."""
    result = only_recording(result)
    lags = int(result["lags"])
    if lags < 0:
        status = Status(int(result["status"])).name.lower()
        raise ValueError(f"This recording has no result: its status is {status!r}.")
    kept: dict[str, Any] = {"lag": slice(lags)}
    for name in {"break_index", "segment_start", "candidate_index"} & set(result.data_vars):
        dim = FIELDS[name].dims[0]
        kept[dim] = (result[name] >= 0).any(set(result[name].dims) - {dim}).values  # a path's steps
    order = ("segment", "lag", "target", "source")
    return result.isel(kept, missing_dims="ignore").transpose(..., *order, missing_dims="ignore")


def up_to_last_segment(recording: xr.Dataset) -> xr.Dataset:
    """Without the padding at its end. With shared breaks, an earlier segment may be padding too."""
    return recording.isel(segment=slice(n_segments(recording["segment_start"].values)))


def n_segments(starts: np.ndarray) -> int:
    """The number of segments up to the last that is no padding, from starts (..., segment)."""
    return int(np.nonzero(starts >= 0)[-1].max(initial=-1)) + 1


def segment_number(recording: xr.Dataset, segment: Any) -> int:
    """`segment` as a position, where negative numbers count from the end."""
    count = recording.sizes["segment"]
    if not isinstance(segment, Integral):
        raise TypeError(f"A segment is named by its number, from 0, not by {segment!r}.")
    if not -count <= int(segment) < count:
        raise ValueError(f"There is no segment {segment}: they run from 0 to {count - 1}.")
    return int(segment) % count


def segment_numbers(start: np.ndarray, n_breaks: Any, breaks: np.ndarray) -> np.ndarray | None:
    """Each segment's number in the whole result, which is the number of breaks before it.

    A selection along `segment` leaves no trace but keeps the breaks. If some of those are gone
    too, the numbers are not known.
    """
    breaks = np.unique(breaks[breaks >= 0])
    if len(breaks) < n_breaks:
        return None
    return np.searchsorted(breaks, start, side="right")


def kept_numbers(result: xr.Dataset) -> xr.DataArray:
    """`segment_numbers` as (batch..., segment), for ``renumber=False``."""
    inputs = fields(result, "segment_start", *NUMBERING)
    return per_recording(_known_numbers, inputs, {"segment": inputs[0][0].sizes["segment"]}, int)


def _known_numbers(start: np.ndarray, n_breaks: int, breaks: np.ndarray) -> np.ndarray:
    numbers = segment_numbers(start, n_breaks, breaks)
    if numbers is None:
        raise ValueError(
            "renumber=False counts the breaks before each segment, and some have been dropped. "
            "Select along 'segment' alone, and not along 'breakpoint'."
        )
    return numbers


def check_count(name: str, value: Any) -> None:
    """Raise unless `value` is a positive integer."""
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")


def check_level(level: Any) -> None:
    """Raise unless `level` can be the coverage of an interval."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def batch_columns(
    result: xr.Dataset, rows: Sequence[np.ndarray], taken: Collection[Hashable]
) -> dict[Hashable, pd.Index]:
    """The batch's other coordinates, at the positions `rows` along each of its dimensions.

    One that is called like a column in `taken` gets an underscore.
    """
    status, columns = result["status"], {}
    for name, coord in status.coords.items():
        if coord.dims and name not in status.dims:
            values = coord.variable.to_base_variable().set_dims(status.sizes).values[tuple(rows)]
            labels = pd.Index(values.tolist() if values.dtype.kind in "OUT" else values)
            columns[f"{name}_" if name in taken else name] = in_own_zone(labels, coord.attrs)
    return columns


def per_recording(
    kernel: Callable[..., Any], inputs: Inputs, sizes: dict[Hashable, int], dtype: type
) -> xr.DataArray:
    """Run `kernel` on each recording, lazily if any input is lazy.

    `sizes` describes what the kernel returns. The arrays must be aligned already; coordinates are
    not kept.
    """
    return per_recording_many(kernel, inputs, [sizes], dtype)[0]


def per_recording_many(
    kernel: Callable[..., Any], inputs: Inputs, outputs: Sequence[dict[Hashable, int]], dtype: type
) -> list[xr.DataArray]:
    """`per_recording` for a kernel that returns an array for each of `outputs`."""
    sizes = {dim: size for output in outputs for dim, size in output.items()}
    each = np.dtype(dtype).itemsize * sum(math.prod(output.values()) for output in outputs)
    batch = {dim: n for array, own in inputs for dim, n in array.sizes.items() if dim not in own}
    variables = [array.variable for array, _ in inputs]
    if any(variable.chunks is not None for variable in variables):
        kernel = partial(_if_room, kernel, each, sizes)
        variables = [_in_small_groups(variable, batch, each) for variable in variables]
    else:
        _require_room(each, math.prod(batch.values()), batch | sizes)
    found = xr.apply_ufunc(
        kernel,
        *variables,
        input_core_dims=[list(dims) for _, dims in inputs],
        output_core_dims=[list(output) for output in outputs],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[dtype] * len(outputs),
        dask_gufunc_kwargs={"allow_rechunk": True, "output_sizes": sizes},
        keep_attrs=False,
    )
    return [xr.DataArray(one) for one in (found if len(outputs) > 1 else [found])]


def chunk_bytes() -> int:
    """The size that dask is set to aim at for a chunk."""
    return int(parse_bytes(dask.config.get("array.chunk-size")))


def _in_small_groups(variable: xr.Variable, batch: dict[Hashable, int], each: int) -> xr.Variable:
    """`variable` in chunks whose outputs, of `each` bytes for a recording, fit in a chunk."""
    own = {dim: max(sizes) for dim, sizes in variable.chunksizes.items() if dim in batch}
    room = max(chunk_bytes() // max(each, 1), 1)
    if math.prod(own.values()) <= room:
        return variable
    return variable.chunk(dict.fromkeys(own, 1) | {[*own][-1]: room})


def _if_room(kernel: Callable[..., Any], each: int, sizes: dict[Hashable, int], *given: Any) -> Any:
    _require_room(each, 1, sizes)
    return kernel(*given)


def _require_room(each: int, n_recordings: int, sizes: dict[Hashable, int]) -> None:
    shape = ", ".join(f"{str(dim).strip('<>')}: {size:,}" for dim, size in sizes.items())
    cure = "Ask for fewer of those, or select some segments or recordings first."
    # A recording's output is made, and then copied into that of all.
    require_memory(each * (n_recordings + 1), f"An output of ({shape})", cure)


def whole_recordings(
    recordings: Recordings, *, pooled: bool = False
) -> tuple[xr.DataArray, Sequence[Hashable]]:
    """The values as an input of `per_recording`, whose kernel sees (time, variable).

    It sees one trial at a time, or if `pooled` all of them, as (trial, time, variable).
    """
    dims = (*recordings.batch, *recordings.trials, recordings.dim, VARIABLE)
    values, whole = xr.DataArray(xr.Variable(dims, recordings.values())), dims[-2:]
    if pooled:
        trial = recordings.pool or "<trial>"
        values, whole = values if recordings.pool else values.expand_dims(trial), (trial, *whole)
    if recordings.is_lazy:
        needed = 16 * math.prod(values.sizes[dim] for dim in whole)
        require_memory(needed, "Gathering a recording", "Fit a shorter stretch, or fewer channels.")
        # Joining chunks along time must not gather all recordings in one task.
        values = values.chunk(dict.fromkeys(dims, "auto") | dict.fromkeys(whole, -1))
    return values, whole


def fields(result: xr.Dataset, *names: str) -> Inputs:
    """Variables of the result as inputs of `per_recording`. Times are laid out like starts."""
    return [_field(result[name], FIELDS.get(name, FIELDS["segment_start"])) for name in names]


def _field(array: xr.DataArray, field: Field) -> tuple[xr.DataArray, Sequence[Hashable]]:
    if not array.size:
        # A batch of skipped recordings has no segment at all, and dask cannot run on that.
        shape = [max(size, 1) for size in array.shape]
        array = xr.DataArray(np.full(shape, field.padding, field.dtype), dims=array.dims)
    return array, field.dims
