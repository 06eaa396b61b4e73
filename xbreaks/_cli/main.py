"""``xbreaks detect FILE ...``: read, detect, save and print.

Each flag is an argument of the library, whose messages are told in terms of the flags.
"""

import argparse
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, get_args

import pandas as pd
import xarray as xr

from xbreaks._cli import outputs
from xbreaks._core.outcomes import Status
from xbreaks._core.settings import Regression, Structure
from xbreaks._environment import warn
from xbreaks._execution import streaming
from xbreaks._execution.call import prepare
from xbreaks._execution.run import run
from xbreaks._readers import can_stay_on_disk, open_recording
from xbreaks._readers.request import locate_all
from xbreaks._version import version

_USER_ERRORS = (ValueError, TypeError, OSError, ModuleNotFoundError, MemoryError)
_MAX_AUTOCORRELATION = 0.1  # in the residuals of a model that has enough lags


def _count_or_text(text: str) -> int | str:
    return int(text) if re.fullmatch(r"[-+]?\d+", text) else text


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


_FILES = "text, a workbook, Parquet, netCDF, zarr, EDF, BDF, FIF, BrainVision or EEGLAB"
_NAMES: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
_PATHS: dict[str, Any] = {"type": Path, "action": "append", "default": []}

# Each flag is the argument of the same name of `detect`, `Regression` or `open_recording`.
_DETECTING: dict[str, dict[str, Any]] = {
    "model": {"choices": ("var", "regression"), "help": "default: var, an autoregression"},
    "exog": {**_NAMES, "help": "take these channels as known drivers of the others"},
    "lags": {"type": _count_or_text, "metavar": "N", "help": "model order, or auto (default: 1)"},
    "method": {"choices": ("adaptive", "paper"), "help": "default: adaptive"},
    "changes": {"choices": ("any", "dynamics"), "help": "dynamics ignores noise level and mean"},
    "structure": {
        "choices": get_args(Structure),
        "help": "how the links of a segment are grouped (default: sparse)",
    },
    "penalty": {"type": float, "metavar": "X", "help": "larger gives fewer breaks (default: 1)"},
    "n_breaks": {"type": int, "metavar": "N", "help": "find exactly this many breaks"},
    "max_breaks": {"type": int, "metavar": "N", "help": "keep at most this many, the strongest"},
    "min_size": {
        "type": _count_or_text,
        "metavar": "SIZE",
        "help": "shortest segment, in samples or as a duration such as 2s",
    },
    "max_memory": {"type": _count_or_text, "metavar": "SIZE", "help": "limit, such as 8GB"},
    "seed": {"type": int, "metavar": "N", "help": "seeds the method's random choices"},
}
_REGRESSION: dict[str, dict[str, Any]] = {
    "trend": {"action": "store_const", "const": True, "help": "add a straight line"},
    "season": {
        **_NAMES,
        "type": _number_or_text,
        "metavar": "PERIOD",
        "help": "add seasons: durations such as 1Y or 24h, or numbers if the times are numbers",
    },
    "harmonics": {"type": int, "metavar": "N", "help": "of each season (default: 3)"},
    "fixed": {
        **_NAMES,
        "metavar": "TERM",
        "help": "terms that never change: level, trend, season, drivers, or a driver's name",
    },
    "robust": {
        "action": argparse.BooleanOptionalAction,
        "help": "allow for outliers and autocorrelation (the default), or use plain least squares",
    },
}
READING: dict[str, dict[str, Any]] = {
    "channels": {**_NAMES, "help": "use only these channels"},
    "exclude": {**_NAMES, "help": "leave these channels out"},
    "time": {"metavar": "NAME", "help": "the time column or dimension"},
    "variable": {
        "metavar": "NAME",
        "help": "the variable of netCDF or zarr, or a workbook's sheet",
    },
    "sep": {"type": _separator, "metavar": "CHAR", "help": "between cells; also tab or space"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "decimal mark: . or ,"},
    "encoding": {"metavar": "NAME", "help": "character encoding, such as cp1251"},
    "header": {"type": int, "metavar": "LINE", "help": "line of the column names, counted from 1"},
    "date_order": {"choices": ("dmy", "mdy", "ymd"), "help": "how to read 01/02/2024"},
    "date_format": {
        "metavar": "FORMAT",
        "help": "strptime format, excel, unix, unix_ms, unix_us, unix_ns, labview or number",
    },
    "missing": {**_NAMES, "metavar": "VALUE", "help": "further values that mean missing"},
    "bad_rows": {"choices": ("skip",), "help": "leave out the rows that cannot be read"},
}
_SWITCHED_OFF = {"time": "ignore the file's times", "header": "there are no column names"}

