"""The caller's side of a read: its arguments, and the warning and errors that refer to them.

All that a read skipped or guessed is gathered in one warning. Messages spell an argument as
``name=`` or ``name=value``, which the command line turns into its flag.
"""

import codecs
import contextlib
import threading
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Literal, NamedTuple

from xbreaks._environment import require_memory, warn

CONFIRM_SKIP = "bad_rows='skip' confirms that."
IGNORE_TIMES = "time=False ignores the times."
_MAX_OPTION = 400  # characters, of an option's value in a message
_MAX_FINDING = 300  # characters, of a finding in the warning
_CHUNK_VALUES = 2**22  # in a chunk of chunks="auto", which makes 32 MB
_WARNINGS_LOCK = threading.RLock()  # `catch_warnings` changes the state of all threads
_NOTES: ContextVar[list[_Note]] = ContextVar("notes")


@dataclass(frozen=True)
class Request:
    """The arguments of `open_recording`, checked. None means "work it out"."""

    time: str | Literal[False] | None
    channels: tuple[str, ...] | None
    exclude: tuple[str, ...]
    variable: str | None
    sep: str | None
    decimal: str | None
    encoding: str | None
    header: int | None
    date_order: str | None
    date_format: str | None
    missing: tuple[str, ...]
    bad_rows: str | None
    chunks: int | str | None

    def __post_init__(self) -> None:
        """Refuse a value that is wrong for any file."""
        if not (self.time is None or self.time is False or isinstance(self.time, str)):
            raise TypeError(f"time= takes a name or False, not {self.time!r}.")
        if self.sep is not None and (len(self.sep) != 1 or self.sep in '"\r\n'):
            raise ValueError(f"sep= takes the one character between cells, not {self.sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal= takes '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"date_order= takes 'dmy', 'mdy' or 'ymd', not {self.date_order!r}.")
        if self.date_order and self.date_format:
            raise ValueError("Give date_order= or date_format=, not both.")
        if self.bad_rows not in (None, "skip"):
            raise ValueError(f"bad_rows= takes 'skip', not {self.bad_rows!r}.")
        is_line = isinstance(self.header, int) and self.header >= 1
        if not (self.header is None or self.header is False or is_line):
            raise ValueError(f"header= takes a line number, counted from 1, not {self.header!r}.")
        is_length = isinstance(self.chunks, Integral) and self.chunks is not True
        if not (self.chunks in (None, "auto") or (is_length and int(self.chunks or 0) >= 1)):
            raise ValueError(f"chunks= takes a number of samples or 'auto', not {self.chunks!r}.")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(f"encoding= names an unknown encoding, {self.encoding!r}.") from None

    def missing_in(self, name: str) -> list[str]:
        """The spellings of a gap in one channel: those for all, and those given as name=value."""
        own = (spelling.rpartition("=") for spelling in self.missing)
        return [*self.missing, *(value for key, _, value in own if key and _matches(key, [name]))]

    def missing_numbers(self, name: str) -> list[float]:
        """Those of `missing_in` that are numbers."""
        numbers = []
        for spelling in self.missing_in(name):
            with contextlib.suppress(ValueError):
                numbers.append(float(spelling.replace(",", ".")))
        return numbers

    def select(self, names: Sequence[str], also: Sequence[str] = ()) -> list[int]:
        """Positions in `names` of the channels to keep.

        The names in `also` may be asked for but are no channels, as the time column is not.
        """
        known = [*names, *also]
        dropped = locate_all(self.exclude, known, "exclude")
        wanted: Iterable[int] = range(len(names))
        if self.channels is not None:
            wanted = locate_all(self.channels, known, "channels")
        kept = [i for i in dict.fromkeys(wanted) if i < len(names) and i not in dropped]
        if not kept:
            raise ValueError(f"No channel is left to read. The file has {listing(known)}.")
        return kept


class BadRowsError(ValueError):
    """Some rows of a table cannot be read, while the others may."""

    lines: Collection[int]


class _Note(NamedTuple):
    finding: str
    cure: str
    kind: str
    subject: str | int


def locate(name: str, names: Sequence[str], argument: str) -> int:
    """Position of `name`, or an error that blames `argument` and lists what there is."""
    found = _matches(name, names)
    if not found:
        raise ValueError(f"{argument}= names {name!r}, but the file has {listing(names)}.")
    return found[0]


def locate_all(wanted: Iterable[str], names: Sequence[str], argument: str) -> list[int]:
    """As `locate`, for several names."""
    positions: list[int] = []
    for name in wanted:
        # "a,b" is how lists get typed in a shell, but a name may hold a comma too.
        positions += _matches(name, names) or [
            locate(part, names, argument) for part in name.split(",")
        ]
    return positions


def chunk_length(chunks: int | str, n_channels: int, stored: int = 1) -> int:
    """The samples in a chunk. "auto" takes whole blocks of `stored` samples, if one fits."""
    if not isinstance(chunks, str):
        return int(chunks)
    length = max(1, _CHUNK_VALUES // n_channels)
    return length // stored * stored or length


def require_room(n_bytes: int) -> None:
    require_memory(n_bytes, "Reading the whole recording", "chunks='auto' leaves it on disk.")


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
            warn("\n".join(map(_warning_line, by_kind.values())))
    return result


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


def bad_rows_error(message: str, lines: Collection[int], n_rows: int) -> ValueError:
    """The error for these `lines`. If they are not all rows, ``bad_rows="skip"`` gets past it."""
    if len(lines) >= n_rows:
        return ValueError(message)
    error = BadRowsError(message)
    error.lines = lines
    return error


def listing(items: Iterable[object], max_items: int = 12) -> str:
    """Quote a few items for a message."""
    quoted = [str(i) if isinstance(i, int) else repr(shortened(str(i))) for i in items]
    rest = f" and {len(quoted) - max_items} more" if len(quoted) > max_items else ""
    return ", ".join(quoted[:max_items]) + rest or "none"


def option(name: str, values: Sequence[object]) -> str:
    """An argument as it would be typed, or only its name if the values are too many to show."""
    typed = repr(values[0] if len(values) == 1 else list(values))
    return f"{name}={typed if len(typed) <= _MAX_OPTION else ''}"


def shortened(text: str, max_length: int = 60) -> str:
    return text if len(text) <= max_length else text[: max_length - 3] + "..."


def _matches(name: str, names: Sequence[str]) -> list[int]:
    """Exact matches or, failing that, those that differ in case or outer blanks."""
    exact = [i for i, known in enumerate(names) if known == name]
    return exact or [i for i, known in enumerate(names) if _normalised(known) == _normalised(name)]


def _normalised(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip().casefold())  # macOS splits off accents


def _warning_line(notes: list[_Note]) -> str:
    """One line for all the notes of a kind."""
    first = notes[0]
    subjects = list(dict.fromkeys(one.subject for one in notes))
    likewise = f" (likewise {listing(subjects[1:])})" if len(subjects) > 1 else ""
    cure = first.cure
    if cure.endswith("={}"):
        advice, _, name = cure.removesuffix("={}").rpartition(" ")
        cure = f"{advice} {option(name, subjects)}."
    return f"{shortened(first.finding, _MAX_FINDING)}{likewise}. {cure}".strip()
