"""What `screen` and `fit` are handed: an earlier stage's Dataset, positions, or labels."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._core.outcomes import RecordingError, Status
from xbreaks._core.settings import Regression
from xbreaks._inputs.dates import comparable
from xbreaks._inputs.matching import check_same_recording, checked_times, paired, time_span
from xbreaks._inputs.options import option
from xbreaks._inputs.recordings import Recordings
from xbreaks._inputs.regression import recorded_model
from xbreaks._inputs.stored import as_made, batch_dims, with_own_dates
from xbreaks._inputs.time import TimeAxis, TimeLabels
from xbreaks._result import FIELDS, OF_SHARED_BREAKS, TIME_FIELDS, Record

Fields = dict[str, xr.Variable]

# The field that each stage starts from, and those that it hands on unchanged.
_POSITIONS = {"screen": "candidate_index", "fit": "break_index"}
_FROM_STAGE_ONE = ("status", "n_breaks", "lags", "lambda1", "lambda2", "cv_lambda1", "cv_error")
_FROM_STAGE_TWO = ("eta", "omega", "break_score", "break_contribution", "ic_n_breaks", "ic")
_CARRIED = {
    "screen": _FROM_STAGE_ONE,
    "fit": (*_FROM_STAGE_ONE, *_FROM_STAGE_TWO, "candidate_index"),
}
_EDGES = ("segment_start", "segment_stop")
_READ = (*_CARRIED["fit"], "break_index", *OF_SHARED_BREAKS, *_EDGES, *TIME_FIELDS)
_BY_TIME = (
    "Use fit(at=result['break_time']) to go by time, or pass the variable of positions itself."
)


def from_result(
    result: xr.Dataset, stage: str, recordings: Recordings, asked: Record, model: Regression | None
) -> Fields:
    """The fields (*batch, ...) that `stage` takes from an earlier result.

    `asked` has the options that the model may leave to the data. What the earlier stage chose for
    one of them holds only if it was asked for the same. Another `model` takes only the positions.
    """
    result = _matched(as_made(result, _READ), recordings)
    wanted = _POSITIONS[stage]
    # The breaks of a screening or a detection can be screened again.
    source = wanted if wanted in result else "break_index"
    if source not in result:
        raise ValueError(
            "This Dataset has no 'break_index'. Screen its candidates first, or fit them all by "
            "passing its variable 'candidate_index'."
        )
    checked = checked_times(
        result[source].variable, result, recordings.data, recordings.dim, _BY_TIME
    )
    fields = {wanted: _per_break(checked, wanted, recordings)}
    names = {name for name in _CARRIED[stage] if name in result}
    is_same_study = recordings.share is not None and recordings.share == option(result, "share")
    if stage == "fit" and is_same_study:
        names |= {name for name in OF_SHARED_BREAKS if name in result}
    names -= {name for name, value in asked.items() if option(result, name) != value}
    if model != recorded_model(result):
        names &= {"status", "n_breaks"}
    if not _has_channels_of(result, recordings):
        names.discard("break_contribution")
    for name in sorted(names):
        # A selection such as .isel(breakpoint=0) leaves a variable without its dimension.
        dims = (*result[name].dims, *(d for d in FIELDS[name].dims if d not in result[name].dims))
        fields[name] = _broadcast(result[name].variable.set_dims(dims), name, recordings)
    return fields


def from_positions(positions: Any, stage: str, recordings: Recordings) -> Fields:
    """The field (*batch, break) that holds plain positions. Only a DataArray may be padded."""
    name = _POSITIONS[stage]
    is_padded = isinstance(positions, xr.DataArray)
    array = _as_array(positions, "positions", recordings)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(
            f"Breaks are given as integer positions, not as {array.dtype}. "
            f"{stage}(at=...) takes time labels."
        )
    if array.chunks is None:
        values = array.values
        _check_inside(values[values != -1] if is_padded else values, recordings.n_samples)
    return {name: _per_break(array.variable.astype(np.int64), name, recordings)}


def from_labels(labels: Any, recordings: Recordings, time: TimeAxis) -> Fields:
    """The field (*batch, break) that holds the positions of time labels."""
    is_padded = isinstance(labels, xr.DataArray)
    array = _as_array(labels, "labels", recordings)
    given = with_own_dates(array.variable).compute()
    values = given.values
    real = np.ones(values.shape, bool)
    if is_padded:
        real = ~np.asarray(pd.isna(values) | _is_padding(given, time.labels()))
    elif pd.isna(values).any():
        raise ValueError("at= holds a missing label. Leave it out.")
    positions = np.full(values.shape, -1)
    if real.any():
        positions[real] = time.positions(values[real], array.attrs)
    return from_positions(array.copy(data=positions), "fit", recordings)


def from_either(breaks: Any, recordings: Recordings, time: TimeAxis) -> Fields:
    """The field (*batch, break) of breaks that may be positions or time labels.

    Integers are positions, unless they are plainly the labels of an axis such as years.
    """
    values = np.asarray(sorted(breaks) if isinstance(breaks, set | frozenset) else breaks)
    if values.size and values.dtype.kind not in "iu":
        return from_labels(breaks, recordings, time)
    is_called_time = getattr(breaks, "name", None) in (recordings.dim, "break_time")
    is_past_the_end = values.size > 0 and values.max() >= recordings.n_samples
    if is_called_time or (is_past_the_end and np.isin(values, time.index).all()):
        return from_labels(breaks, recordings, time)
    return from_positions(breaks, "fit", recordings)


def unpadded(earlier: Record, stage: str, n_samples: int) -> Record:
    """One recording's padded fields as a record, with the breaks checked and in order."""
    record = dict(earlier)
    if record.pop("n_breaks", 0) < 0:
        raise RecordingError(
            "The earlier result is padding here, as at a step past the end of this recording's "
            "path. Choose a step whose n_breaks is not -1.",
            Status.BREAKS_DO_NOT_FIT,
        )
    for names in (("candidate_index",), ("ic_n_breaks", "ic")):
        if names[0] in record:
            real = record[names[0]] != -1
            record |= {name: record[name][real] for name in names if name in record}
    if "cv_lambda1" in record:
        real = ~np.isnan(record["cv_lambda1"])
        record |= {
            name: record[name][real] for name in ("cv_lambda1", "cv_error") if name in record
        }
    if stage == "screen":
        record["candidate_index"] = np.unique(record["candidate_index"])
    else:
        record |= _sorted_breaks(record)
    _check_inside(record[_POSITIONS[stage]], n_samples)
    return record


