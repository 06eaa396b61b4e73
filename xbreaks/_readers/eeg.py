"""Electrophysiology: EDF, EDF+ and BDF through edfio, and the objects and files of MNE."""

import math
import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._environment import require
from xbreaks._readers.assemble import assemble, distinct
from xbreaks._readers.request import (
    Request,
    chunk_length,
    left_out,
    listing,
    note,
    noting_warnings,
    option,
    reading,
    require_room,
)

_IF_EPOCHS = " If it holds epochs or averages, open it with MNE and use xbreaks.as_recording."
_HARMLESS = ".*naming conventions|Data will be preloaded"  # among the warnings of MNE
_JOIN = re.compile(r"(edge )?boundary|new segment.*", re.IGNORECASE)  # MNE, EEGLAB, BrainVision
_TRIGGER = re.compile(r"status|trig(gers?)?|sti ?\d+", re.IGNORECASE)
_MAX_BYTES_AT_ONCE = 2**20  # of an EDF file's records, held while some signals are picked out
_ONSET = re.compile(rb"([-+]\d+\.?\d*)\x14\x14")
# Bytes of the header. Its second part has each field for all signals, then the next field.
_PART, _KIND, _COUNT, _DURATION = 256, slice(192, 197), slice(236, 244), slice(244, 252)
_N_SIGNALS, _RANGES, _LENGTHS = slice(252, 256), (104, 136), (216, 224)


def read_edf(file: Path, request: Request) -> xr.DataArray:
    """The signals in physical units, against seconds since the start."""
    with reading(file, "EDF"):
        records = _Records.of(file)
        if records.count < 1:
            raise ValueError("it has a header but no data")
        every = records.signals(0, 1)
        declared = int(records.header[_COUNT])
    if declared not in (records.count, -1):  # -1 while the recorder runs
        note(f"{file.name} holds {records.count} records, but its header counts {declared}", "")
    labels = distinct([signal.label for signal in every])
    signals = {labels[i]: every[i] for i in request.select(labels)}
    if request.channels is None and len(signals) > 1:
        for name in [name for name in signals if _TRIGGER.fullmatch(name)]:
            left_out(name, "holds trigger codes", "signal")
            del signals[name]
    rate = _common_rate(signals, strict=request.channels is not None)
    signals = {name: s for name, s in signals.items() if s.sampling_frequency == rate}
    if records.has_pauses():
        note(f"{file.name} has pauses in it (EDF+D). Its time counts recorded seconds only", "")
    unknown = [name for name, signal in signals.items() if not _has_ranges(signal)]
    if unknown:
        cure = f" Set {option('exclude', unknown)}." if len(unknown) < len(signals) else ""
        raise ValueError(
            f"The header gives no usable range for {listing(unknown)}, so the values are "
            f"unknown.{cure}"
        )
    per_record = next(iter(signals.values())).samples_per_data_record
    n_samples = records.count * per_record
    read = partial(records.samples, [labels.index(name) for name in signals], per_record)
    values = _read_in_chunks(read, (n_samples, len(signals)), request.chunks)
    units = [signal.physical_dimension for signal in signals.values()]
    recording = assemble(values, list(signals), units)
    return _with_seconds(recording, np.arange(n_samples, dtype=float) / rate)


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
            finding = f"Left out {listing(others)}: marked as bad, or no data channels"
            note(finding, "Choose the channels with channels= or exclude=.")
        picks = good
    return _from_raw(raw, picks, request.chunks)


def from_mne(source: Any) -> xr.DataArray:
    """The good data channels of a Raw, an Epochs or an Evoked."""
    mne = require("mne", "mne")
    picks = _good_data(source, range(len(source.ch_names)))
    if isinstance(source, mne.io.BaseRaw):
        return _from_raw(source, picks, None)
    if isinstance(source, mne.Evoked):
        return _with_seconds(_labelled(source.get_data(picks).T, source.info, picks), source.times)
    with mne.use_log_level("warning"):
        epochs = source.copy().load_data()  # loading drops bad epochs, which would alter `source`
    conditions = {code: name for name, code in epochs.event_id.items()}
    recording = _labelled(epochs.get_data(picks).transpose(0, 2, 1), epochs.info, picks)
    return _with_seconds(recording, epochs.times).assign_coords(
        epoch=epochs.selection,
        condition=("epoch", np.array([conditions[code] for code in epochs.events[:, 2]], object)),
    )


