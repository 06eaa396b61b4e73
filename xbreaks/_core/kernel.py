"""The one way in which kernels are compiled and cached."""

from __future__ import annotations

import functools
import gc
import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,  # never used, and slow to compile
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
_CACHE_ERRORS = (OSError, EOFError, UnpicklingError)


def kernel(function: Function, **options: Any) -> Function:
    """Compile `function` on first use, and cache the code where a cache can be written."""
    compiled: Any = numba.njit(**_OPTIONS, **options)(function)
    try:
        compiled._cache = _Cache(function)  # what cache=True does, with numba's own class
    except RuntimeError:  # numba found no folder that it may write to
        compiled._cache = _NoCache()
    return cast(Function, compiled)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes no array, and so need not count references to those that it is given.

    That counting takes several times as long as a small regression does, and is slow to compile.
    """
    return kernel(function, _nrt=False)


def subroutine(function: Function) -> Function:
    """A part of a lean kernel. It compiles faster, as a call from Python just runs the source."""
    return cast(Function, register_jitable(**_OPTIONS, _nrt=False)(function))


@functools.cache
def _sources_digest() -> str:
    """A digest of the whole core.

    A kernel's code holds that of the kernels it calls, and the constants it uses. numba looks only
    at the file of the kernel itself.
    """
    core, digest = Path(__file__).parent, hashlib.sha256()
    for file in sorted(filter(Path.is_file, core.rglob("*.py"))):
        digest.update(file.relative_to(core).as_posix().encode() + b"\0" + file.read_bytes())
    return digest.hexdigest()[:16]


class _Files(caching.CompileResultCacheImpl):
    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        # In the name, and not in numba's index: that is written before the code, and on a full
        # disk it would be left pointing to the old code.
        return f"{super().get_filename_base(fullname, abiflags)}.{_sources_digest()}"


class _Cache(caching.FunctionCache):
    """Holds code of the present sources alone, and never stops a call."""

    _impl_class = _Files

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(*_CACHE_ERRORS):
            return super().load_overload(sig, target_context)
        with suppress(OSError):
            self.flush()  # a damaged index would also fail the saving
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        for file in Path(self.cache_path).glob("*.nb[ic]"):
            if _sources_digest() not in file.name:
                with suppress(OSError):
                    file.unlink()
        try:
            super().save_overload(sig, data)
        except _CACHE_ERRORS:
            _say_once(_UNCACHED)


class _NoCache(caching.NullCache):
    def save_overload(self, sig: Any, cres: Any) -> None:
        _say_once(_UNCACHED)


class _CompileNotice(event.Listener):
    """Says why the first call is slow. Loading from the cache does not set it off.

    It also pauses the garbage collector, which would take a tenth of the time.
    """

    _paused_for: Any = None  # the kernel; numba compiles in one thread at a time

    def on_start(self, started: event.Event) -> None:
        compiling = started.data["dispatcher"]
        if (compiling.py_func.__module__ or "").startswith("xbreaks."):
            _say_once(_COMPILING)
            if gc.isenabled():
                self._paused_for = compiling
                gc.disable()

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"] is self._paused_for:
            self._paused_for = None
            gc.enable()


_COMPILING = "xbreaks is compiling its numerical code for this machine, so this call takes longer."
_UNCACHED = (
    "xbreaks cannot save the compiled code, so the next process will compile it again. Free some "
    "disk space, or set NUMBA_CACHE_DIR to a folder that can be written."
)


@functools.cache
def _say_once(message: str) -> None:
    with suppress(OSError):  # standard error may go to the same full disk
        print(message, file=sys.stderr)


event.register("numba:compile", _CompileNotice())
