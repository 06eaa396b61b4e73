"""Cut a table out of delimited text: which lines are its samples, and their cells by column.

Around it there may be a preamble, comments, totals and other tables.
"""

import io
import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import pandas as pd

from xbreaks._readers.assemble import distinct
from xbreaks._readers.cells import MISSING, YEAR, Table, find_decimal, is_text, is_value, subsample
from xbreaks._readers.dialect import CONTROL, HEAD_ROWS, Row, find_separator, split, split_rows
from xbreaks._readers.header import MIN_RUN, Header, find_header, is_comment, is_markup, is_units
from xbreaks._readers.request import CONFIRM_SKIP, Request, bad_rows_error, note, shortened

_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totale?s?|summe|sum|gesamt|mean|average|avg|median|min|max|std)\b",
    re.IGNORECASE,
)
_PERIOD = re.compile(rf"{YEAR.pattern}[- /]?(?:(?P<quarter>Q\d)|(?P<month>[A-Za-z]{{3}}|M?\d\d?))?")
# pandas matches case; other spellings are caught later, cell by cell.
_MISSING = sorted({*MISSING, *map(str.upper, MISSING), *map(str.title, MISSING), "NaN"})
_YEAR_FIRST = re.compile(rf"{YEAR.pattern}(\d\d|-|$)")  # such times sort as text
_MAX_HEADER_LINES = 50  # above the samples, among which the header is looked for


@dataclass
class _Block:
    """Some lines with numbers in them, and the lines of words above."""

    start: int  # positions in the file's lines
    names: Row | None
    numeric: list[int] = field(default_factory=list)


def read_table(
    lines: Sequence[str], request: Request, decimal: str | None, skipped: Collection[int]
) -> Table:
    """Cut the table out of `lines`, leaving titles, comments, totals and `skipped` lines behind.

    `decimal` is the mark, if it is known.
    """
    lines = ["#" if number in skipped else line for number, line in enumerate(lines, start=1)]
    _check_is_text(lines)
    sep = request.sep or find_separator(lines)
    table = _main_table(lines, sep, request.header)
    head = list(itertools.islice((r for r in split_rows(table, sep) if not r.is_blank), HEAD_ROWS))
    header = find_header(head, sep, request.header)
    if not request.header:
        _note_preamble(lines[: header.first_line - 1], sep, header)
    samples, others, empty = _sample_rows(split_rows(table, sep), header, sep, request)
    others += _pop_footer(samples, header, sep)
    if not request.bad_rows:
        _note_others([*header.skipped, *others], header)
    if request.time is not False:
        samples = _one_frequency(samples, sep)
    cells = (cell for text in subsample(list(samples.values())) for cell in split(text, sep))
    decimal = decimal or find_decimal(list(cells), sep)
    columns = _read_csv(samples, len(header.names), sep, decimal, as_text=bool(request.date_format))
    # A separator at the end of each line makes a column with no name and nothing in it.
    used = [j for j, name in enumerate(header.names) if name or columns[j].notna().any()]
    names = distinct([header.names[j] or f"column_{j + 1}" for j in used])
    return Table(
        columns=columns[used].set_axis(names, axis=1),
        units={name: header.units[j] for name, j in zip(names, used, strict=True)},
        unnamed={name for name, j in zip(names, used, strict=True) if not header.names[j]},
        decimal=decimal,
        empty_lines=[line for line in empty if line < columns.index[-1]],
        request=request,
    )


def _check_is_text(lines: Sequence[str]) -> None:
    """Refuse the lines of binary data that a logger writes when it loses power."""
    has_control = re.compile(CONTROL).search
    damaged = [number for number, line in enumerate(lines, start=1) if has_control(line)]
    if damaged:
        raise bad_rows_error(f"Line {damaged[0]} holds binary data.", damaged, len(lines))


def _main_table(lines: Sequence[str], sep: str, header: int | None) -> list[str]:
    """`lines` with all but one table blanked out, so that each line keeps its number.

    That is the one at line `header` or else the first that is not much shorter than the longest.
    """
    blocks = _blocks(lines, sep)
    if not blocks[0].numeric:
        return list(lines)
    # The lines of a preamble begin with a word, those of a table with a number or nothing.
    begins_as_sample = re.compile(rf'[ "]*[-+.]?\d|{re.escape(sep)}').match
    sizes = [sum(1 for i in block.numeric if begins_as_sample(lines[i])) for block in blocks]
    are_tables = [
        block.names is not None or 2 * size > len(block.numeric)
        for block, size in zip(blocks, sizes, strict=True)
    ]
    if max(sizes) < MIN_RUN:
        sizes = [len(block.numeric) for block in blocks]
    if header:
        chosen = max(i for i, block in enumerate(blocks) if block.start < header)
    else:
        chosen = next(i for i, size in enumerate(sizes) if 2 * size >= max(sizes))
    others = [b for i, b in enumerate(blocks) if i > chosen or (i < chosen and are_tables[i])]
    if others and not header:
        line = others[0].names.line if others[0].names else others[0].numeric[0] + 1
        note(
            f"Skipped {len(others)} other table(s), first on line {line}",
            "header= gives the line of the names of the table to read.",
        )
    block = blocks[chosen]
    top = min(header - 1, block.numeric[-1]) if header else block.numeric[0] - _MAX_HEADER_LINES
    start = max(block.start, top)
    stop = blocks[chosen + 1].start if chosen + 1 < len(blocks) else len(lines)
    return [""] * start + list(lines[start:stop])