_ARGUMENT = "|".join([*_DETECTING, *_REGRESSION, *READING])
_VALUE = r"'[^']*'|\"[^\"]*\"|-?[\d.]+e[-+]\d+|-?\w+(?:\.\d+)?"
_VALUES = rf"{_VALUE}|\[(?:{_VALUE})(?:, (?:{_VALUE}))*\]"
_MENTION = re.compile(
    rf"(?<![\w'\"])({_ARGUMENT})=({_VALUES})?|^({_ARGUMENT})(?= must| is | names )"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = _build_parser()
    arguments = parser.parse_args(argv)
    for name, value in _given(arguments, _REGRESSION).items():
        if arguments.model != "regression":
            typed = f"--no-{name}" if value is False else _flag(name)
            parser.exit(2, f"xbreaks: error: {typed} needs --model regression.\n")
    if arguments.harmonics is not None and not arguments.season:
        parser.exit(2, "xbreaks: error: --harmonics needs --season.\n")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # channel names come in any script
    try:
        return _detect_all(arguments)
    except _USER_ERRORS as error:
        _tell("error", outputs.describe(error))
        return 1
    except KeyboardInterrupt:
        return 130


def in_terms_of_flags(message: str) -> str:
    """The library's `message` on one line, with ``min_size=5`` spelled ``--min-size 5``."""
    return _MENTION.sub(_as_typed, " ".join(message.splitlines()))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xbreaks: error: {message} (see {self.prog} --help)\n")


def _build_parser() -> argparse.ArgumentParser:
    """The parser. A flag that is not given is None, and is left to the library's default."""
    parser = _Parser(prog="xbreaks", description="Find where a multichannel recording changes.")
    parser.add_argument("--version", action="version", version=f"xbreaks {version()}")
    detect = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "detect",
        help="find the breaks in one file or several",
        description="Find the breaks in each file, and print them.",
        usage="xbreaks detect FILE [FILE ...] [-o RESULT] [--plot FIGURE] [options]",
        epilog="In RESULT and FIGURE, {name} stands for each file's name without its suffix.",
        allow_abbrev=False,  # a later flag would break a script that abbreviates
    )
    detect.prog = "xbreaks detect"
    detect.add_argument("files", type=Path, nargs="+", metavar="FILE", help=_FILES)
    saves = "save the result (.nc, .zarr) or the table of breaks (.csv); repeat for several"
    draws = "draw as .png, .pdf or .svg; repeat for several"
    detect.add_argument("-o", "--output", metavar="RESULT", help=saves, **_PATHS)
    detect.add_argument("--plot", metavar="FIGURE", help=draws, **_PATHS)
    detect.add_argument("--overwrite", action="store_true", help="replace RESULT and FIGURE")
    groups = {"detection": _DETECTING, "--model regression": _REGRESSION, "reading FILE": READING}
    for title, flags in groups.items():
        group = detect.add_argument_group(title)
        for name, settings in flags.items():
            group.add_argument(_flag(name), **settings)
            if meaning := _SWITCHED_OFF.get(name):
                group.add_argument(
                    f"--no-{name}", dest=name, action="store_const", const=False, help=meaning
                )
    return parser


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _as_typed(mention: re.Match[str]) -> str:
    name, value = mention[1] or mention[3], mention[2]
    if value is None:
        return _flag(name)
    if value in ("False", "None"):
        return f"--no-{name}" if value == "False" else f"no {_flag(name)}"
    items = [item[1:-1] if item[0] in "'\"" else item for item in re.findall(_VALUE, value)]
    if any(re.match(r"-(?![\d.]*$)", item) for item in items):  # which would pass for a flag
        return " ".join(f"{_flag(name)}={shlex.quote(item)}" for item in items)
    return f"{_flag(name)} {shlex.join(items)}"


