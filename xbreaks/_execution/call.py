"""One call of a stage, checked and planned before any value is read."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._core.model import model_of
from xbreaks._core.settings import IC_STEPS, Settings
from xbreaks._environment import require_memory
from xbreaks._execution.job import Job
from xbreaks._execution.progress import Progress
from xbreaks._inputs.drivers import with_drivers
from xbreaks._inputs.earlier import Fields, from_labels, from_positions, from_result
from xbreaks._inputs.labels import renamed, storable
from xbreaks._inputs.matching import time_span
from xbreaks._inputs.options import (
    DEFAULTS,
    check_open_count,
    checked_settings,
    choice,
    flag,
    memory_limit,
    recorded_options,
    to_json,
    with_defaults,
)
from xbreaks._inputs.recordings import Data, Recordings
from xbreaks._inputs.time import TimeAxis, TimeLabels
from xbreaks._result import (
    FIELDS,
    OF_SHARED_BREAKS,
    TIME,
    field_names,
    format_of,
    reserved_names,
    result_bytes,
)
from xbreaks._version import version

LAZY_MAX_BREAKS = 32


@dataclass(frozen=True, kw_only=True)
class Call:
    """Everything that running a stage and labelling its result takes."""

    recordings: Recordings
    job: Job
    earlier: Fields
    is_lazy: bool
    sizes: dict[str, int]  # the most that each dimension of the result can need
    axis: TimeAxis
    time: TimeLabels
    coords: dict[Hashable, xr.Variable]
    attrs: dict[str, Any]
    progress: Progress

    @property
    def padded_bytes(self) -> int:
        """The size of one recording's result, if it is lazy."""
        return result_bytes(self.job.fields, self.sizes) if self.is_lazy else 0

    @property
    def names(self) -> dict[Hashable, np.ndarray]:
        """What an error calls the recordings along each batch dimension."""
        data = self.recordings.data
        return {dim: data.get_index(dim).to_numpy() for dim in self.recordings.batch}


def prepare(
    stage: str,
    data: Data,
    given: Mapping[str, Any],
    *,
    breaks: Any = None,
    at: Any = None,
    return_path: bool = False,
    lazy: bool | None = None,
) -> Call:
    """Check the input and the options `given`. `breaks` or `at` is what a later stage starts on."""
    options = with_defaults(given, recorded_options(breaks, data))
    recordings = Recordings.of(
        data, options["dim"], options["channel_dim"], options["pool"], options["share"]
    )
    _check_not_empty(recordings)
    time = TimeAxis.of(data, recordings.dim, even=options["model"] is None)
    if options["exog"] is not None:
        recordings = with_drivers(recordings, options["exog"])
    is_lazy = recordings.is_lazy if lazy is None else lazy
    job = _job(stage, options, time, recordings, is_lazy, flag("return_path", return_path))
    earlier = _handed_in(job, breaks, at, recordings, time)
    sizes = _largest_sizes(job, recordings, earlier)
    padded_bytes = result_bytes(job.fields, sizes) if is_lazy else 0
    _check_memory(job, recordings, padded_bytes, memory_limit(options["max_memory"]))
    labels = time.labels()
    wanted = options["progress"]
    return Call(
        recordings=recordings,
        job=job,
        earlier=earlier,
        is_lazy=is_lazy,
        sizes=sizes,
        axis=time,
        time=labels,
        coords=_coords(job, recordings, labels),
        attrs=_attrs(job, recordings, options["on_error"]),
        progress=Progress(None if wanted is None else flag("progress", wanted)),
    )


def _check_not_empty(recordings: Recordings) -> None:
    for dim in (recordings.dim, *recordings.channel_dims, *recordings.trials, *recordings.batch):
        if recordings.data.sizes[dim] == 0:
            raise ValueError(f"The input is empty along {dim!r}. Check the selection that made it.")


def _job(
    stage: str,
    options: Mapping[str, Any],
    time: TimeAxis,
    recordings: Recordings,
    is_lazy: bool,
    return_path: bool,
) -> Job:
    """Check the options, and settle the fields, the cap on breaks and what a fault does."""
    settings = checked_settings(options, time, recordings.regressors)
    if stage == "penalty_path":
        check_open_count(settings)
    is_unbounded = settings.n_breaks is None and settings.max_breaks is None
    is_cap_ours = is_lazy and is_unbounded and stage not in ("candidates", "fit", "stability")
    if is_cap_ours:
        settings = replace(settings, max_breaks=LAZY_MAX_BREAKS)
    on_error = choice("on_error", options["on_error"], ("raise", "flag", None))
    is_shared = recordings.share is not None
    if is_shared and return_path:
        raise ValueError(
            "A study's candidates come from moving windows and not from the fused lasso, so there "
            "is no path to return. Leave out share or return_path."
        )
    further = model_of(settings).fields(stage)
    if return_path:
        further.add("path")
    if is_shared and stage not in ("candidates", "penalty_path"):
        further.update(OF_SHARED_BREAKS)
    return Job(
        stage=stage,
        settings=settings,
        fields=field_names(stage, diagnostics=settings.diagnostics, further=further),
        is_shared=is_shared,
        is_cap_ours=is_cap_ours,
        flag_errors=bool(recordings.batch) if on_error is None else on_error == "flag",
    )


