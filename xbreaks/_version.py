"""The installed version, which pyproject.toml alone states, and its record in a pickle."""

import functools
import importlib.metadata
import operator
import re
import warnings
from collections.abc import Callable
from typing import Any

from xbreaks._environment import warn


@functools.cache
def version() -> str:
    """The version of xbreaks."""
    return importlib.metadata.version("xbreaks")


def version_stamp(what: str) -> Any:
    """An object for the pickle of `what`, which warns when an older xbreaks loads it.

    It loads as ``getattr(this module, "warn_if_newer", warnings.warn)(message)``. Release 0.2.0
    looks at no version and lacks that function, so there it always warns.
    """
    message = (
        f"This {what} was pickled by xbreaks {version()}, which is newer than the installed one. "
        "It may fail, or give wrong results. Upgrade xbreaks."
    )
    module = _CallOnLoad(importlib.import_module, __name__)
    check = _CallOnLoad(getattr, module, "warn_if_newer", warnings.warn)
    return _CallOnLoad(operator.call, check, message)


def warn_if_newer(message: str) -> None:
    """Issue the `message` if the version in it is newer than ours. Pickles name this function."""
    if _release_in(message) > _release_in(version()):
        warn(message)


def _release_in(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+(?:\.\d+)+", text)[0].split(".")]


class _CallOnLoad:
    """Is unpickled as ``function(*arguments)``."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._call = (function, arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call
