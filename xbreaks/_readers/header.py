"""Find the column names, and their units, among the rows above the data."""

import itertools
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from xbreaks._readers.cells import YEAR, is_missing, is_text, is_time, is_value, most
from xbreaks._readers.dialect import Row, split
from xbreaks._readers.request import note

MIN_RUN = 3  # consecutive data rows that are the table, and not details above it
_COMMENT = re.compile(r"\s*(#|%|//)+ *")
_ERROR_FIRST = re.compile(r"\s*(#\w[^\s,;|]*)")
# A line drawn below the names, or the widths and types of an RDB file's columns, as in "5s 14n".
_RULE = re.compile(r"[-=:|+,;#%\s]+|(\d+[sdn]\s+)+\d+[sdn]\s*")
_PROSE = re.compile(r"[:=]( |$)|\w+ \w+ \w+ \w")
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³].*|-|1|[kMmµμunhcd]?(V|A|W|Wh|Pa|bar|Hz|g|m|s|l|L|N|Nm|J|T|K|S|Ohm)"
    r"|C|F|[Dd]eg(rees)? ?[CF]?|[Vv]olts|rad|rpm|psi|ppm|ppb|dB|sec|min|h|counts|TS|RN|UTC|USD|EUR"
    r"|yr|mo|dy|hr|mn|degT|ft|mi|nmi|kn|mph"
)
_UNIX_TIME = re.compile(r"1\d{9}(\.\d*)?")


@dataclass(frozen=True)
class Header:
    """The top of a table. Lines are counted from 1."""

    names: list[str]  # "" where a column has none
    units: list[str]
    line: int  # of the names; 0 if there are none
    first_line: int  # of the names or the rows that add to them, or else of the samples
    first_data_line: int
    skipped: list[Row]  # between the names and the samples
    value_columns: list[int]  # those that hold numbers or times


