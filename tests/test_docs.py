"""The manual's code runs: a page's ``python`` blocks in order. Those fenced ``py`` are left out."""

import re
from pathlib import Path

import pytest

import xbreaks
from xbreaks._accessor import DataArrayBreaks, DatasetBreaks

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    """The namespace of a new session, in an empty folder and with no screen."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    yield {"__name__": "__main__"}
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_without_error_or_warning(page, notebook):
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # tracebacks then show the page's line
        exec(compile(padding + block[1], page, "exec"), notebook)


def test_the_api_page_lists_all_that_is_public():
    def public(owner):
        return [name for name in dir(owner) if not name.startswith("_")]

    names = [name for name in xbreaks.__all__ if name not in ("__version__", "metrics")]
    names += [f"metrics.{name}" for name in xbreaks.metrics.__all__]
    names += [f"DataArray.breaks.{name}" for name in public(DataArrayBreaks)]
    names += [f"Dataset.breaks.{name}" for name in public(DatasetBreaks)]
    listed = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split()
    assert [name for name in names if name not in listed] == []
