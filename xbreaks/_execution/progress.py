"""A progress bar that shows only on long work, and only where someone is watching."""

import sys
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

from xbreaks._environment import in_cluster_task

PATIENCE = 2.0  # seconds of work before a bar appears unasked

# While more work may turn up, a percentage or the time that is left would mislead.
_OPEN_ENDED = "{desc}: {bar} {n_fmt}/{total_fmt} so far [{elapsed}]"


class Progress:
    """The one bar of a call, which closes on leaving ``with``. `wanted` is its ``progress``."""

    def __init__(self, wanted: bool | None, *, is_patient: bool = False) -> None:
        self.enabled = (sys.stderr is not None and _is_watched()) if wanted is None else wanted
        self._is_patient = is_patient or not wanted
        self._show_from = time.monotonic() + PATIENCE * self._is_patient
        self._bar: Any = None
        self._done = 0
        self._looks: dict[str, Any] = {"total": 0}

    def __reduce__(self) -> tuple:
        # A task may refer to the map that runs it. The bar stays with the caller.
        return Progress, (False,)

    def maker(self) -> Callable[[], Progress]:
        """What makes a bar like this one later, in a task that cannot tell who is watching."""
        return partial(Progress, self.enabled, is_patient=self._is_patient)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def begin(self, stage: str, amount: int, *, done: int = 0, is_last: bool = False) -> None:
        """Name the stage that starts, and add its `amount` of work, of which some may be `done`."""
        self._looks = {
            "desc": stage,
            "total": self._looks["total"] + amount,
            "bar_format": None if is_last else _OPEN_ENDED,
        }
        if self._bar is not None:
            is_new = stage != self._bar.desc
            for name, value in self._looks.items():
                setattr(self._bar, name, value)
            widget = getattr(self._bar, "container", None)
            if widget:
                widget.children[1].max = self._bar.total  # a notebook's bar keeps its own total
            if is_new:
                self._bar.refresh()
        self.advance(done)

    def advance(self, amount: int) -> None:
        """Count a piece of work that has ended."""
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
        elif self.enabled and time.monotonic() >= self._show_from:
            self._bar = _tqdm()(**self._looks, initial=self._done, leave=False)


class _ClientsStderr:
    """The standard error of a cluster's clients, for a bar that a worker draws."""

    def write(self, text: str) -> None:
        sys.modules["distributed"].print(text, end="", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    return _in_notebook() or sys.stderr.isatty()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _tqdm() -> Any:
    # tqdm.auto warns in a notebook without widgets, where the text bar does well enough.
    if _in_notebook() and find_spec("ipywidgets"):
        from tqdm.auto import tqdm as widget

        return widget
    from tqdm import tqdm

    return partial(tqdm, file=_ClientsStderr()) if in_cluster_task() else tqdm
