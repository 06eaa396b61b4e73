"""The breaks of some files as one CSV table, which is safe to open in a spreadsheet."""

import csv
import re
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

# A spreadsheet takes a cell for a formula if it starts with one of these signs, also after blanks
# or at full width. Some split rows at semicolons or tabs, so a cell can also start after those.
_SIGNS = "-=+@\uff0d\uff1d\uff0b\uff20"
_FORMULA_START = re.compile(rf"(^|[;\t\r\n])(?=[\s\"]*[{_SIGNS}])")


def save_table(summaries: Mapping[Path, pd.DataFrame], path: Path) -> None:
    """Write a row for each break, from the summary of each file."""
    columns = list(dict.fromkeys(name for summary in summaries.values() for name in summary))
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(["file", "breakpoint", *columns])
        for file, summary in summaries.items():
            for row in summary.reindex(columns=columns).itertuples():
                writer.writerow(map(_cell, [file, *row]))


def _cell(value: Any) -> Any:
    """A number as it is, and anything else as text. An apostrophe keeps text from being run."""
    if pd.isna(value):
        return ""
    if isinstance(value, Real):
        return value
    return _FORMULA_START.sub(r"\1'", str(value))