def find_header(rows: Sequence[Row], sep: str, line: int | None) -> Header:
    """Read the top of the table from its first non-blank `rows`; `line` overrides the search."""
    typical = _typical_rows(rows)
    later = typical[len(typical) // 2 :]  # the first ones may be details above a short table
    width = statistics.mode(len(row.cells) for row in later)
    columns = [j for j in range(width) if _holds_values(typical, j)]
    is_dated = bool(columns) and most(is_time(row.cell(columns[0])) for row in typical)
    if line is None:
        names = _guess_names(rows, sep, width, columns)
    else:
        names = _as_names(_row_at(rows, line), sep, width) if line else None
    below = [row for row in rows if row.line > (names.line if names else 0)]
    start = _first_data(below, columns, after_names=names is not None, is_dated=is_dated)
    if names is None:
        start = _first_fitting([row for row in rows if row.line >= start], width)
        if line is None:
            note(
                f"Found no column names, so line {start} is read as data",
                "header= gives their line, and header=False confirms that there are none.",
            )
        return Header([""] * width, [""] * width, 0, start, start, [], columns)
    # R leaves out the name above its row labels. With commas, the cause is a decimal comma.
    has_label = [row.width == len(names.cells) + 1 for row in (_row_at(rows, start), *later)]
    short = sep != "," and has_label[0] and most(has_label)
    top = [row for row in rows if row.line < start and not _RULE.fullmatch(row.text)]
    cells, taken = _stacked_names(names, top, columns) if line is None else (names.cells, [])
    labels = [""] * short + [" ".join(cell.split()) for cell in cells]
    rest = [row for row in top if row.line > names.line and row not in taken]
    units, skipped = _units(rest, sep, len(labels))
    first_line = min(row.line for row in [names, *taken])
    return Header(labels, units, names.line, first_line, start, skipped, columns)


def is_comment(row: Row) -> bool:
    """Whether a row begins with a comment's mark, and not with a gap such as #N/A."""
    first = _ERROR_FIRST.match(row.text)
    return bool(_COMMENT.match(row.text)) and not (first and is_missing(first[1]))


def is_markup(row: Row) -> bool:
    """Whether a row is a rule, a code fence or a declaration, and so says nothing to a reader."""
    return bool(_RULE.fullmatch(row.text)) or row.text.lstrip('"').startswith(("```", "sep="))


def is_units(row: Row) -> bool:
    return most(_UNIT.fullmatch(cell) for cell in row.stripped if cell)


def _typical_rows(rows: Sequence[Row]) -> list[Row]:
    """The last few rows that hold values, which are the least likely to be a title."""
    with_values = (row for row in reversed(rows) if any(map(is_value, row.cells)))
    typical = list(itertools.islice(with_values, 30))[::-1]
    if not typical:
        raise ValueError("The file has no rows of numbers. If it should have, set sep=.")
    return typical


def _holds_values(rows: Sequence[Row], column: int) -> bool:
    return most(is_value(row.cell(column)) for row in rows if not is_missing(row.cell(column)))


def _is_data(row: Row, columns: Sequence[int]) -> bool:
    cells = row.at(columns)
    if not cells or is_text(cells[0]) or is_comment(row):
        return False
    return sum(map(is_value, cells)) >= max(1, sum(map(is_text, cells)))


def _row_at(rows: Sequence[Row], line: int) -> Row:
    for row in rows:
        if row.line == line:
            return row
    raise ValueError(f"header= points to line {line}, which holds no names.")


def _as_names(row: Row, sep: str, width: int) -> Row:
    """Split a row as names: NumPy writes them as a comment, and they may hold blanks."""
    text = row.text
    if is_comment(row) and (row.cell(0) != "#" or sep == " "):
        text = _COMMENT.sub("", text, count=1)
    cells = split(text, sep)
    if sep == " " and len(cells) > width:
        for gap in (r" {2,}", r" +(?![ \[(])"):  # "flow rate  level", "time (s) flow"
            wider = re.split(gap, text)
            if len(wider) == width:
                return row._replace(cells=wider)
    return row._replace(cells=cells)


def _guess_names(rows: Sequence[Row], sep: str, width: int, columns: Sequence[int]) -> Row | None:
    above = rows[: _start_of_run(rows, columns)]
    candidates = [_as_names(row, sep, width) for row in above]
    candidates = [row for row in candidates if _may_name(row, candidates, columns, width)]
    return _best_names(candidates, columns) or _numbered_names(rows, columns)


def _start_of_run(rows: Sequence[Row], columns: Sequence[int]) -> int:
    """Position of the first few data rows in a row; of the first at all in a tiny table."""
    for length in (MIN_RUN, 1):
        for i in range(len(rows) - length + 1):
            if all(_is_data(row, columns) for row in rows[i : i + length]):
                return i
    return len(rows)


def _may_name(row: Row, above: Sequence[Row], columns: Sequence[int], width: int) -> bool:
    """A comment names the columns only as NumPy's does: last of all, and a word or two for each."""
    if not is_comment(row):
        return True
    later = [one for one in above if one.line > row.line and not _RULE.fullmatch(one.text)]
    is_prose = any(_PROSE.search(cell) for cell in row.stripped)
    fits = max(columns, default=0) < row.width <= width
    return fits and not is_prose and all(map(is_units, later))


def _best_names(rows: Sequence[Row], columns: Sequence[int]) -> Row | None:
    """The row that is most like names; the lowest one in a tie."""
    candidates = [
        row
        for row in rows
        if 2 * sum(map(bool, row.at(columns))) >= len(columns) > 0
        and not _is_data(row, columns)
        and not (row.width <= max(columns) and any(map(is_value, row.cells)))  # "Rate,100"
        and not all(map(is_missing, row.cells))
        and not is_markup(row)
    ]
    if not candidates:
        return None
    *others, best = sorted(candidates, key=lambda row: _rank(row, columns))
    alike = (best.line - 1, best.width, _rank(best, columns))
    rivals = (row for row in others if (row.line, row.width, _rank(row, columns)) == alike)
    has_rival = not all(map(is_comment, rivals)) and not _n_repeats(best.cells, columns)
    # A first sample with a word in it looks like names too.
    has_decimals = any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in best.stripped)
    if has_rival or has_decimals:
        note(f"Took line {best.line} as column names", "header= confirms or changes that.")
    return best


def _rank(row: Row, columns: Sequence[int]) -> tuple:
    """How much `row` looks like names, the weightiest sign first."""
    cells = row.at(columns)
    n_filled = sum(map(bool, cells))
    is_wordy = most(not is_value(cell) for cell in cells)
    return n_filled, not is_value(cells[0]), is_wordy, not is_units(row), len(set(cells))


