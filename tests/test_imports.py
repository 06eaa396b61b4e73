"""Each call loads only what it needs, and the layers of the package point one way."""

import ast
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import xbreaks

PACKAGE = Path(xbreaks.__file__).parent
STORED = Path(__file__).parent / "data" / "format_1_single.nc"

EXTRAS = {"matplotlib", "networkx", "mne", "edfio", "distributed"}
NOT_FOR_A_SEARCH = {
    *EXTRAS,
    *("zarr", "scipy.signal", "scipy.stats"),
    *("xbreaks._core.monitoring", "xbreaks._core.inference", "xbreaks._core.sharing"),
    *("xbreaks._core.var.paper", "xbreaks._core.var.structures"),
    *("xbreaks._core.solvers.group_selection", "xbreaks._core.solvers.proximal"),
}


@pytest.mark.parametrize(
    ("call", "unloaded"),
    [
        ("pass", {*NOT_FOR_A_SEARCH, "numba", "scipy.linalg", "tqdm"}),
        ("data.chunk().breaks.detect()", {"numba"}),
        ("data.breaks.detect()", NOT_FOR_A_SEARCH),
        ("result.breaks.summary(); result.breaks.network()", {"numba", *EXTRAS}),
    ],
)
def test_a_call_leaves_what_it_does_not_need_unloaded(call, unloaded):
    program = f"""
import sys, dask.array, numpy, xarray
result = xarray.load_dataset({str(STORED)!r}, engine="netcdf4")
data = xarray.DataArray(numpy.random.default_rng(0).normal(size=(99, 2)), dims=("time", "channel"))
before = set(sys.modules)
import xbreaks
{call}
print(*set(sys.modules) - before)
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "xbreaks" in loaded
    assert not loaded & unloaded


def imports_of(file):
    """All that a module imports anywhere. Each name of a from-import may be a module itself."""
    package = ".".join(file.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))


@pytest.fixture(scope="module")
def imports():
    return {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): set(imports_of(file))
        for file in PACKAGE.rglob("*.py")
    }


def test_there_is_no_import_circle(imports):
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= imports.keys()


@pytest.mark.parametrize(
    ("layer", "unknown"),
    [
        ("_core", ("xarray", "dask")),
        *(
            (layer, ("xbreaks._core.var",))
            for layer in (
                *("_execution", "_store", "_core.pipeline", "_core.sharing"),
                *("_core.search", "_core.costs", "_core.data", "_core.solvers"),
            )
        ),
    ],
)
def test_a_layer_does_not_import_what_it_must_not_know(imports, layer, unknown):
    own = [names for module, names in imports.items() if module.startswith(f"xbreaks.{layer}")]
    assert own
    assert not [name for names in own for name in names if name.startswith(unknown)]
