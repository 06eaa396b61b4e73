"""Every public call has an example that runs, and points to its neighbours."""

import doctest
import inspect
import re
from functools import reduce

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xbreaks

NAMESPACE = {"np": np, "pd": pd, "xr": xr, "xbreaks": xbreaks}  # as the API page says
NAMES = [
    *(f"xbreaks.{name}" for name in xbreaks.__all__ if callable(getattr(xbreaks, name))),
    *(f"xbreaks.metrics.{name}" for name in xbreaks.metrics.__all__),
    *(f"xarray.Dataset.breaks.{name}" for name in dir(xr.Dataset.breaks) if name[0] != "_"),
    "xbreaks.Monitor.update",
]


def find(name):
    package, *attributes = name.split(".")
    return reduce(getattr, attributes, {"xbreaks": xbreaks, "xarray": xr}[package])


@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs_as_printed(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(find(name)).partition("\nExamples\n")[2]
    example = doctest.DocTestParser().get_doctest(text, dict(NAMESPACE), name, None, 0)
    n_failed, n_run = doctest.DocTestRunner().run(example)
    assert n_run > 0
    assert n_failed == 0


@pytest.mark.parametrize("name", NAMES)
def test_see_also_names_other_public_calls(name):
    text = inspect.getdoc(find(name)).partition("\nSee Also\n")[2].partition("\n\n")[0]
    others = re.findall(r"^[\w.]+", text, re.MULTILINE)
    assert others
    for other in others:
        assert callable(find(other if "." in other else f"xbreaks.metrics.{other}"))
