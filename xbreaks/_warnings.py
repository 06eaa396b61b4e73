"""Warnings that point at the user's line, however deep in the package they arise."""

import inspect
import sys
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the nearest caller outside xbreaks.

    From a cluster's worker it goes to the client, since the user does not see the worker's own.
    """
    if in_cluster_task():
        sys.modules["distributed"].warn(message, category)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "xbreaks":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def in_cluster_task() -> bool:
    """Whether this thread is at work for a worker of dask.distributed."""
    try:
        sys.modules["distributed"].get_worker()
    except KeyError, ValueError:
        return False
    return True
