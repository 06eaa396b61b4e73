"""Open the store of `detect_to_store`: resume the run that began it, or lay out a new one.

A run is the same if its options, its study and the units of its labels are.
"""

import json
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.errors import GroupNotFoundError

from xbreaks._core.outcomes import Status
from xbreaks._core.settings import Settings
from xbreaks._environment import warn
from xbreaks._execution.call import Call
from xbreaks._inputs.dates import REAL_CALENDARS, calendar_of, full_units
from xbreaks._inputs.labels import INPUT_NAME, without_slashes
from xbreaks._inputs.options import to_json
from xbreaks._result import FIELDS, NEWER_THAN_0_3_0, TIME_FIELDS, check_format
from xbreaks._store.digests import DIGESTS, INPUT, study_digest
from xbreaks._store.keys import FORMAT_2_MARKERS, Keys
from xbreaks._store.safety import Lease, check_not_input
from xbreaks._store.template import input_labels, template_of

# Written first, so that a store whose making was interrupted is known for ours. The result's own
# attributes are written last, and mark the store as ready.
_STUDY = "xbreaks_study"
AFRESH = "Choose another store, or pass overwrite=True to delete this one and start afresh."
# The releases whose unfinished stores this one knows how to finish.
_EARLIER_RELEASES = ("0.1.0", "0.2.0", "0.3.0")
# What a store that does not list its arrays can have from xbreaks. Any later name is the user's.
UNLISTED_ARRAYS = {*FIELDS, *TIME_FIELDS} - NEWER_THAN_0_3_0


def open_or_create(store: Any, call: Call, overwrite: bool, lease: Lease) -> Any:
    """The zarr group for this call: the one that it began earlier, or a new one."""
    attrs = _attrs_in(store)
    keys = Keys(store)
    is_ours = attrs is not None and _STUDY in attrs
    is_ready = attrs is not None and "xbreaks_options" in attrs
    study = study_digest(call)
    if is_ours and is_ready and not overwrite:
        root = zarr.open_group(store, mode="r")
        _check_same_run(root, store, call, study)
        return root
    if attrs is None and keys.names():
        raise FileExistsError(
            f"{store} is not empty, and is no zarr store. Choose another, or delete it yourself."
        )
    template = template_of(call)
    if attrs is not None:
        is_draft = is_ours and not is_ready
        others = [] if is_draft else _other_arrays(store, keys, is_result=is_ready)
        check_not_input(store, call.recordings, others)
        if not is_ours and not overwrite:
            raise FileExistsError(f"{store} was not made by detect_to_store. {AFRESH}")
        _check_nothing_else_is_lost(store, keys, template, others if is_ours else [])
    lease.write(partial(_create, store, template, call, study, is_ours=is_ours))
    return zarr.open_group(store, mode="r")


def record_resumption(store: Any, root: Any, call: Call, lease: Lease) -> None:
    """Bring the attributes of a store that an earlier release began up to date."""
    # 0.1.0 wrote its attributes one by one, so the last may be missing.
    attrs = {"xbreaks_samples": call.attrs["xbreaks_samples"], **root.attrs}
    before, now = attrs["xbreaks_version"], call.attrs["xbreaks_version"]
    if before != now and Status.PENDING in stored_statuses(root):
        warn(
            f"{store} was begun by xbreaks {before}, and {now} may find other breaks. The store "
            "keeps its variables and its finished recordings. To have all of them from one "
            "version, pass overwrite=True."
        )
        attrs["xbreaks_resumed_by"] = now
    if attrs != dict(root.attrs):
        lease.write(partial(zarr.open_group(store, mode="r+").update_attributes, attrs))


def written_arrays(store: Any) -> list[str] | None:
    """The arrays that `detect_to_store` made, of which it writes every chunk.

    None for a store of 0.3.0 or before, which left out the chunks that hold only padding.
    """
    with suppress(GroupNotFoundError, FileNotFoundError):
        group: Any = zarr.open_group(store, path=INPUT, mode="r", use_consolidated=False)
        return group.attrs.get("arrays")
    return None


def stored_statuses(root: Any) -> np.ndarray:
    """The status of each recording (*batch)."""
    return np.asarray(root["status"][...])


def _attrs_in(store: Any) -> dict[str, Any] | None:
    """The attributes of the zarr group that is there, or None if the place is free."""
    if isinstance(store, Path) and store.is_file():
        raise FileExistsError(f"{store} is a file. Choose another store, or delete it yourself.")
    try:
        with _quiet_zarr():
            return dict(zarr.open_group(store, mode="r", use_consolidated=False).attrs)
    except GroupNotFoundError, FileNotFoundError, zarr.errors.ContainsArrayError:
        return None