def _sorted_breaks(record: Record) -> Record:
    positions = record["break_index"]
    order = np.argsort(positions)
    order = order[positions[order] != -1]
    repeated = positions[order][1:][np.diff(positions[order]) == 0]
    if repeated.size:
        raise ValueError(f"Two breaks fall on the sample at position {repeated[0]}. Drop one.")
    names = ("break_index", "break_score", "break_contribution", *OF_SHARED_BREAKS)
    return {name: record[name][order] for name in names if name in record}


def _as_array(values: Any, what: str, recordings: Recordings) -> xr.DataArray:
    """Positions or labels: a DataArray paired with the input's recordings, or else a flat list."""
    if isinstance(values, xr.DataArray):
        selected = [name for name, coord in recordings.data.coords.items() if not coord.ndim]
        dims = [dim for dim in values.dims if dim in (*recordings.batch, *selected)]
        return paired(values, recordings.data, dims)
    if isinstance(values, set | frozenset):
        values = sorted(values)
    if isinstance(values, pd.Index | pd.Series) and values.dtype.kind == "M":
        values = values.astype(object)  # as Timestamps, which are on the local clock
    flat = np.atleast_1d(np.asarray(values))
    if flat.ndim > 1:
        raise ValueError(
            f"Expected a flat list of {what}, not shape {flat.shape}. To give each recording its "
            "own, pass a DataArray with the batch dimensions."
        )
    # The fast path keeps xarray from turning dates on the local clock into numpy's UTC ones.
    return xr.DataArray(xr.Variable(("breakpoint",), flat, fastpath=True))


def _is_padding(labels: xr.Variable, time: TimeLabels) -> np.ndarray:
    """Where `labels` hold what a result of this axis is padded with."""
    if time.first.dtype.kind in "MO" and not pd.isna(time.padding):  # then it is the first date
        values, (padding,) = comparable(labels, time.first)
    else:
        values, padding = labels.values, time.padding
    is_same_kind = values.dtype.kind == np.asarray(padding).dtype.kind
    return values == padding if is_same_kind else np.zeros(values.shape, bool)


def _check_inside(positions: np.ndarray, n_samples: int) -> None:
    outside = positions[(positions < 1) | (positions >= n_samples)]
    if outside.size:
        raise ValueError(
            f"A break is the position of the first sample of a new segment, from 1 to "
            f"{n_samples - 1}, so it cannot be {outside[0]}. Leave out the recording's two ends."
        )


def _matched(result: xr.Dataset, recordings: Recordings) -> xr.Dataset:
    """The result for the input's recordings. One without a batch dimension serves for them all."""
    data = recordings.data
    result = paired(result, data, batch_dims(result))
    extra = [dim for dim in batch_dims(result) if dim not in recordings.batch]
    if extra:
        raise ValueError(
            f"That result is of a batch along {extra}, and the input is not. Select the same "
            "recordings in both."
        )
    check_same_recording(result, data, {recordings.dim, "channel", *recordings.channel_dims})
    before = int(result.attrs.get("xbreaks_samples", recordings.n_samples))
    if before != recordings.n_samples:
        raise ValueError(
            f"That result is of {before} samples and this input has {recordings.n_samples}, so "
            f"their positions may differ. {_BY_TIME}"
        )
    spans = result.attrs.get("xbreaks_times"), time_span(data, recordings.dim)
    if None not in spans and spans[0] != spans[1]:
        raise ValueError(
            f"The times run from {spans[1]} in data, but from {spans[0]} in the result, so their "
            f"positions differ. {_BY_TIME}"
        )
    return result


def _has_channels_of(result: xr.Dataset, recordings: Recordings) -> bool:
    labels = recordings.channel_labels().values
    return "target" in result.dims and result["target"].values.tolist() == labels.tolist()


def _per_break(array: xr.Variable, name: str, recordings: Recordings) -> xr.Variable:
    """Positions with dimensions (*batch, break), whatever the last one was called."""
    others = [dim for dim in array.dims if dim not in recordings.batch]
    if len(others) > 1:
        raise ValueError(
            f"The breaks have the dimensions {others}, but only one may be outside the input's "
            f"batch dimensions {list(recordings.batch)}. Select the same recordings in both."
        )
    dims = [dim if dim in recordings.batch else FIELDS[name].dims[0] for dim in array.dims]
    return _broadcast(xr.Variable(dims, array.data), name, recordings)


def _broadcast(variable: xr.Variable, name: str, recordings: Recordings) -> xr.Variable:
    inner = {dim: variable.sizes.get(dim, 1) for dim in FIELDS[name].dims}
    plain = xr.Variable(variable.dims, variable.data).astype(FIELDS[name].dtype)
    return plain.set_dims({**recordings.batch, **inner})
