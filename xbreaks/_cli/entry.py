"""``xbreaks detect FILE``: read, detect, save and print."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xbreaks._cli import outputs
from xbreaks._cli.arguments import DETECTING, READING, build_parser, in_terms_of_flags
from xbreaks._execution import streaming
from xbreaks._execution.call import prepare
from xbreaks._execution.run import run
from xbreaks._extras import require
from xbreaks._readers import can_stay_on_disk, open_recording

_USER_ERRORS = (ValueError, TypeError, OSError, ModuleNotFoundError, MemoryError)
_MOST_AUTOCORRELATION = 0.1  # in the residuals of a model that has enough lags


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # channel names come in any script
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            # zarr's remarks on its own standard are nothing that a user could act on.
            warnings.filterwarnings("ignore", "Consolidated metadata")
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            return _detect(arguments)
    except _USER_ERRORS as error:
        _tell("error", str(error) or type(error).__name__)
        return 1
    except KeyboardInterrupt:
        return 130


def _tell(kind: str, message: object) -> None:
    print(f"xbreaks: {kind}: {in_terms_of_flags(str(message))}", file=sys.stderr)


def _detect(arguments: argparse.Namespace) -> int:
    """Do the work, and return the exit status. An output that fails takes no other with it."""
    file, overwrite = arguments.file, arguments.overwrite
    if arguments.output:
        outputs.check_target(arguments.output, outputs.RESULT_SUFFIXES, file, overwrite)
    if arguments.plot:
        outputs.check_target(arguments.plot, outputs.FIGURE_SUFFIXES, file, overwrite)
        require("matplotlib", "plot")
    recording = _open(file, _given(arguments, READING))
    # A lazy result would be capped, since it needs its size beforehand.
    result = run(prepare("detect", recording, _given(arguments, DETECTING), lazy=False))
    saves = [
        (arguments.output, partial(outputs.save_result, result)),
        (arguments.plot, partial(outputs.save_figure, result, recording)),
    ]
    written = [_write(target, save, overwrite) for target, save in saves if target]
    _print(_report(result, recording))
    _check_lags(result, arguments.lags)
    return 0 if all(written) else 1


def _open(file: Path, options: dict[str, Any]) -> xr.DataArray:
    """The recording: on disk if it is large, and otherwise in memory, with its values checked."""
    if can_stay_on_disk(file):
        with warnings.catch_warnings(record=True) as caught:
            recording = open_recording(file, chunks="auto", **options)
        if recording.size > streaming.GATHERED_VALUES:
            for warning in caught:
                _tell("warning", warning.message)
            return recording
    return open_recording(file, **options)


def _write(target: Path, save: Callable[[Path], None], overwrite: bool) -> bool:
    try:
        with outputs.staged(target, overwrite) as draft:
            save(draft)
    except Exception as error:  # each library fails in its own way, netCDF with a RuntimeError
        _tell("error", outputs.failure(target, error))
        return False
    return True


def _print(report: str) -> None:
    try:
        print(report, flush=True)
    except OSError as error:
        # Python would try to flush again at exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` has had enough
            raise OSError(f"Cannot print the breaks: {error.strerror}.") from None


def _check_lags(result: xr.Dataset, asked: int | str | None) -> None:
    if "residual_autocorrelation" not in result.data_vars:
        return
    left = result["residual_autocorrelation"]
    n_poor = int((left > _MOST_AUTOCORRELATION).sum())
    if n_poor:
        cure = "a larger number" if asked == "auto" else "a larger number, or lags=auto"
        _tell(
            "warning",
            f"lags={int(result['lags'])} looks too low: the residuals of {n_poor} of {left.size} "
            f"segments are autocorrelated, by up to {float(left.max()):.2f}. Try {cure}.",
        )


def _given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _report(result: xr.Dataset, recording: xr.DataArray) -> str:
    n_samples, n_channels = recording.shape
    flags = result["status"].attrs
    status = flags["flag_meanings"].split()[list(flags["flag_values"]).index(result["status"])]
    lines = [
        f"samples: {n_samples}, channels: {n_channels}, lags: {int(result['lags'])}, "
        f"breaks: {int(result['n_breaks'])}, status: {status}"
    ]
    unused = result["target"].values[~result["channel_used"].values.astype(bool)].tolist()
    if unused:
        lines.append(f"constant or empty, so left out: {', '.join(map(str, unused))}")
    table = result.breaks.summary()
    if len(table):
        rounded = table.round({"break_score": 2, "top_contribution": 2})
        lines.append(rounded.to_string(index=False))
    return "\n".join(lines)