def _blocks(lines: Sequence[str], sep: str) -> list[_Block]:
    """The file's tables, or one block without numbers if it has none."""
    between = r"\s" if sep == " " else re.escape(sep)
    has_number = re.compile(rf'(?![#%]|//)(?:.*?{between})??[\s"]*[-+$(]?[.,]?\d').match
    blocks: list[_Block] = []
    words: list[int] = []
    runs = itertools.groupby(range(len(lines)), lambda i: bool(has_number(lines[i])))
    for is_numeric, group in runs:
        if not is_numeric:
            words = list(group)
            continue
        numeric = list(group)
        first = _row(lines, numeric[0], sep)
        above = [_row(lines, i, sep) for i in words[-_MAX_HEADER_LINES:]]
        names = next((row for row in above[::-1] if _are_names(row, first)), None)
        if not blocks:
            blocks.append(_Block(0, names))
        elif names and _starts_anew(blocks[-1], names, above, first, lines, sep):
            blocks.append(_Block(words[0], names))
        blocks[-1].numeric += numeric
    return blocks or [_Block(0, None)]


def _row(lines: Sequence[str], position: int, sep: str) -> Row:
    return Row(position + 1, lines[position], split(lines[position], sep))


def _are_names(row: Row, sample: Row) -> bool:
    words = [cell for cell in row.stripped if cell]
    return (
        len(set(words)) == len(words) >= max(2, sample.width - 1)
        and row.width <= len(sample.cells) + 1
        and all(map(is_text, words))
        and not (is_comment(row) or is_units(row) or row.text.count('"') % 2)
    )


def _starts_anew(
    block: _Block, names: Row, above: list[Row], first: Row, lines: Sequence[str], sep: str
) -> bool:
    """Whether `names` begin another table, and do not merely interrupt `block`."""
    if len(block.numeric) < MIN_RUN:
        return False
    began, ended = (_row(lines, block.numeric[i], sep) for i in (0, -1))
    if block.names is None or block.names.cells != names.cells:
        # Between blanks, any remark of the right length looks like names.
        return sep != " " or len(above) > 1 or len(ended.cells) != len(first.cells)
    # Joined files repeat their names too, but their first column carries on.
    begin, end, new = began.cell(0), ended.cell(0), first.cell(0)
    before = [row for row in above if row.line < names.line]
    if before and len(new) < min(len(begin), len(end)) - 1 and len(begin) == len(end):
        return True  # years after months, say
    goes_back = new == begin or (_YEAR_FIRST.match(new) and begin <= new < end)
    return bool(goes_back) and not all(row.is_blank for row in before)


def _note_preamble(lines: Sequence[str], sep: str, header: Header) -> None:
    """Note the lines above the table, but for those that the file marks as comments."""
    # With the line of the names given, the rows above would add nothing to them.
    cure = "header= gives the line of names."
    if header.first_line == header.line:
        cure = f"header={header.line} confirms that."
    for number, text in enumerate(lines, start=1):
        row = Row(number, text, [])
        if text.strip(f'{sep}" \t') and not (is_comment(row) or is_markup(row)):
            finding = f"Skipped line {number}, above the table: {shortened(text.strip())!r}"
            note(finding, cure, kind="preamble", subject=number)


