"""Kernels compile once for the same sources, say so, and do without a cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import recording

from xbreaks._core import kernel

INNER = "from ..kernel import kernel\n@kernel\ndef inner(): return {}\n"
OUTER = (
    "from .kernel import kernel\nfrom .deep.inner import inner\n"
    "@kernel\ndef outer(): return inner()\n"
)
# Room for a small file, but not for the code.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"


@pytest.fixture
def core(tmp_path):
    """The core of a package of two kernels, of which one calls the other."""
    core = tmp_path / "xbreaks" / "_core"
    (core / "deep").mkdir(parents=True)
    (core.parent / "__init__.py").touch()
    shutil.copy(kernel.__file__, core)
    (core / "outer.py").write_text(OUTER)
    (core / "deep" / "inner.py").write_text(INNER.format(1))
    return core


def run(core, setup=""):
    """What the outer kernel returns in a new process, and what is said on the way."""
    program = f"{setup}\nfrom xbreaks._core.outer import outer\nprint(outer())"
    done = subprocess.run(
        [sys.executable, "-B", "-c", program],
        cwd=core.parents[1],
        env=os.environ | {"NUMBA_CACHE_DIR": str(core.parents[1] / "cache")},
        capture_output=True,
        text=True,
        check=True,
    )
    return int(done.stdout), done.stderr


def cached(core):
    return list(core.parents[1].rglob("*.nb?"))


def test_code_is_compiled_once_and_again_when_a_kernel_that_it_calls_changes(core):
    assert run(core) == (1, kernel._COMPILING + "\n")
    assert run(core) == (1, "")
    n_files = len(cached(core))
    (core / "deep" / "inner.py").write_text(INNER.format(2))
    assert run(core) == (2, kernel._COMPILING + "\n")
    assert len(cached(core)) == n_files


def test_new_comments_and_docstrings_compile_nothing(core):
    run(core)
    prose = '"""Of a module,\n\nin "two" paragraphs."""\n\n# A comment.\n'
    (core / "outer.py").write_text(prose + OUTER.replace("@kernel", "@kernel  # another"))
    (core / "deep" / "inner.py").write_text(prose + INNER.format(1))
    assert run(core) == (1, "")


def test_code_after_a_hash_in_a_string_is_no_comment(core):
    for number in (1, 2):
        (core / "deep" / "inner.py").write_text(INNER.format(f'len("#") * {number}'))
        assert run(core)[0] == number


def test_a_full_disk_neither_stops_a_call_nor_brings_back_old_code(core):
    pytest.importorskip("resource")
    run(core)
    (core / "deep" / "inner.py").write_text(INNER.format(2))
    assert run(core, FULL_DISK) == (2, f"{kernel._COMPILING}\n{kernel._UNCACHED}\n")
    assert run(core) == (2, kernel._COMPILING + "\n")


def test_a_damaged_cache_is_made_again(core):
    run(core)
    for file in cached(core):
        file.write_bytes(b"")
    assert run(core) == (1, kernel._COMPILING + "\n")


def test_kernels_work_where_no_cache_can_be_written(core):
    nowhere = "import numba.core.caching as c; c.CacheImpl._locator_classes = []"
    assert run(core, nowhere) == (1, f"{kernel._COMPILING}\n{kernel._UNCACHED}\n")


@pytest.mark.parametrize(("setup", "is_on"), [("", "True"), ("gc.disable()", "False")])
def test_compiling_leaves_the_garbage_collector_as_it_was(core, setup, is_on):
    report = "atexit.register(lambda: print(gc.isenabled(), file=sys.stderr))"
    assert run(core, f"import atexit, gc, sys\n{setup}\n{report}")[1].split()[-1] == is_on


def test_a_signature_never_loads_the_code_of_another(core):
    (core / "half.py").write_text("from .kernel import kernel\n@kernel\ndef half(x): return x / 2")
    call = "import sys; from xbreaks._core.half import half; print({}, file=sys.stderr)".format
    run(core, call("half(3), half(4.5)"))
    one, other = (file for file in cached(core) if file.name.startswith("half"))
    codes = one.read_bytes(), other.read_bytes()
    other.write_bytes(codes[0])
    one.write_bytes(codes[1])
    assert run(core, call("half(4.5), half(3)"))[1] == f"{kernel._COMPILING}\n2.25 1.5\n"
    assert run(core, call("half(3), half(4.5)"))[1] == "1.5 2.25\n"


def test_without_the_compiler_the_result_is_the_same():
    program = (
        "import support, xbreaks; result = support.recording().breaks.detect();"
        "print(*result['break_index'].values, *result['coefficients'].values.flat)"
    )
    printed = subprocess.check_output(
        [sys.executable, "-W", "error", "-c", program],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )
    result = recording().breaks.detect()
    expected = [60, *result["coefficients"].values.flat]
    assert list(map(float, printed.split())) == pytest.approx(expected, abs=1e-6)
