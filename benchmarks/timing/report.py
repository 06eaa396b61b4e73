"""Figures as Markdown, and the machine that they come from."""

import math
import os
import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from dask.system import CPU_COUNT
from threadpoolctl import threadpool_info

from timing.tools import PEERS


def figure(value: float) -> str:
    """Three digits, or nothing for what was not measured."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"


def section(title: str, columns: Sequence[str], rows: Sequence[Sequence], note: str) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in [columns, ["---"] * len(columns), *rows]]
    return "\n".join([f"## {title}", "", note, "", *lines])


def machine() -> str:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    blas = {f"{lib['internal_api']} ({lib.get('architecture')})" for lib in threadpool_info()}
    packages = [f"{name} {version(name)}" for name in ("xbreaks", "numpy", "numba", *PEERS)]
    return (
        f"{_processor()}, {CPU_COUNT} cores, {memory:.0f} GiB, {platform.system()}, "
        f"{', '.join(sorted(blas))}.\nPython {platform.python_version()}, {', '.join(packages)}."
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return names[0] if names else platform.machine()
