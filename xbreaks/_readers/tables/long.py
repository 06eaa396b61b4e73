"""Long tables, which have a row for each time and name."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from xbreaks._readers.damage import bad_rows_error
from xbreaks._readers.notes import note
from xbreaks._readers.request import listing
from xbreaks._readers.tables.cells import is_text
from xbreaks._readers.tables.table import Table

is_key = re.compile(
    r"(.*[ _])?(sensor|channel|station|site|device|node|variable|parameter|metric|series|tag|name"
    r"|symbol|ticker|id)([ _]?(id|name|no|number))?",
    re.IGNORECASE,
).fullmatch
_UNIT = re.compile(r"units?|uom", re.IGNORECASE)


def find_keys(table: Table, times: pd.Series, used: Sequence[str]) -> list[str]:
    """The columns that say which series a row belongs to; none if the table is not long."""
    frame = table.columns
    others = [name for name in frame if name not in used and not _UNIT.fullmatch(name)]
    shares_times = times.duplicated(keep=False).mean() > 0.5
    if not shares_times and "value" not in [name.strip("_").lower() for name in others]:
        return []
    named = [n for n in others if is_key(n) and frame[n].dtype.kind != "f"]
    texts = [n for n in others if shares_times and n not in named and table.holds(n, is_text)]
    keys = [n for n in [*named, *texts] if 2 <= frame[n].nunique() <= len(frame) / 2]
    keys = [name for name in keys if not frame[name].hasnans]
    for chosen in [*([key] for key in keys), *(keys[:n] for n in range(2, len(keys) + 1))]:
        repeated = pd.concat([times, frame[chosen]], axis=1).duplicated()
        if not repeated.any():
            return chosen
    if keys and keys[0] in named and repeated.mean() < 0.1:
        line = repeated.idxmax()
        series = str(frame[keys[0]][line])
        message = f"Line {line} gives a second value for {series!r} at {times[line]}."
        raise bad_rows_error(message, frame.index[repeated].tolist(), len(frame))
    return []


def unit_columns(table: Table) -> list[str]:
    """The column that gives each row's unit, if there is one."""
    return [name for name in table.names if _UNIT.fullmatch(name)][:1]


def series_names(table: Table, keys: list[str]) -> pd.Series:
    """For each row, the name of its series."""
    first, *more = (table.columns[key].astype(str).str.strip() for key in keys)
    names = first.str.cat(more, sep=" ") if more else first
    known = names.drop_duplicates()
    alike = known[known.str.normalize("NFKC").str.lower().str.rstrip(".").duplicated(keep=False)]
    if len(alike):
        note(
            f"{listing(alike)} are read as different channels", "If they are one, spell it one way."
        )
    return names


def widen(values: pd.Series, times: pd.Series, series: pd.Series) -> pd.DataFrame:
    """`values` by time, oldest first, and by series, in their order in the file."""
    rows, sorted_times = pd.factorize(times, sort=True)
    columns, names = pd.factorize(series)
    wide = np.full((len(sorted_times), len(names)), np.nan)
    wide[rows, columns] = values
    return pd.DataFrame(wide, sorted_times, names)
