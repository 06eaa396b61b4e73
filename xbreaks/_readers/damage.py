"""The errors for a damaged file, whichever library was reading it, and for damaged rows."""

import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path


@contextlib.contextmanager
def reading(file: Path, kind: str, advice: str = "") -> Iterator[None]:
    """Name the file and the cause, where each library fails in ways of its own."""
    try:
        yield
    except PermissionError, FileNotFoundError, ImportError, MemoryError:
        raise
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise ValueError(f"{file.name} cannot be read as {kind} ({cause}).{advice}") from error


class BadRowsError(ValueError):
    """Some rows of a table cannot be read, while the others may."""

    lines: Collection[int]


def bad_rows_error(message: str, lines: Collection[int], n_rows: int) -> ValueError:
    """The error for these `lines`. If they are not all rows, ``bad_rows="skip"`` gets past it."""
    if len(lines) >= n_rows:
        return ValueError(message)
    error = BadRowsError(message)
    error.lines = lines
    return error
