"""The form that a result has in a store: its chunks, its times as numbers, and its names."""

from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xbreaks._environment import warn
from xbreaks._execution.call import Call
from xbreaks._execution.groups import group_shape
from xbreaks._execution.run import label
from xbreaks._inputs.dates import DECODE_AS, date_units, decoder, decodes_with_gaps, form_attrs
from xbreaks._inputs.labels import INPUT_NAME, UNIT_CODES, time_encoding, without_slashes
from xbreaks._inputs.time import TimeLabels
from xbreaks._result import FIELDS, TIME_FIELDS
from xbreaks._store.digests import INPUT
from xbreaks._store.keys import FORMAT_2_MARKERS, MARKER

_TAKEN_NAMES = (".", "..", MARKER, *FORMAT_2_MARKERS, INPUT)


def template_of(call: Call) -> xr.Dataset:
    """A result with the right shapes, chunks and fill values, which is never computed."""
    group = group_shape(call.recordings, call.padded_bytes)
    arrays = {}
    for name in call.job.fields:
        inner = tuple(call.sizes[dim] for dim in FIELDS[name].dims)
        shape = (*call.recordings.batch.values(), *inner)
        arrays[name] = dask.array.empty(shape, dtype=FIELDS[name].dtype, chunks=(*group, *inner))
    template = label(call, arrays, encoded(call.time.ends))
    for coord in template.coords.variables.values():
        coord.load()
    for name, labels in input_labels(call).items():
        if name in template.variables and _stays_numbers(labels):
            attrs = template.variables[name].attrs
            attrs["units"], _, attrs["time_origin"] = attrs["units"].partition(" since ")
    return _with_storable_names(template)


def opened(store: Any, call: Call) -> xr.Dataset:
    """The result in `store`, with dates in the form that the input has them in."""
    decoders: dict[Any, Any] = {}
    for name, labels in input_labels(call).items():
        form = form_attrs(labels).get(DECODE_AS) if labels.chunks is None else None
        if form:
            decoders[name] = decoder(form)
        elif _stays_numbers(labels):  # an earlier release left "months since" in the units
            decoders[name] = False
    return xr.open_zarr(store, decode_times=decoders or True)


def encoded(time: TimeLabels, units: str | None = None) -> TimeLabels:
    """A few labels as the numbers that a store holds, in its `units` if it exists already."""
    labels, kind = time.variable, time.first.dtype.kind
    if kind not in "mMO":
        return time
    values, encoding = np.append(labels.values, time.padding), labels.encoding
    if units is not None and kind != "O":
        values = values.astype(f"{kind}8[{UNIT_CODES[units.split()[0]]}]")
        encoding = time_encoding(values)
    coder = xr.coders.CFTimedeltaCoder() if kind == "m" else xr.coders.CFDatetimeCoder()
    numbers = coder.encode(xr.Variable(labels.dims, values, labels.attrs, encoding))
    return TimeLabels(numbers.values[:-1], numbers[:1], numbers.values[-1])


def input_labels(call: Call) -> dict[Any, xr.Variable]:
    """The input's labels that each coordinate and each variable of times is made from."""
    return dict.fromkeys(TIME_FIELDS, call.time.ends.variable) | call.coords


def _stays_numbers(labels: xr.Variable) -> bool:
    """Whether they are in units such as "months since", which xarray would misread or refuse."""
    is_decoded = " since " in str(labels.attrs.get("units"))
    return is_decoded and date_units(labels) is not None and not decodes_with_gaps(labels)


def _with_storable_names(template: xr.Dataset) -> xr.Dataset:
    """Zarr takes a name for a path, and would put a coordinate with a slash in a subgroup."""
    for name in list(template.coords):
        plain = without_slashes(name)
        if plain == name and name not in _TAKEN_NAMES:
            continue
        while plain in (*template.variables, *template.dims, *_TAKEN_NAMES):
            plain += "_"
        warn(f"A store cannot hold the name {name!r}, so that coordinate is called {plain!r}.")
        coord = template[name].variable.to_base_variable()
        coord.attrs[INPUT_NAME] = str(name)
        template = template.drop_vars([name]).assign_coords({plain: coord})
    return template
