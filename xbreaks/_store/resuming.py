"""Recognising the run that began a store, so that only that run goes on with it."""

import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
import zarr

from xbreaks._core.outcomes import Status
from xbreaks._core.settings import Settings
from xbreaks._execution.call import Call
from xbreaks._inputs.dates import (
    REAL_CALENDARS,
    calendar_of,
    full_units,
)
from xbreaks._inputs.labels import INPUT_NAME, without_slashes
from xbreaks._inputs.options import to_json
from xbreaks._result import TIME_FIELDS, check_format
from xbreaks._store.lease import Lease
from xbreaks._store.template import input_labels
from xbreaks._warnings import warn

# Written first, so that a store whose making was interrupted is known for ours. The result's own
# attributes are written last, and mark the store as ready.
STUDY = "xbreaks_study"
AFRESH = "Choose another store, or pass overwrite=True to delete this one and start afresh."
_EARLIER_RELEASES = ("0.1.0", "0.2.0")  # whose unfinished stores this one knows how to finish


def check_same_run(root: Any, store: Any, call: Call, study: str) -> None:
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
    if attrs[STUDY] != study:
        raise ValueError(
            f"{store} was begun on a study of other shape, coordinates or values. {AFRESH}"
        )
    _check_same_units(root, store, call)
    known = (*_EARLIER_RELEASES, call.attrs["xbreaks_version"])
    if attrs["xbreaks_version"] not in known and _is_unfinished(root):
        raise ValueError(
            f"{store} was begun by xbreaks {attrs['xbreaks_version']}, whose results may differ. "
            f"Finish it with that version. Otherwise: {AFRESH}"
        )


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


def _is_unfinished(root: Any) -> bool:
    return bool((np.asarray(root["status"][...]) == Status.PENDING).any())


def _flat_options(text: str) -> dict[str, Any]:
    options = json.loads(text)
    return {f"Tuning.{name}": value for name, value in options.pop("tuning").items()} | options
