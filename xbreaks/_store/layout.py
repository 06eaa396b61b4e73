"""Making the empty store of `detect_to_store`, and recognising it again."""

from __future__ import annotations

import json
import re
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
import zarr
from zarr.errors import GroupNotFoundError

from xbreaks._core.outcomes import Status
from xbreaks._core.settings import Settings
from xbreaks._execution.call import Call
from xbreaks._execution.groups import group_shape
from xbreaks._execution.run import label
from xbreaks._inputs.labels import UNIT_CODES, counts_since_a_date, decodes_with_gaps, time_encoding
from xbreaks._inputs.options import to_json
from xbreaks._inputs.time import TimeLabels
from xbreaks._result import FIELDS, TIME_FIELDS, check_format
from xbreaks._store.digests import DIGESTS, study_digest
from xbreaks._store.guard import check_not_input
from xbreaks._store.lease import Lease
from xbreaks._warnings import warn

# Written first, so that a store whose making was interrupted is known for ours. The result's own
# attributes are written last, and mark the store as ready.
_STUDY = "xbreaks_study"
_EARLIER_RELEASES = ("0.1.0", "0.2.0")  # whose unfinished stores this one knows how to finish
_TAKEN_NAMES = (".", "..", "zarr.json", DIGESTS.partition("/")[0])
AFRESH = "Choose another store, or pass overwrite=True to delete this one and start afresh."


def open_or_create(store: Any, call: Call, overwrite: bool, lease: Lease) -> Any:
    """The zarr group for this call: the one that it began earlier, or a new one."""
    attrs = _attrs_in(store)
    is_ready = attrs is not None and "xbreaks_options" in attrs
    if attrs is not None and _STUDY not in attrs:
        check_not_input(store, call.recordings, "result" if is_ready else "other")
        if not overwrite:
            raise FileExistsError(f"{store} was not made by detect_to_store. {AFRESH}")
    elif attrs is not None and (overwrite or not is_ready):
        check_not_input(store, call.recordings, "result" if is_ready else "draft")
    study = study_digest(call)
    if overwrite or not is_ready:
        lease.write(partial(_create, store, _template(call), call, study, is_free=attrs is None))
        return zarr.open_group(store, mode="r")
    root = zarr.open_group(store, mode="r")
    _check_same_run(root, store, call, study)
    return root


def record_resumption(store: Any, root: Any, call: Call, lease: Lease) -> None:
    """Bring the attributes of a store that an earlier release began up to date."""
    # 0.1.0 wrote its attributes one by one, so the last may be missing.
    attrs = {"xbreaks_samples": call.attrs["xbreaks_samples"], **root.attrs}
    before, now = attrs["xbreaks_version"], call.attrs["xbreaks_version"]
    if before != now and _is_unfinished(root):
        warn(
            f"{store} was begun by xbreaks {before}, and {now} may find other breaks. The store "
            "keeps its variables and its finished recordings. To have all of them from one "
            "version, pass overwrite=True."
        )
        attrs["xbreaks_resumed_by"] = now
    if attrs != dict(root.attrs):
        lease.write(partial(zarr.open_group(store, mode="r+").update_attributes, attrs))


def opened(store: Any, call: Call) -> xr.Dataset:
    """The result in `store`, also where an earlier release left "months since" in its units."""
    return xr.open_zarr(store, decode_times=dict.fromkeys(_staying_numbers(call), False) or True)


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


def _attrs_in(store: Any) -> dict[str, Any] | None:
    """The attributes of the zarr group that is there, or None if the place is free."""
    if isinstance(store, Path) and store.is_file():
        raise FileExistsError(f"{store} is a file. Choose another store, or delete it yourself.")
    try:
        return dict(zarr.open_group(store, mode="r", use_consolidated=False).attrs)
    except (GroupNotFoundError, FileNotFoundError, zarr.errors.ContainsArrayError):
        return None


def _create(store: Any, template: xr.Dataset, call: Call, study: str, *, is_free: bool) -> None:
    template.attrs = {_STUDY: study}
    if is_free:
        _check_empty(store, template.attrs)
    else:
        # A half-deleted result must not pass for ready. A full disk must not stop the deleting.
        with suppress(OSError):
            former = zarr.open_group(store, mode="r+", use_consolidated=False)
            if _STUDY in former.attrs:
                former.attrs.put(template.attrs)
    zarr.create_group(store, overwrite=True, zarr_format=3, attributes=template.attrs)
    template.to_zarr(store, mode="a", compute=False, consolidated=False, zarr_format=3)
    with warnings.catch_warnings():
        # xarray looks for consolidated metadata, and zarr warns that it is not yet a standard.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        # In one write, where `attrs.update` would make one for each.
        zarr.consolidate_metadata(store).update_attributes(template.attrs | call.attrs)


