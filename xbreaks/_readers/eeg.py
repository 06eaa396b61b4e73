"""MNE's objects, and the files that MNE reads."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._extras import require
from xbreaks._readers.assemble import assemble, in_seconds
from xbreaks._readers.chunks import read_in_chunks
from xbreaks._readers.damage import reading
from xbreaks._readers.notes import note, noting_warnings
from xbreaks._readers.request import Request, listing

_IF_EPOCHS = " If it holds epochs or averages, open it with MNE and use xbreaks.as_recording."
_HARMLESS = ".*naming conventions|Data will be preloaded"  # among the warnings of MNE
_JOIN = re.compile(r"(edge )?boundary|new segment.*", re.IGNORECASE)  # MNE, EEGLAB, BrainVision


def read_with_mne(file: Path, request: Request) -> xr.DataArray:
    """A continuous recording from FIF, BrainVision or EEGLAB."""
    mne = require("mne", "mne")
    with reading(file, "a continuous recording", _IF_EPOCHS), noting_warnings(ignore=_HARMLESS):
        raw = mne.io.read_raw(file, verbose="warning")
    picks = request.select(raw.ch_names)
    if request.channels is None:
        good = _good_data(raw, picks)
        others = [raw.ch_names[i] for i in picks if i not in good]
        if others:
            note(
                f"Left out {listing(others)}: marked as bad, or no data channels",
                "Choose the channels with channels= or exclude=.",
            )
        picks = good
    return _from_raw(raw, picks, request.chunks)


def from_mne(source: Any) -> xr.DataArray:
    """The good data channels of a Raw, an Epochs or an Evoked."""
    mne = require("mne", "mne")
    picks = _good_data(source, range(len(source.ch_names)))
    if isinstance(source, mne.io.BaseRaw):
        return _from_raw(source, picks, None)
    if isinstance(source, mne.Evoked):
        return in_seconds(_labelled(source.get_data(picks).T, source.info, picks), source.times)
    with mne.use_log_level("warning"):
        epochs = source.copy().load_data()  # loading drops bad epochs, which would alter `source`
    conditions = {code: name for name, code in epochs.event_id.items()}
    recording = _labelled(epochs.get_data(picks).transpose(0, 2, 1), epochs.info, picks)
    return in_seconds(recording, epochs.times).assign_coords(
        epoch=epochs.selection,
        condition=("epoch", np.array([conditions[code] for code in epochs.events[:, 2]], object)),
    )


def _good_data(source: Any, among: Sequence[int]) -> list[int]:
    by_type = require("mne", "mne").channel_indices_by_type(source.info)
    try:
        kinds = set(source.get_channel_types(only_data_chs=True)) - {"ref_meg"}
    except ValueError:
        kinds = set()
    data = {int(i) for kind in kinds for i in by_type[kind]}
    picks = [i for i in among if i in data and source.ch_names[i] not in source.info["bads"]]
    if not picks:
        raise ValueError(
            "There is no good data channel, such as EEG or MEG. Give the channels their types "
            "with set_channel_types(), or name those of a file with channels=."
        )
    return picks


def _from_raw(raw: Any, picks: list[int], chunks: int | str | None) -> xr.DataArray:
    marks = zip(raw.annotations.onset - raw.first_time, raw.annotations.description, strict=True)
    joins = [f"{at:g} s" for at, name in marks if at > 0 and _JOIN.fullmatch(name)]
    if joins:
        note(
            f"The recording was joined from parts at {listing(joins)}",
            "A break there may be no more than the join: detect in each part alone.",
        )
    read = partial(_samples, raw, picks, _bad_spans(raw))
    values = read_in_chunks(read, (int(raw.n_times), len(picks)), chunks)
    recording = in_seconds(_labelled(values, raw.info, picks), raw.times)
    # A result keeps this, which lets `to_annotations` place its breaks in any crop of `raw`.
    return recording.assign_coords(first_time=((), float(raw.first_time), {"units": "s"}))


def _bad_spans(raw: Any) -> tuple[np.ndarray, np.ndarray]:
    """The (annotation, 2) samples where each "bad" one starts and stops, and its channels."""
    marks = raw.annotations
    is_bad = np.array([name.lower().startswith("bad") for name in marks.description], dtype=bool)
    onsets = marks.onset - raw.first_time
    seconds = np.column_stack([onsets, onsets + marks.duration])[is_bad]
    # `raw.time_as_index` would build the whole time axis.
    return np.round(seconds * raw.info["sfreq"]).astype(int), marks.ch_names[is_bad]


def _samples(
    raw: Any, picks: list[int], bad: tuple[np.ndarray, np.ndarray], start: int, stop: int
) -> np.ndarray:
    """The (time, channel) values, with NaN where a "bad" annotation covers their channel."""
    # With `verbose`, MNE sets a global level and restores it, which goes wrong on threads.
    with reading(Path(raw.filenames[0] or "The Raw"), "a continuous recording"):
        values = raw.get_data(picks, start, stop).T
    names = np.array(raw.ch_names)[picks]
    spans, channels = np.clip(bad[0], start, stop) - start, bad[1]
    for i in np.flatnonzero(spans[:, 0] < spans[:, 1]):
        values[slice(*spans[i]), np.isin(names, channels[i] or names)] = np.nan
    return values


def _labelled(values: Any, info: Any, picks: list[int]) -> xr.DataArray:
    mne = require("mne", "mne")
    units = mne.defaults.DEFAULTS["si_units"]
    recording = assemble(
        values,
        names=[info["ch_names"][i] for i in picks],
        units=[units.get(mne.channel_type(info, i), "") for i in picks],
    )
    positions = np.array([_position(info["chs"][i], info["dev_head_t"]) for i in picks])
    if np.isnan(positions).all():
        return recording
    along = zip("xyz", positions.T, strict=True)
    return recording.assign_coords({axis: ("channel", at, {"units": "m"}) for axis, at in along})


def _position(channel: dict, device_to_head: Any) -> np.ndarray:
    """Where the sensor is, in head coordinates; NaN if that is not known."""
    mne = require("mne", "mne")
    position, frame, fiff = channel["loc"][:3], channel["coord_frame"], mne.io.constants.FIFF
    if position.any() and frame == fiff.FIFFV_COORD_HEAD:
        return position
    if position.any() and frame == fiff.FIFFV_COORD_DEVICE and device_to_head is not None:
        return mne.transforms.apply_trans(device_to_head, position)
    return np.full(3, np.nan)
