"""``xbreaks detect FILE ...``: read, detect, save and print."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xbreaks._cli import outputs
from xbreaks._cli.arguments import DETECTING, READING, build_parser, in_terms_of_flags
from xbreaks._cli.table import save_table
from xbreaks._core.outcomes import Status
from xbreaks._execution import streaming
from xbreaks._execution.call import prepare
from xbreaks._execution.run import run
from xbreaks._extras import require
from xbreaks._readers import can_stay_on_disk, open_recording
from xbreaks._warnings import warn

_USER_ERRORS = (ValueError, TypeError, OSError, ModuleNotFoundError, MemoryError)
_MOST_AUTOCORRELATION = 0.1  # in the residuals of a model that has enough lags


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # channel names come in any script
    try:
        return _detect_all(arguments)
    except _USER_ERRORS as error:
        _tell("error", _describe(error))
        return 1
    except KeyboardInterrupt:
        return 130


def _tell(kind: str, message: object, prefix: str = "") -> None:
    print(f"xbreaks: {kind}: {prefix}{in_terms_of_flags(str(message))}", file=sys.stderr)


def _describe(error: Exception) -> str:
    return str(error) or type(error).__name__


@contextmanager
def _warnings_as_lines(prefix: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        # zarr's remarks on its own standard are nothing that a user could act on.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message, prefix)
        yield


def _detect_all(arguments: argparse.Namespace) -> int:
    """Do the work, and return the exit status. A file or an output that fails stops no other."""
    files, overwrite = list(dict.fromkeys(arguments.files)), arguments.overwrite
    planned = _checked_outputs(arguments, files)
    summaries: dict[Path, dict[Path, pd.DataFrame]] = {}  # by table, and then by file
    succeeded = []
    for file in files:
        prefix = f"{file}: " if len(files) > 1 else ""
        with _warnings_as_lines(prefix):
            try:
                recording = _open(file, _given(arguments, READING))
                # A lazy result would be capped, since it needs its size beforehand.
                result = run(prepare("detect", recording, _given(arguments, DETECTING), lazy=False))
            except _USER_ERRORS as error:
                _tell("error", _describe(error), prefix)
                succeeded.append(False)
                continue
            savers = {
                "result": partial(outputs.save_result, result),
                "figure": partial(outputs.save_figure, result, recording),
            }
            for kind, target in planned[file]:
                if kind == "table":
                    summaries.setdefault(target, {})[file] = result.breaks.summary()
                else:
                    succeeded.append(_write(target, savers[kind], overwrite))
            succeeded.append(_print(prefix + _report(result, recording)))
            _check_lags(result, arguments.lags)
    for target, of_files in summaries.items():
        succeeded.append(_write(target, partial(save_table, of_files), overwrite))
    return 0 if all(succeeded) else 1


def _checked_outputs(
    arguments: argparse.Namespace, files: list[Path]
) -> dict[Path, list[tuple[str, Path]]]:
    """Each file's outputs: whether each is a result, a table or a figure, and where it goes."""
    kinds = {}
    for pattern in arguments.output:
        outputs.check_suffix(pattern, outputs.RESULT_SUFFIXES)
        kinds[pattern] = "table" if pattern.suffix.lower() == outputs.TABLE_SUFFIX else "result"
    for pattern in arguments.plot:
        outputs.check_suffix(pattern, outputs.FIGURE_SUFFIXES)
        require("matplotlib", "plot")
        kinds[pattern] = "figure"
    planned: dict[Path, list[tuple[str, Path]]] = {file: [] for file in files}
    for pattern, kind in kinds.items():
        targets_of = outputs.table_targets_of if kind == "table" else outputs.targets_of
        for file, target in targets_of(pattern, files).items():
            planned[file].append((kind, target))
    targets = [target for own in planned.values() for _, target in own]
    outputs.check_targets(targets, files, arguments.overwrite)
    return planned


def _open(file: Path, options: dict[str, Any]) -> xr.DataArray:
    """The recording: on disk if it is large, and otherwise in memory, with its values checked."""
    if can_stay_on_disk(file):
        with warnings.catch_warnings(record=True) as caught:
            recording = open_recording(file, chunks="auto", **options)
        if recording.size > streaming.GATHERED_VALUES:
            for warning in caught:
                warnings.showwarning(warning.message, warning.category, "", 0)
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


def _print(report: str) -> bool:
    try:
        print(report, flush=True)
    except OSError as error:
        # Python would try to flush again at exit, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` has had enough
            _tell("error", f"Cannot print the breaks: {error.strerror}.")
            return False
    return True


def _check_lags(result: xr.Dataset, asked: int | str | None) -> None:
    if "residual_autocorrelation" not in result.data_vars:
        return
    left = result["residual_autocorrelation"]
    n_poor = int((left > _MOST_AUTOCORRELATION).sum())
    if n_poor:
        cure = "a larger number" if asked == "auto" else "a larger number, or lags=auto"
        warn(
            f"lags={int(result['lags'])} looks too low: the residuals of {n_poor} of {left.size} "
            f"segments are autocorrelated, by up to {float(left.max()):.2f}. Try {cure}."
        )


def _given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _report(result: xr.Dataset, recording: xr.DataArray) -> str:
    n_samples, n_channels = recording.shape
    status = Status(int(result["status"])).name.lower()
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
