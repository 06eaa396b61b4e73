"""SHA-256 digests, which recognise the input that a store was made from."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import zarr

from xbreaks._core.data.tiles import ArraySource
from xbreaks._core.settings import serial_map
from xbreaks._execution.call import Call
from xbreaks._execution.job import Group
from xbreaks._inputs.recordings import REGRESSOR, Recordings

# The digest of each finished recording. In a group of its own, it is no variable of the result.
INPUT = "xbreaks_input"
DIGESTS = f"{INPUT}/digest"
UNKNOWN = 0  # of a recording that is pending, or that xbreaks 0.1.0 finished
_PROBES, _PROBE_SAMPLES = 8, 256  # the windows that a study's digest reads, and their length
_SPAN_VALUES = 2**20  # hashed at a time. Stored digests depend on it.


def recording_digests(group: Group) -> np.ndarray:
    """A digest of all the values of each recording, as an array (*batch)."""
    digests = np.empty(group.values.shape[: len(group.names)], np.uint64)
    for where in np.ndindex(digests.shape):
        digest = _recording_digest(group.values[where])
        digests[where] = int.from_bytes(digest[:8]) | 1  # never UNKNOWN
    return digests


def stored_digests(store: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The digests (*batch) that `store` holds."""
    try:
        return np.asarray(zarr.open_array(store, path=DIGESTS, mode="r")[...])
    except FileNotFoundError:
        return np.full(shape, UNKNOWN, np.uint64)


def claim(store: Any, status: Any, run: str) -> None:
    """Mark the digests as those of the `run` of this name. `status` lends its layout."""
    digests = zarr.open_array(
        store,
        path=DIGESTS,
        mode="a",
        zarr_format=3,
        shape=status.shape,
        chunks=status.chunks,
        dtype="uint64",
        fill_value=UNKNOWN,
        dimension_names=status.metadata.dimension_names,
    )
    digests.attrs["run"] = run


def study_digest(call: Call) -> str:
    """A digest of the study's shape, coordinates and some values. Chunking has no part in it.

    Stores hold this digest, so what goes into it must stay as it is.
    """
    recordings = call.recordings
    shape = (list(recordings.batch.items()), recordings.n_samples, recordings.n_channels)
    digest = hashlib.sha256(repr(shape).encode())
    for name in sorted({*call.coords, recordings.dim}, key=str):
        digest.update(str(name).encode())
        if name == recordings.dim:
            for part in _bytes_of_blocks(call.time.blocks, call.time.first.dtype):
                digest.update(part)
        else:
            digest.update(_as_bytes(call.coords[name].values))
    order = (*recordings.trials, recordings.dim, *recordings.channel_dims, REGRESSOR)
    for probe in _probes(recordings):
        for variable in recordings.variables:
            window = variable.isel(probe, missing_dims="ignore").compute()
            values = window.transpose(*order, missing_dims="ignore").values
            digest.update(_as_bytes(values))
    return digest.hexdigest()


def _recording_digest(source: Any) -> bytes:
    """The same for an array and for a `Source` of its values, which is not gathered."""
    if isinstance(source, np.ndarray):
        source = ArraySource(source if source.ndim == 3 else source[None], serial_map)
    n_trials, n_samples, n_variables = source.shape
    length = math.ceil(_SPAN_VALUES / n_trials / n_variables)
    spans = np.arange(0, n_samples, length)[:, None] + [0, length]
    parts = source.map(_span_digest, spans, [None] * len(spans), "checking")
    return hashlib.sha256(b"".join(parts)).digest()


def _span_digest(values: np.ndarray, _: None) -> bytes:
    return hashlib.sha256(_as_bytes(values)).digest()


def _probes(recordings: Recordings) -> list[dict[Any, Any]]:
    """Short windows, spread from the start of the first recording to the end of the last."""
    shape = tuple(recordings.batch.values())
    rows = np.linspace(0, np.prod(shape, dtype=int) - 1, _PROBES).round().astype(int)
    starts = np.linspace(0, max(0, recordings.n_samples - _PROBE_SAMPLES), _PROBES).astype(int)
    return [
        dict(zip(recordings.batch, map(int, np.unravel_index(row, shape)), strict=True))
        | {recordings.dim: slice(start, start + _PROBE_SAMPLES)}
        for row, start in sorted(set(zip(rows.tolist(), starts.tolist(), strict=True)))
    ]


def _as_bytes(values: np.ndarray) -> bytes:
    """The same bytes for the same values, in whichever type a file hands them back."""
    return b"".join(_bytes_of_blocks(lambda: [values], values.dtype))


def _bytes_of_blocks(blocks: Callable[[], Iterable[np.ndarray]], dtype: Any) -> Iterator[bytes]:
    """`_as_bytes` of the values that `blocks` gives, without joining them."""
    if dtype.kind in "mM":
        seconds = f"{dtype.kind}8[s]"
        yield from (one.astype(seconds).tobytes() for one in blocks())
        yield from ((one - one.astype(seconds)).astype("m8[ns]").tobytes() for one in blocks())
    elif dtype.kind in "biuf":
        for one in blocks():
            yield np.where(np.isnan(one), np.nan, one.astype(np.float64)).tobytes()
    else:
        for number, one in enumerate(blocks()):
            yield b"\0" * (number > 0) + "\0".join(map(str, one.flat)).encode()
