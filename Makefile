# Every target creates .venv if it is missing, and installs into it what it needs.
# The manual and the benchmarks need skchange, which has no release for Python 3.15 yet.
PYTHON ?= $(shell command -v python$$(cat .python-version) || echo python3)
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile

.PHONY: demo test docs bench lint wheel

demo: $(VENV)/.has-xbreaks
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-group-test
	$(BIN)/python -m pytest $(ARGS)

docs: $(VENV)/.has-group-docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --jobs 2 docs docs/_build/html
	@echo "The manual is in docs/_build/html/index.html"

bench: $(VENV)/.has-group-bench
	$(BIN)/python benchmarks/speed.py $(ARGS)

lint: $(VENV)/.has-group-lint
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

wheel: $(VENV)/.has-group-build
	$(BIN)/python -m build

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 14))' \
		|| { echo "xbreaks needs Python 3.14 or later: make PYTHON=python3.14"; exit 1; }
	$(PYTHON) -m venv $(VENV)

# Dependency groups need pip 25.1, and an environment made by uv has no pip at all.
$(VENV)/.has-xbreaks: pyproject.toml | $(BIN)/python
	@$(BIN)/python -m pip --version >/dev/null 2>&1 || $(BIN)/python -m ensurepip
	$(INSTALL) "pip>=25.1"
	$(INSTALL) --editable ".[plot,edf,mne,distributed]"
	@touch $@

$(VENV)/.has-group-%: $(VENV)/.has-xbreaks
	$(INSTALL) --group $*
	@touch $@
