"""The process that xbreaks runs in: its memory, its optional packages, and where warnings point."""

import importlib
import inspect
import math
import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from types import ModuleType

_MAX_UNCHECKED_BYTES = 2**26  # for which it is not worth asking the system
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(n_bytes: float, what: str, cure: str, max_memory: float = math.inf) -> None:
    """Raise if `what` needs more than `max_memory`, or more than this process can have."""
    available = _memory_limit() if n_bytes > _MAX_UNCHECKED_BYTES else math.inf
    if n_bytes > max_memory:
        limit = f"max_memory is {_in_words(max_memory)}"
    elif n_bytes > available:
        limit = f"this process can have {_in_words(available)}"
    else:
        return
    raise ValueError(f"{what} needs about {_in_words(n_bytes)}, and {limit}. {cure}")


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the `extra` that brings it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        # A package that is there but broken is another fault, which the hint would hide.
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"This needs {package}, which is not installed. "
            f'In your clone of xbreaks, run: pip install ".[{extra}]"',
            name=package,
        ) from None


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


def _memory_limit() -> float:
    """The least of the machine's memory, a container's limit, and what a `ulimit` leaves."""
    if sys.platform == "win32":
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    for file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):  # no container, or "max"
            limits.append(int(Path(file).read_text()))
    pages_used = [0] * 6
    with suppress(OSError):  # only Linux tells
        pages_used = [*map(int, Path("/proc/self/statm").read_text().split())]
    for kind, used in ((resource.RLIMIT_AS, pages_used[0]), (resource.RLIMIT_DATA, pages_used[5])):
        cap = resource.getrlimit(kind)[0]
        if cap != resource.RLIM_INFINITY:
            limits.append(max(cap - page * used, 0))
    return min(limits)


def _in_words(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:.3g} MB"
