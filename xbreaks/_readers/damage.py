"""One kind of error for a damaged file, whichever library was reading it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def reading(file: Path, kind: str, advice: str = "") -> Iterator[None]:
    """Name the file and the cause, where each library fails in ways of its own."""
    try:
        yield
    except (PermissionError, FileNotFoundError, ImportError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).rstrip(".") or type(error).__name__
        raise ValueError(f"{file.name} cannot be read as {kind} ({cause}).{advice}") from error