def _other_arrays(store: Any, keys: Keys, *, is_result: bool) -> list[str]:
    """The arrays in `store` that are no part of a result."""
    own: Collection[Any] | None = written_arrays(store) if is_result else ()
    if own is None:
        with _quiet_zarr():
            result = xr.open_zarr(store, consolidated=False, chunks=None, decode_times=False)
        own = {*UNLISTED_ARRAYS, *result.coords}
    return [name for name in keys.arrays() if name not in own]


def _check_nothing_else_is_lost(
    store: Any, keys: Keys, template: xr.Dataset, added: list[str]
) -> None:
    """Refuse to delete arrays that were `added` to a result, or to write over a file or group."""
    needed = [name for name in keys.names() if name in template.variables]
    taken = [name for name in needed if keys.is_file(name) or keys.node_type(name) == "group"]
    if added or taken:
        raise FileExistsError(
            f"{store} cannot be replaced, since it holds {(added or taken)[0]!r}, which xbreaks "
            "did not write. Move that away, or choose another store."
        )


def _create(store: Any, template: xr.Dataset, call: Call, study: str, *, is_ours: bool) -> None:
    """Delete the store that is there, if any, and lay out an empty result."""
    template.attrs = {_STUDY: study}
    keys = Keys(store)
    names = list(map(str, template.variables))
    with _quiet_zarr():
        # A half-deleted result must not pass for ready. A full disk must not stop the deleting.
        if is_ours:
            with suppress(OSError):
                keys.mark_group(template.attrs)
        # By name too, since a chunk may have outlived the metadata of its array.
        former = {*keys.arrays(), *set(names).intersection(keys.names()), DIGESTS}
        for name in sorted(former, key=lambda name: (name != "status", name)):
            keys.delete(keys.of_array(name))
        # The marker is replaced and never absent, so that the place stays known for a store.
        keys.mark_group(template.attrs)
        keys.delete([name for name in keys.names() if name in FORMAT_2_MARKERS])

        template.to_zarr(
            store,
            mode="a",
            compute=False,
            consolidated=False,
            zarr_format=3,
            write_empty_chunks=True,
        )
    keys.mark_group({"arrays": names}, INPUT)
    keys.mark_group(template.attrs | call.attrs, arrays=names)


@contextmanager
def _quiet_zarr() -> Iterator[None]:
    """Without zarr's remarks on its own standard, and on the files that a user keeps nearby."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at|Both zarr.json")
        yield


def _check_same_run(root: Any, store: Any, call: Call, study: str) -> None:
    """Raise unless the store was begun with these options, on the `study` with this digest."""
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
    _check_same_units(root, store, call)
    known = (*_EARLIER_RELEASES, call.attrs["xbreaks_version"])
    if attrs["xbreaks_version"] not in known and Status.PENDING in stored_statuses(root):
        raise ValueError(
            f"{store} was begun by xbreaks {attrs['xbreaks_version']}, whose results may differ. "
            f"Finish it with that version. Otherwise: {AFRESH}"
        )


def _check_same_units(root: Any, store: Any, call: Call) -> None:
    """The study's digest has the labels' values, and this checks what they mean."""
    stored = dict(root.arrays())
    for name, labels in input_labels(call).items():
        array = stored.get(without_slashes(name))
        if array is None or array.attrs.get(INPUT_NAME, name) != name:
            continue
        before, now = dict(array.attrs), dict(labels.attrs)
        calendar = calendar_of(labels.values) if labels.dtype == object else None
        if calendar or labels.dtype.kind in "mM":  # in any unit, they are the same times
            before["units"] = "dates" if " since " in before.get("units", "") else "durations"
            now["units"] = "durations" if labels.dtype.kind == "m" else "dates"
            now["calendar"] = calendar or "standard"
        if _meaning(before) != _meaning(now):
            which = call.recordings.dim if name in TIME_FIELDS else name
            difference = f"{which!r} in {_meaning(before)}, not {_meaning(now)}"
            raise ValueError(f"{store} was begun with {difference}. {AFRESH}")


def _meaning(attrs: Mapping[Any, Any]) -> str:
    """The units, the calendar and the time zone, in words."""
    words = [full_units(attrs) or "no units"]
    if attrs.get("calendar", "standard") not in REAL_CALENDARS:
        words.append(f"calendar {attrs['calendar']}")
    if "time_zone" in attrs:
        words.append(f"time zone {attrs['time_zone']}")
    return ", ".join(words)


def _flat_options(text: str) -> dict[str, Any]:
    options = json.loads(text)
    return {f"Tuning.{name}": value for name, value in options.pop("tuning").items()} | options
