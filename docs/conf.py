"""Sphinx settings. The build needs no network, so there is no intersphinx."""

import sphinx_autosummary_accessors

import xbreaks

project = "xbreaks"
author = "the xbreaks developers"
project_copyright = author
release = xbreaks.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_autosummary_accessors",
]
templates_path = [sphinx_autosummary_accessors.templates_path]
exclude_patterns = ["_build"]

myst_enable_extensions = ["amsmath", "colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 3

default_role = "code"
autodoc_typehints = "none"  # the docstrings give types and shapes in words
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False

html_theme = "furo"
html_title = "xbreaks"