def _sample_rows(
    rows: Iterator[Row], header: Header, sep: str, request: Request
) -> tuple[dict[int, str], list[Row], list[int]]:
    """The text of each sample by its line, the body's other rows, and its empty lines."""
    samples, others, empty, short, commented, remarked, misfits = {}, [], [], [], [], [], []
    width = len(header.names)
    needed = max(header.value_columns, default=0) + 1
    for row in rows:
        if is_comment(row):
            if 0 < header.line < row.line and row.width == width and is_value(row.cells[-1]):
                commented.append(row.line)
        elif row.line < header.first_data_line:
            continue
        elif row.is_blank:
            empty.append(row.line)
        elif _repeats_names(row, header):
            others.append(row)
        elif len(row.cells) == width:
            samples[row.line] = row.text
        elif not any(map(is_value, row.cells)):
            others.append(row)
        elif _is_misfit(row, header, sep):
            misfits.append(row)
        else:
            samples[row.line] = row.text
            if len(row.cells) < needed:
                short.append(row.line)
            if row.width > width:
                remarked.append(row.line)
    # A few rows of another shape at the very end are notes, or were cut off.
    if misfits and (len(misfits) > MIN_RUN or misfits[0].line < max(samples, default=math.inf)):
        raise _misfit_error(misfits, len(samples), header)
    if short and request.bad_rows and len(short) < len(samples):
        raise bad_rows_error("Some rows end early.", short, len(samples))
    if short:
        finding = f"{len(short)} row(s) end early, first on line {short[0]}. The rest is missing"
        note(finding, "bad_rows='skip' leaves them out.")
    if remarked and not request.bad_rows:
        note(f"Ignored remarks after the last column, first on line {remarked[0]}", CONFIRM_SKIP)
    if commented and not request.bad_rows:
        finding = f"Skipped {len(commented)} sample(s) marked as comments, from line {commented[0]}"
        note(finding, CONFIRM_SKIP)
    return samples, others + misfits, empty


def _repeats_names(row: Row, header: Header) -> bool:
    return row.cell(0) == header.names[0] and row.stripped == header.names


def _is_misfit(row: Row, header: Header, sep: str) -> bool:
    """Whether a row's cells may have slipped into other columns. Words after a number have not."""
    width = len(header.names)
    if row.width <= width:
        return sep == " "
    are_words = all(map(is_text, row.cells[width : row.width]))
    return not (are_words and width - 1 in header.value_columns)


def _misfit_error(misfits: Sequence[Row], n_samples: int, header: Header) -> ValueError:
    first = misfits[0]
    other = f"line {header.line} has" if header.line else "most have"
    message = (
        f"Line {first.line} has {first.width} cells, but {other} {len(header.names)}. "
        "Quote any cell that holds the separator."
    )
    if header.line and len(misfits) > n_samples:
        message += " If the names are too few or too many, header=False reads without them."
    return bad_rows_error(message, [row.line for row in misfits], len(misfits) + n_samples)


def _pop_footer(samples: dict[int, str], header: Header, sep: str) -> list[Row]:
    """Remove totals and notes from the end of `samples`, and return them."""
    footer: list[Row] = []
    for line in list(itertools.islice(reversed(samples), HEAD_ROWS)):
        row = Row(line, samples[line], split(samples[line], sep))
        cells = row.at(header.value_columns)
        is_note = any(map(is_text, cells)) and not any(map(is_value, cells))
        is_total = any(map(_SUMMARY.match, cells)) or row.cell(0).lower() == "total"
        if not (is_note or is_total):
            break
        footer.append(row)
        del samples[line]
    if not samples:
        raise ValueError("The file has no rows of numbers below its column names.")
    return footer


def _note_others(rows: Sequence[Row], header: Header) -> None:
    """Note the rows below the names that are no samples."""
    for row in sorted(rows):
        if _repeats_names(row, header):
            reason, shown = "repeats the column names", ""
        else:
            reason, shown = "is not a sample", f": {shortened(row.text)!r}"
        if not is_markup(row):
            finding = f"Skipped line {row.line}, which {reason}{shown}"
            note(finding, CONFIRM_SKIP, kind=reason, subject=row.line)


def _one_frequency(samples: dict[int, str], sep: str) -> dict[int, str]:
    """The longest part of a table that goes through its years more than once, as by quarters."""

    def kind(line: int) -> str | None:
        found = _PERIOD.fullmatch(samples[line].partition(sep)[0].strip('" '))
        return found and (found.lastgroup or "year")

    runs = [list(run) for _, run in itertools.groupby(samples, kind)] if kind(min(samples)) else []
    kinds = {kind(run[0]) for run in runs if len(run) >= MIN_RUN} - {None}
    if not 1 < len(runs) == len(kinds):
        return samples
    kept = max(runs, key=len)
    note(
        f"The table has {len(runs)} kinds of period. Read lines {kept[0]} to {kept[-1]}, the most "
        "frequent kind",
        "time=False reads all rows.",
    )
    return {line: samples[line] for line in kept}


def _read_csv(
    samples: dict[int, str], width: int, sep: str, decimal: str, as_text: bool
) -> pd.DataFrame:
    """Let pandas convert the plain columns, which is many times faster than cell by cell."""
    # pandas takes the number of columns from the first row, which may be a short one.
    numbering = sep.join(map(str, range(width)))
    frame = pd.read_csv(
        io.BytesIO("\n".join([numbering, *samples.values()]).encode()),
        sep=sep,
        header=0,
        names=range(width),
        usecols=range(width),
        index_col=False,
        skipinitialspace=True,
        skip_blank_lines=False,
        decimal=decimal,
        dtype=str if as_text else None,
        keep_default_na=False,
        na_values=_MISSING,
        low_memory=False,
    )
    return frame.set_axis(list(samples))