def _numbered_names(rows: Sequence[Row], columns: Sequence[int]) -> Row | None:
    """A row of years, or the 0, 1, 2, ... that pandas writes above columns without names."""
    first = next((row for row in rows if _is_data(row, columns)), rows[0])
    years = [int(cell) for cell in first.at(columns) if YEAR.fullmatch(cell)]
    if len(years) == len(columns) >= 12 and years == list(range(years[0], years[-1] + 1)):
        return first
    cells = first.stripped[not first.cell(0) :]
    if cells != [str(j) for j in range(len(cells))]:
        return None
    if first.cell(0):
        if all(cell.isdigit() for row in rows[:20] for cell in row.stripped):
            return None
        note(f"Took line {first.line} as column names", "header=False reads it as data.")
    return first


def _first_data(
    rows: Sequence[Row], columns: Sequence[int], after_names: bool, is_dated: bool
) -> int:
    """The first line of samples. Below the names, one with a bad cell counts: it is reported."""
    for row in rows:
        cells = row.at(columns)
        if is_comment(row) or _RULE.fullmatch(row.text):
            continue
        # A row of codes has a label with a colon, or no digit where the samples have their date.
        label = row.cell(0)
        if 0 in columns and (label.endswith(":") or (is_dated and not re.search(r"\d", label))):
            continue
        if all(cell and is_missing(cell) for cell in cells):
            return row.line
        has_values = any(map(is_value, cells)) and not (is_units(row) and any(map(is_text, cells)))
        if has_values if after_names else _is_data(row, columns):
            return row.line
    raise ValueError("The file has no rows of numbers below its column names.")


def _first_fitting(rows: Sequence[Row], width: int) -> int:
    """The first line of samples where no names mark it. Numbers about the recording may lead.

    Those have fewer cells, or give all channels the time of the start and then their rate.
    """
    rows = rows[next((i for i, row in enumerate(rows[:MIN_RUN]) if len(row.cells) == width), 0) :]
    are_stamps = [bool(_UNIX_TIME.fullmatch(row.cell(0))) for row in rows[:4]]
    are_uniform = all(len(set(row.stripped)) == 1 for row in rows[:2])
    return rows[2 if are_uniform and are_stamps == [True, False, False, False] else 0].line


def _stacked_names(
    names: Row, top: Sequence[Row], columns: Sequence[int]
) -> tuple[list[str], list[Row]]:
    """The names, with what the rows next to them add, and those rows."""
    cells = names.stripped
    near = [
        row
        for row in top
        if abs(row.line - names.line) <= 3
        and len(row.cells) == len(cells)
        and not (is_comment(row) or is_units(row))
    ]
    # Under several rows of names, pandas gives that of its index a row of its own.
    taken = [row for row in near[-1:] if row.line > names.line and row.width == 1 < len(cells)]
    levels = [row for row in near if row.width > 1]
    if _n_repeats(cells, columns) and len(levels) > 1:
        # Only a row above can span, and only columns that nothing else tells apart.
        stacked = _joined([row.cells for row in levels])
        shared = {name for name in stacked if stacked.count(name) > 1}
        repeats = [bool(cell) and name in shared for cell, name in zip(cells, stacked, strict=True)]
        parts = [_spanning(row, repeats) if row.line < names.line else row.cells for row in levels]
        joined = _joined(parts)
        joined[0] = joined[0] if cells[0] in cells[1:] else cells[0]
        if _n_repeats(joined, columns) < _n_repeats(cells, columns):
            cells, taken = joined, [*taken, *levels]
    if taken and taken[0].width == 1:
        cells[0] = taken[0].cell(0)
    return cells, taken


def _joined(levels: Sequence[Sequence[str]]) -> list[str]:
    return [" ".join(" ".join(parts).split()) for parts in zip(*levels, strict=True)]


def _spanning(row: Row, may_share: list[bool]) -> list[str]:
    """A name for each column, where one that spans several stands above the first of them."""
    cells = [""]
    for cell, shares in zip(row.cells, may_share, strict=True):
        cells.append(cell.strip() or cells[-1] * shares)
    return cells[1:]


def _n_repeats(cells: Sequence[str], columns: Sequence[int]) -> int:
    named = [cells[j] for j in columns if j < len(cells)]
    return len(named) - len(set(named))


def _units(rows: Sequence[Row], sep: str, width: int) -> tuple[list[str], list[Row]]:
    """The units in the rows between the names and the data, and the rows that hold none."""
    bare = [_as_names(row, sep, width) for row in rows]
    fitting = (row for row in bare if not is_comment(row) or len(row.cells) == width)
    units = next(filter(is_units, fitting), None)
    others = [row for row in bare if row is not units and not is_comment(row)]
    cells = [units.cell(j).strip("[]()") if units else "" for j in range(width)]
    return ["" if is_missing(cell) else cell for cell in cells], others
