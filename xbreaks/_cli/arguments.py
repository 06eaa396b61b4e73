"""The flags of the command line, and their names in messages."""

import argparse
import re
import shlex
from pathlib import Path
from typing import Any, NoReturn, get_args

from xbreaks._core.settings import Structure
from xbreaks._version import version


def _count_or_text(text: str) -> int | str:
    return int(text) if re.fullmatch(r"[-+]?\d+", text) else text


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


_FILES = "text, a workbook, Parquet, netCDF, zarr, EDF, BDF, FIF, BrainVision or EEGLAB"
_NAMES: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}

# Each flag is the argument of the same name of `detect`, or of `open_recording`.
DETECTING: dict[str, dict[str, Any]] = {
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

_ARGUMENT = "|".join([*DETECTING, *READING])
_VALUE = r"'[^']*'|\"[^\"]*\"|-?[\d.]+e[-+]\d+|-?\w+(?:\.\d+)?"
_VALUES = rf"{_VALUE}|\[(?:{_VALUE})(?:, (?:{_VALUE}))*\]"
_MENTION = re.compile(rf"(?<![\w'\"])({_ARGUMENT})=({_VALUES})?|^({_ARGUMENT})(?= must| is )")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xbreaks: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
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
    detect.add_argument(
        "-o",
        "--output",
        type=Path,
        action="append",
        default=[],
        metavar="RESULT",
        help="save the result (.nc, .zarr) or the table of breaks (.csv); repeat for several",
    )
    detect.add_argument(
        "--plot",
        type=Path,
        action="append",
        default=[],
        metavar="FIGURE",
        help="draw as .png, .pdf or .svg; repeat for several",
    )
    detect.add_argument("--overwrite", action="store_true", help="replace RESULT and FIGURE")
    for title, flags in (("detection", DETECTING), ("reading FILE", READING)):
        group = detect.add_argument_group(title)
        for name, settings in flags.items():
            group.add_argument(_flag(name), **settings)
            meaning = _SWITCHED_OFF.get(name)
            if meaning:
                group.add_argument(
                    f"--no-{name}", dest=name, action="store_const", const=False, help=meaning
                )
    return parser


def in_terms_of_flags(message: str) -> str:
    """The library's `message` on one line, with ``min_size=5`` spelled ``--min-size 5``."""
    return _MENTION.sub(_as_typed, " ".join(message.splitlines()))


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
