"""The one warning of a read, which gathers all that was skipped or guessed."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple

from xbreaks._readers.request import listing, option, shortened
from xbreaks._warnings import warn

_MAX_FINDING = 300  # characters
_WARNINGS_LOCK = threading.RLock()  # `catch_warnings` changes the state of all threads


class _Note(NamedTuple):
    finding: str
    cure: str
    kind: str
    subject: str | int


_NOTES: ContextVar[list[_Note]] = ContextVar("notes")


def note(finding: str, cure: str, kind: str = "", subject: str | int = "") -> None:
    """Record something that was skipped or guessed, for the warning of the current read.

    Parameters
    ----------
    finding : str
        What was done, as a sentence without its full stop.
    cure : str
        The option that overrides it. A final ``name={}`` is given all subjects of this kind.
    kind, subject
        Of the notes of one kind, the first is told in full, and the others by their subjects,
        such as a column's name or a line's number.
    """
    _NOTES.get().append(_Note(finding, cure, kind or finding, subject))


def left_out(name: str, reason: str, part: str = "column") -> None:
    """Note numbers in the file that do not become a channel."""
    cure = "channels= brings it back. To confirm, set exclude={}"
    note(f"Left out {part} {name!r}, which {reason}", cure, kind=reason, subject=name)


def with_notes[T](read: Callable[..., T], *arguments: object) -> T:
    """Call `read`, and issue its notes as one warning. If it fails, they are dropped.

    Within another such call, the notes go to that one's warning.
    """
    notes: list[_Note] = []
    token = _NOTES.set(notes)
    try:
        result = read(*arguments)
    finally:
        _NOTES.reset(token)
    outer = _NOTES.get(None)
    if outer is not None:
        outer += notes
    elif notes:
        by_kind: dict[str, list[_Note]] = {}
        for one in notes:
            by_kind.setdefault(one.kind, []).append(one)
        with _WARNINGS_LOCK:
            warn("\n".join(map(_told, by_kind.values())))
    return result


@contextlib.contextmanager
def noting_warnings(ignore: str = "") -> Iterator[None]:
    """Turn another library's warnings into notes, but for those that `ignore` matches."""
    with _WARNINGS_LOCK, warnings.catch_warnings(record=True) as caught:
        if ignore:
            warnings.filterwarnings("ignore", ignore)
        yield
    for warning in caught:
        message = str(warning.message).rstrip(".")
        note(message, "", kind=warning.category.__name__, subject=message)


def _told(notes: list[_Note]) -> str:
    """One line for all the notes of a kind."""
    first = notes[0]
    subjects = list(dict.fromkeys(one.subject for one in notes))
    likewise = f" (likewise {listing(subjects[1:])})" if len(subjects) > 1 else ""
    cure = first.cure
    if cure.endswith("={}"):
        advice, _, name = cure.removesuffix("={}").rpartition(" ")
        cure = f"{advice} {option(name, subjects)}."
    return f"{shortened(first.finding, _MAX_FINDING)}{likewise}. {cure}".strip()
