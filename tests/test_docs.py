"""The README's code runs, and the API page is whole. Building the manual runs the pages' code."""

import re
from pathlib import Path

import pytest

import xbreaks
from xbreaks._accessor import DataArrayBreaks, DatasetBreaks

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def test_the_readme_runs_without_error_or_warning(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib.pyplot")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec("".join(BLOCK.findall((ROOT / "README.md").read_text(encoding="utf-8"))), namespace)
    assert namespace["result"]["n_breaks"] == 2


def test_the_api_page_lists_all_that_is_public():
    def public(owner):
        return [name for name in dir(owner) if not name.startswith("_")]

    names = [name for name in xbreaks.__all__ if name not in ("__version__", "metrics")]
    names += [f"metrics.{name}" for name in xbreaks.metrics.__all__]
    names += [f"DataArray.breaks.{name}" for name in public(DataArrayBreaks)]
    names += [f"Dataset.breaks.{name}" for name in public(DatasetBreaks)]
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split()
    assert [name for name in names if name not in listed] == []
