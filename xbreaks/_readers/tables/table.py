"""A table with names, whatever kind of file it came from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from xbreaks._readers.request import Request
from xbreaks._readers.tables.cells import most
from xbreaks._readers.tables.numbers import Numbers, to_numbers


@dataclass(frozen=True)
class Table:
    columns: pd.DataFrame  # indexed by line; numbers where a column is plain, else text
    units: dict[str, str]
    unnamed: set[str]
    decimal: str
    empty_lines: list[int]  # between samples
    request: Request
    _converted: dict[str, Numbers] = field(default_factory=dict, init=False)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def numbers(self, name: str) -> Numbers:
        """A column as numbers, as far as it can be converted."""
        if name not in self._converted:
            self._converted[name] = to_numbers(self.columns[name], self.decimal, self.request)
        return self._converted[name]

    def holds(self, name: str, test: Callable[[str], object]) -> bool:
        """Whether a column is not plain numbers, and most of its cells pass `test`."""
        column = self.columns[name]
        if column.dtype.kind in "biuf":
            return False
        return most(test(str(cell)) for cell in spread(column.dropna().array))


def spread[T](items: Sequence[T], count: int = 100) -> Sequence[T]:
    """About `count` items from all over `items`: enough to guess from, at any file size."""
    return items[:: max(1, len(items) // count)]
