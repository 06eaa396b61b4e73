"""How the numerical kernels are compiled with numba: decorators, a disk cache and a SIMD type.

The SIMD type holds `LANES` numbers, so that a kernel solves as many small problems at once. A
kernel `load`s a row of a C-ordered (row, LANES) array, subtracts and multiplies such rows, and
`store`s one. Each of those is one or two of the processor's vector instructions. The compiler finds
these by itself only in long loops, and the loops of a small regression are short.
"""

import functools
import gc
import hashlib
import operator
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import caching, event
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

# Reordering sums lets loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,  # never used, and slow to compile
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
# A docstring or a comment. Other strings are matched to be kept, since they may hold a "#".
_PROSE = re.compile(rb'(?s)"{3}.*?"{3}|#[^\n]*|(?P<string>"[^"\n]*")')

_COMPILING = "xbreaks is compiling its numerical code for this machine, so this call takes longer."
_UNCACHED = (
    "xbreaks cannot save the compiled code, so the next process will compile it again. Free some "
    "disk space, or set NUMBA_CACHE_DIR to a folder that can be written."
)

LANES = 8  # doubles in a SIMD vector
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ROWS = types.Array(types.float64, 2, "C")


def kernel[Function: Callable[..., Any]](function: Function, **options: Any) -> Function:
    """Compile `function` on first use, and cache the code where a cache can be written."""
    compiled: Any = numba.njit(**_OPTIONS, **options)(function)
    try:
        compiled._cache = _Cache(function)  # what cache=True does, with numba's own class
    except RuntimeError:  # numba found no folder that it may write to
        compiled._cache = _NoCache()
    return cast(Function, compiled)


def lean_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """A kernel that makes no array, and so need not count references to those that it is given.

    That counting takes several times as long as a small regression does, and is slow to compile.
    """
    return kernel(function, _nrt=False)


def subroutine[Function: Callable[..., Any]](function: Function) -> Function:
    """A part of a lean kernel. It compiles faster, as a call from Python just runs the source."""
    return cast(Function, register_jitable(**_OPTIONS, _nrt=False)(function))


@functools.cache
def _sources_digest() -> str:
    """A digest of the whole core, less its comments, docstrings and blank lines.

    A kernel's code holds that of the kernels it calls, and the constants it uses. numba looks only
    at the file of the kernel itself. Parsing the core would delay each process by 0.1 s.
    """
    core, digest = Path(__file__).parent, hashlib.sha256()
    for file in sorted(filter(Path.is_file, core.rglob("*.py"))):
        code = _PROSE.sub(rb"\g<string>", file.read_bytes())
        lines = filter(None, map(bytes.rstrip, code.splitlines()))
        digest.update(b"\n".join([file.relative_to(core).as_posix().encode(), *lines, b""]))
    return digest.hexdigest()[:16]


class _CacheFiles(caching.IndexDataCacheFile):
    """A kernel's code, in a file for each signature that is named by a digest of it.

    numba numbers its files, and lists them in an index that it writes first. After a full disk, or
    two processes that compile at once, that index names the code of another signature.
    """

    def __init__(self, folder: str, base: str) -> None:
        super().__init__(folder, base, None)
        self._base = Path(folder, f"{base}.{_sources_digest()}")

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        with self._open_for_write(str(self._file(key))) as file:  # whole or not at all
            file.write(_checksum(key, content) + content)

    def load(self, key: Any) -> Any:
        """The code, or None if its file is missing, damaged or another's."""
        with suppress(OSError), self._file(key).open("rb") as file:
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
            if checksum == _checksum(key, content):
                return pickle.loads(content)
        return None

    def _file(self, key: Any) -> Path:
        return Path(f"{self._base}.{_checksum(key).hex()[:16]}.nbc")


def _checksum(key: Any, content: bytes = b"") -> bytes:
    """A digest of numba's `key`, which has the signature and the processor, and of `content`."""
    versions = (sys.version, numba.__version__, np.__version__)
    return hashlib.sha256(repr((versions, key)).encode() + content).digest()


class _Cache(caching.FunctionCache):
    """Holds code of the present sources alone, and never stops a call."""

    def __init__(self, function: Callable) -> None:
        super().__init__(function)
        # numba's own name has the kernel's line number, which a new comment would change.
        module = function.__module__.rpartition(".")[2]
        self._cache_file = _CacheFiles(self.cache_path, f"{module}.{function.__qualname__}")

    def save_overload(self, sig: Any, data: Any) -> None:
        for file in Path(self.cache_path).glob("*.nb[ic]"):
            if _sources_digest() not in file.name:
                with suppress(OSError):
                    file.unlink()
        try:
            super().save_overload(sig, data)
        except OSError:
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


@functools.cache
def _say_once(message: str) -> None:
    with suppress(OSError):  # standard error may go to the same full disk
        print(message, file=sys.stderr)


event.register("numba:compile", _CompileNotice())


class _Lanes(types.Type):
    """numba's type for a SIMD vector."""

    def __init__(self) -> None:
        super().__init__("xbreaks.Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, array: Any, row: Any) -> Any:
    data = context.make_array(_ROWS)(context, builder, array).data
    first = builder.gep(data, [builder.mul(row, row.type(LANES))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _load(_: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, *arguments), align=8)

    return _Lanes()(_ROWS, types.intp), generate


def _store(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, *arguments[:2]), align=8)

    return types.void(_ROWS, types.intp, _Lanes()), generate


def _define_operator(function: Callable, instruction: str) -> None:
    """Compile `function` of two SIMD vectors to one LLVM `instruction`."""

    @type_callable(function)
    def _type(_: Any) -> Callable:
        return lambda one, other: one if one == other == _Lanes() else None

    @lower_builtin(function, _Lanes, _Lanes)
    def _generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])


load: Any = intrinsic(_load)  # (array, row)
store: Any = intrinsic(_store)  # (array, row, lanes)
if vars(config)["DISABLE_JIT"]:  # kernels then run as Python, in which a row is an array
    load, store = functools.partial(np.take, axis=0), operator.setitem
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