def _check_empty(store: Any, attrs: dict[str, Any]) -> None:
    if isinstance(store, Path):
        # zarr writes through such a file, which a kill can leave behind.
        if all(path.suffix == ".partial" for path in store.glob("*")):
            return
    else:
        # zarr's public way to tell is to make a group only where there is nothing.
        with suppress(FileExistsError):
            zarr.open_group(store, mode="w-", zarr_format=3, attributes=attrs)
            return
    raise FileExistsError(
        f"{store} is not empty, and is no zarr store. Choose another, or delete it yourself."
    )


def _template(call: Call) -> xr.Dataset:
    """A result with the right shapes, chunks and fill values, which is never computed."""
    group, arrays = group_shape(call.recordings, call.padded_bytes), {}
    for name in call.job.fields:
        inner = tuple(call.sizes[dim] for dim in FIELDS[name].dims)
        shape = (*call.recordings.batch.values(), *inner)
        arrays[name] = dask.array.empty(shape, dtype=FIELDS[name].dtype, chunks=(*group, *inner))
    template = label(call, arrays, encoded(call.time.only(np.arange(1))))
    for coord in template.coords.variables.values():
        coord.load()
    for name in _staying_numbers(call) & template.variables.keys():
        attrs = template.variables[name].attrs
        attrs["units"], _, attrs["time_origin"] = attrs["units"].partition(" since ")
    return _with_storable_names(template)


def _staying_numbers(call: Call) -> set[Any]:
    """The variables in units such as "months since", which xarray would misread or refuse."""
    given = [*call.coords.items(), *((name, call.time.first) for name in TIME_FIELDS)]
    return {name for name, one in given if counts_since_a_date(one) and not decodes_with_gaps(one)}


def _with_storable_names(template: xr.Dataset) -> xr.Dataset:
    """Zarr takes a name for a path, and would put a coordinate with a slash in a subgroup."""
    for name in list(template.coords):
        plain = re.sub(r"[/\\]", "_", str(name))
        if plain == name and name not in _TAKEN_NAMES:
            continue
        while plain in (*template.variables, *template.dims, *_TAKEN_NAMES):
            plain += "_"
        warn(f"A store cannot hold the name {name!r}, so that coordinate is called {plain!r}.")
        coord = template[name].variable.to_base_variable()
        template = template.drop_vars([name]).assign_coords({plain: coord})
    return template


def _check_same_run(root: Any, store: Any, call: Call, study: str) -> None:
    attrs = dict(root.attrs)
    check_format(xr.Dataset(attrs=attrs))
    before, now = (_flat_options(one["xbreaks_options"]) for one in (attrs, call.attrs))
    # An option that is newer than the store was at its default.
    before = _flat_options(to_json("time", (), Settings(), None)) | before
    names = [name for name in now | before if name != "on_error"]
    changed = [name for name in names if before.get(name) != now.get(name)]
    if changed:
        differences = ", ".join(
            f"{name}={before.get(name)!r}, not {now.get(name)!r}" for name in changed
        )
        raise ValueError(f"{store} was begun with {differences}. {AFRESH}")
    if attrs[_STUDY] != study:
        raise ValueError(
            f"{store} was begun on a study of other shape, coordinates or values. {AFRESH}"
        )
    known = (*_EARLIER_RELEASES, call.attrs["xbreaks_version"])
    if attrs["xbreaks_version"] not in known and _is_unfinished(root):
        raise ValueError(
            f"{store} was begun by xbreaks {attrs['xbreaks_version']}, whose results may differ. "
            f"Finish it with that version. Otherwise: {AFRESH}"
        )


def _is_unfinished(root: Any) -> bool:
    return bool((np.asarray(root["status"][...]) == Status.PENDING).any())


def _flat_options(text: str) -> dict[str, Any]:
    options = json.loads(text)
    return {f"Tuning.{name}": value for name, value in options.pop("tuning").items()} | options
