"""Sphinx settings. Neither the build nor the pages need a network, so there is no intersphinx."""

import re
from importlib.resources import files

import xbreaks

project = "xbreaks"
author = "the xbreaks developers"
project_copyright = author
release = xbreaks.__version__

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_autosummary_accessors",
]
templates_path = ["_templates"]
exclude_patterns = ["_build"]

myst_enable_extensions = ["amsmath", "colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 300  # seconds for a block, of which the first may have to compile
nb_merge_streams = True
nb_output_stderr = "remove"  # progress bars; a warning raises

default_role = "code"
autodoc_typehints = "none"  # the docstrings give types and shapes in words
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False

# Only the files of this package: as an extension it would stop pages from running side by side.
html_static_path = [str(files("sphinx-mathjax-offline") / "static"), "_static"]
html_css_files = ["manual.css"]
mathjax_path = "mathjax/tex-chtml.js"

html_theme = "furo"
html_title = "xbreaks"
html_show_sourcelink = html_copy_source = False

NOTEBOOK_START = """\
---
file_format: mystnb
kernelspec: {name: python3, display_name: Python}
---
```{code-cell} python
:tags: [remove-cell]
import warnings

import pandas

warnings.simplefilter("error")
warnings.filterwarnings("ignore", module="ipykernel")  # it warns itself when it shuts down
# The two that pyproject.toml lets pass in the tests.
warnings.filterwarnings("ignore", "Consolidated metadata|numpy.ndarray size changed")
pandas.set_option("display.width", 80, "display.max_columns", None)
get_ipython().ast_node_interactivity = "none"  # show what a script would: prints and figures
```
"""


def run_python_blocks(app, page, source):
    """Hand myst-nb a page's ``python`` blocks as cells, so that its file stays plain Markdown."""
    text, n_blocks = re.subn(r"(?m)^```python$", "```{code-cell} python", source[0])
    if n_blocks:
        source[0] = NOTEBOOK_START + text


def setup(app):
    app.connect("source-read", run_python_blocks)