@dataclass(frozen=True)
class _Records:
    """The file as a row of records. edfio reads any stretch of them as a file of its own."""

    file: Path
    header: bytes
    size: int  # of one record, in bytes

    @classmethod
    def of(cls, file: Path) -> _Records:
        """Read the header, with any decimal commas in it turned into points."""
        with file.open("rb") as stream:
            header = bytearray(stream.read(_PART))
            n_signals = int(header[_N_SIGNALS])
            header += stream.read(_PART * n_signals)
        ranges, lengths = (
            slice(_PART + start * n_signals, _PART + stop * n_signals)
            for start, stop in (_RANGES, _LENGTHS)
        )
        for field in (_DURATION, ranges):
            header[field] = header[field].replace(b",", b".")
        if not float(header[_DURATION]) > 0:
            raise ValueError("its records have no duration, as in a file of annotations alone")
        samples = sum(int(header[at : at + 8]) for at in range(lengths.start, lengths.stop, 8))
        return cls(file.resolve(), bytes(header), samples * (3 if header[0] == 0xFF else 2))

    @property
    def count(self) -> int:
        return (self.file.stat().st_size - len(self.header)) // self.size

    def raw(self, start: int, stop: int) -> bytes:
        with self.file.open("rb") as stream:
            stream.seek(len(self.header) + start * self.size)
            return stream.read((stop - start) * self.size)

    def signals(self, start: int, stop: int) -> tuple[Any, ...]:
        edfio = require("edfio", "edf")
        header = bytearray(self.header)
        header[_COUNT] = b"%-8d" % (stop - start)
        read = edfio.read_bdf if header[0] == 0xFF else edfio.read_edf
        # The standard asks for ASCII, but recorders write "µV".
        return read(bytes(header) + self.raw(start, stop), header_encoding="latin-1").signals

    def samples(self, kept: list[int], per_record: int, start: int, stop: int) -> np.ndarray:
        """The (time, signal) values. Few records are held at once, as most may be unwanted."""
        values = np.empty((stop - start, len(kept)))
        step = max(_MAX_BYTES_AT_ONCE // self.size, 1)
        end = math.ceil(stop / per_record)
        for first in range(start // per_record, end, step):
            with reading(self.file, "EDF"):
                signals = self.signals(first, min(first + step, end))
                part = np.column_stack([signals[i].data for i in kept])
            at = first * per_record - start
            values[max(at, 0) : at + len(part)] = part[max(-at, 0) : len(values) - at]
        return values

    def has_pauses(self) -> bool:
        """Whether the last record begins later than the length of the others implies."""
        first, last = (_ONSET.search(self.raw(i, i + 1)) for i in (0, self.count - 1))
        if not (b"+" in self.header[_KIND] and first and last):
            return False
        recorded = (self.count - 1) * float(self.header[_DURATION])
        return not math.isclose(float(last[1]) - float(first[1]), recorded, abs_tol=1e-4)


def _has_ranges(signal: Any) -> bool:
    """Where it cannot convert, edfio hands out raw counts, which would pass for the unit."""
    try:
        return all(low != high for low, high in (signal.physical_range, signal.digital_range))
    except ValueError:
        return False


def _common_rate(signals: dict[str, Any], strict: bool) -> float:
    """The sampling rate of most signals; the higher one in a tie."""
    rates = [signal.sampling_frequency for signal in signals.values()]
    if not any(rates):
        raise ValueError("No signal has any samples.")
    rate = max(statistics.multimode(filter(None, rates)))
    others = [name for name, signal in signals.items() if signal.sampling_frequency != rate]
    if others and strict:
        raise ValueError(
            f"channels= mixes sampling rates: most are at {rate:g} Hz, but not "
            f"{listing(others)}. Read one rate at a time, as with {option('exclude', others)}."
        )
    if others:
        finding = f"Left out {listing(others)}: not sampled at {rate:g} Hz like the rest"
        note(finding, "Choose the signals with channels= or exclude=.")
    return rate


def _good_data(source: Any, among: Sequence[int]) -> list[int]:
    """Those of the channels `among` that MNE counts as data, and that are not marked as bad."""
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
    read = partial(_samples, raw, picks, *_bad_spans(raw))
    values = _read_in_chunks(read, (int(raw.n_times), len(picks)), chunks)
    recording = _with_seconds(_labelled(values, raw.info, picks), raw.times)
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
    raw: Any, picks: list[int], spans: np.ndarray, channels: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """The (time, channel) values, with NaN where a "bad" annotation covers their channel."""
    # With `verbose`, MNE sets a global level and restores it, which goes wrong on threads.
    with reading(Path(raw.filenames[0] or "The Raw"), "a continuous recording"):
        values = raw.get_data(picks, start, stop).T
    names = np.array(raw.ch_names)[picks]
    spans = np.clip(spans, start, stop) - start
    for i in np.flatnonzero(spans[:, 0] < spans[:, 1]):
        values[slice(*spans[i]), np.isin(names, channels[i] or names)] = np.nan
    return values


def _labelled(values: Any, info: Any, picks: list[int]) -> xr.DataArray:
    """`values` ([epoch,] time, channel) with the names, units and positions of the `picks`."""
    mne = require("mne", "mne")
    units = mne.defaults.DEFAULTS["si_units"]
    names = [info["ch_names"][i] for i in picks]
    recording = assemble(values, names, [units.get(mne.channel_type(info, i), "") for i in picks])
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


def _read_in_chunks(
    read: Callable[[int, int], np.ndarray], shape: tuple[int, int], chunks: int | str | None
) -> Any:
    """What ``read(start, stop)`` gives, (time, channel): at once, or as a dask array."""
    n_samples, n_channels = shape
    if chunks is None:
        require_room(8 * n_samples * n_channels)
        return read(0, n_samples)
    import dask
    import dask.array

    length = chunk_length(chunks, n_channels)
    task = dask.delayed(read)
    spans = [(start, min(start + length, n_samples)) for start in range(0, n_samples, length)]
    parts = [dask.array.from_delayed(task(a, b), (b - a, n_channels), float) for a, b in spans]
    return dask.array.concatenate(parts)


def _with_seconds(recording: xr.DataArray, seconds: np.ndarray) -> xr.DataArray:
    """`recording` with a time coordinate in seconds."""
    return recording.assign_coords(time=("time", seconds, {"long_name": "time", "units": "s"}))
