"""Find the table in a file that has a long preamble, or several tables."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from xbreaks._readers.notes import note
from xbreaks._readers.tables.cells import is_text
from xbreaks._readers.text.header import RUN, is_comment, is_units
from xbreaks._readers.text.rows import Row, split

_YEAR_FIRST = re.compile(r"(1[6-9]|20)\d\d(\d\d|-|$)")  # such times sort as text
_TOP = 50  # lines above the samples, among which the header is looked for


@dataclass
class _Block:
    """Some lines with numbers in them, and the lines of words above."""

    start: int  # positions in the file's lines
    names: Row | None
    numeric: list[int] = field(default_factory=list)


def main_table(lines: Sequence[str], sep: str, header: int | None) -> list[str]:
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
    if max(sizes) < RUN:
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
    top = min(header - 1, block.numeric[-1]) if header else block.numeric[0] - _TOP
    start = max(block.start, top)
    stop = blocks[chosen + 1].start if chosen + 1 < len(blocks) else len(lines)
    return [""] * start + list(lines[start:stop])


def _blocks(lines: Sequence[str], sep: str) -> list[_Block]:
    between = r"\s" if sep == " " else re.escape(sep)
    has_number = re.compile(rf'(?![#%]|//)(?:.*?{between})??[\s"]*[-+$(]?[.,]?\d').match
    blocks: list[_Block] = []
    words: list[int] = []
    for is_numeric, group in itertools.groupby(
        range(len(lines)), lambda i: bool(has_number(lines[i]))
    ):
        if not is_numeric:
            words = list(group)
            continue
        numeric = list(group)
        first = _row(lines, numeric[0], sep)
        above = [_row(lines, i, sep) for i in words[-_TOP:]]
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
    words = [cell.strip() for cell in row.cells if cell.strip()]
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
    if len(block.numeric) < RUN:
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
