"""Warnings that point at the user's line, however deep in the package they arise."""

from __future__ import annotations

import inspect
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the nearest caller outside xbreaks."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "xbreaks":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