def _detect_all(arguments: argparse.Namespace) -> int:
    """Do the work, and return the exit status. A file or an output that fails stops no other."""
    files = list(dict.fromkeys(arguments.files))
    is_stated = arguments.model == "regression"
    model = Regression(**_given(arguments, _REGRESSION)) if is_stated else None
    planned = outputs.plan(files, arguments.output, arguments.plot, arguments.overwrite)
    summaries: dict[Path, dict[Path, pd.DataFrame]] = {}  # by table, and then by file
    succeeded = []
    for file in files:
        prefix = f"{file}: " if len(files) > 1 else ""
        with _warnings_as_lines(prefix):
            try:
                recording, exog = _channels_and_drivers(file, arguments)
                options = _given(arguments, _DETECTING) | {"model": model, "exog": exog}
                # A lazy result would be capped, since it needs its size beforehand.
                result = run(prepare("detect", recording, options, lazy=False))
            except _USER_ERRORS as error:
                _tell("error", outputs.describe(error), prefix)
                succeeded.append(False)
                continue
            savers = {
                "result": partial(outputs.save_result, result),
                "figure": partial(outputs.save_figure, result, recording, exog),
            }
            for kind, target in planned[file]:
                if kind == "table":
                    summaries.setdefault(target, {})[file] = result.breaks.summary()
                else:
                    succeeded.append(_write(target, savers[kind], arguments.overwrite))
            succeeded.append(_print(prefix + _report(result, recording)))
            _warn_if_autocorrelated(result, arguments.lags)
    for target, of_files in summaries.items():
        succeeded.append(_write(target, partial(outputs.save_table, of_files), arguments.overwrite))
    return 0 if all(succeeded) else 1


def _given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    values = {name: getattr(arguments, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _channels_and_drivers(
    file: Path, arguments: argparse.Namespace
) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The file's recording without the channels that ``--exog`` names, and those."""
    options = _given(arguments, READING)
    if not arguments.exog:
        return _open(file, options), None
    if arguments.channels:
        options["channels"] = [*arguments.channels, *arguments.exog]
    recording = _open(file, options)
    names = list(map(str, recording["channel"].values))
    drivers = list(dict.fromkeys(locate_all(arguments.exog, names, "exog")))
    others = [number for number in range(len(names)) if number not in drivers]
    if not others:
        raise ValueError("exog= takes every channel. Leave at least one to find the breaks in.")
    return recording.isel(channel=others), recording.isel(channel=drivers)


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


def _report(result: xr.Dataset, recording: xr.DataArray) -> str:
    """What is printed of a result: its sizes and status, the unused channels and the breaks."""
    n_samples, n_channels = recording.shape
    status = Status(int(result["status"])).name.lower()
    model = (
        f"terms: {result['term'].size}"
        if "term" in result.dims
        else f"lags: {result['lags'].item()}"
    )
    lines = [
        f"samples: {n_samples}, channels: {n_channels}, {model}, "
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


def _warn_if_autocorrelated(result: xr.Dataset, asked: int | str | None) -> None:
    if "residual_autocorrelation" not in result.data_vars:
        return
    left = result["residual_autocorrelation"]
    n_poor = int((left > _MAX_AUTOCORRELATION).sum())
    if n_poor:
        cure = "a larger number" if asked == "auto" else "a larger number, or lags=auto"
        warn(
            f"lags={int(result['lags'])} looks too low: the residuals of {n_poor} of {left.size} "
            f"segments are autocorrelated, by up to {float(left.max()):.2f}. Try {cure}."
        )


def _tell(kind: str, message: object, prefix: str = "") -> None:
    print(f"xbreaks: {kind}: {prefix}{in_terms_of_flags(str(message))}", file=sys.stderr)


@contextmanager
def _warnings_as_lines(prefix: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        # zarr's remarks on its own standard are nothing that a user could act on.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        warnings.showwarning = lambda message, *_, **__: _tell("warning", message, prefix)
        yield