def _handed_in(job: Job, breaks: Any, at: Any, recordings: Recordings, time: TimeAxis) -> Fields:
    if job.stage not in ("screen", "fit"):
        return {}
    if at is not None:
        (positions,) = from_labels(at, recordings, time).values()
        return from_positions(xr.DataArray(positions), job.stage, recordings)
    if isinstance(breaks, xr.Dataset):
        return from_result(breaks, job.stage, recordings, job.model.choices([]), job.settings.model)
    return from_positions(breaks, job.stage, recordings)


def _largest_sizes(job: Job, recordings: Recordings, earlier: Fields) -> dict[str, int]:
    """The most that each dimension of the result can need."""
    n_samples, n_channels = recordings.n_samples, recordings.n_channels
    handed_in = {str(dim): size for one in earlier.values() for dim, size in one.sizes.items()}
    n_breaks = handed_in.get("breakpoint", _most_breaks(job.settings, n_samples))
    return {
        TIME: n_samples,
        "target": n_channels,
        "source": n_channels,
        "regressor": len(recordings.regressors),
        "breakpoint": n_breaks,
        "segment": n_breaks + 1,
        "step": n_breaks + 1,
        "candidate": handed_in.get("candidate", 0 if earlier else n_samples - 1),
        "ic_step": IC_STEPS,
        **job.model.max_sizes(n_samples, n_channels),
    }


def _most_breaks(settings: Settings, n_samples: int) -> int:
    if settings.n_breaks is not None:
        return settings.n_breaks
    return n_samples - 1 if settings.max_breaks is None else settings.max_breaks


def _check_memory(job: Job, recordings: Recordings, padded_bytes: int, limit: float) -> None:
    """Refuse a recording that needs more than `limit` bytes, and name the likeliest cure first."""
    n_samples, n_channels, path = recordings.n_samples, recordings.n_channels, "path" in job.fields
    shape = recordings.n_trials, n_samples, recordings.shape[-1]
    working = job.model.memory(shape, return_path=path)
    cures = [
        f"use fewer channels or {'terms' if job.settings.model else 'lags'}",
        "raise max_memory",
    ]
    if path:
        cures.insert(0, "leave out return_path")
    elif padded_bytes > working:
        cures.insert(0, "lower max_breaks, to which a lazy result is padded")
    elif recordings.pool is not None:
        cures.insert(0, "pool fewer trials")
    cure = f"To go on, {', or '.join(cures)}."
    if n_channels > n_samples:
        cure = f"If the array is transposed, name the dimension of time with dim=. {cure}"
    what = f"A recording of {n_samples:,} samples and {n_channels:,} channels"
    if recordings.pool is not None:
        what += f" in {recordings.n_trials:,} trials"
    # Who raises the limit, or leaves the work to dask's workers, knows their memory best.
    is_here = not recordings.is_lazy and limit <= memory_limit(DEFAULTS["max_memory"])
    if is_here or working + padded_bytes > limit:
        require_memory(working + padded_bytes, what, cure, limit)


def _coords(job: Job, recordings: Recordings, time: TimeLabels) -> dict[Hashable, xr.Variable]:
    """The coordinates that are known beforehand, if none of them takes a name of the result's."""
    dims = {dim for name in job.fields for dim in FIELDS[name].dims}
    channels = recordings.channel_coords("target")
    if "source" in dims:
        channels |= {
            f"source{str(name).removeprefix('target')}": renamed(coord, "source")
            for name, coord in channels.items()
        }
    kept = recordings.batch_coords() | ({recordings.dim: time.variable} if TIME in dims else {})
    reserved = reserved_names(job.fields)
    for name in (*recordings.batch, *kept):
        if name in reserved or name in channels:
            raise ValueError(
                f"The input has a dimension or coordinate {name!r}, and the result needs that name "
                f"for itself. Rename it first: data.rename({name}='{name}_')."
            )
    if "regressor" in dims:
        kept["regressor"] = storable(xr.Variable("regressor", list(recordings.regressors)))
    if "term" in dims and job.settings.terms:
        kept["term"] = storable(xr.Variable("term", job.settings.terms.names))
    return kept | channels


def _attrs(job: Job, recordings: Recordings, on_error: str | None) -> dict[str, Any]:
    """The result's attributes: its format, the options, and what its input is recognised by."""
    options = to_json(
        recordings.dim,
        recordings.channel_dims,
        job.settings,
        on_error,
        recordings.pool,
        recordings.regressors,
        recordings.share,
    )
    attrs = {
        "xbreaks_format": format_of(job.settings),
        "xbreaks_version": version(),
        "xbreaks_options": options,
        "xbreaks_samples": recordings.n_samples,
        "xbreaks_channels": recordings.n_channels,
    }
    # The other stages have the times of their segments to be recognised by.
    span = None if "segment_start" in job.fields else time_span(recordings.data, recordings.dim)
    if span:
        attrs["xbreaks_times"] = span
    return attrs
