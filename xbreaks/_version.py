"""The installed version, which pyproject.toml alone states."""

import functools
import importlib.metadata


@functools.cache
def version() -> str:
    """The version of xbreaks."""
    return importlib.metadata.version("xbreaks")
