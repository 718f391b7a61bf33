# Needs only make, and a Python that docs/clusters.md lists for your system. Everything is installed into $(VENV).
# The tests also need Ray, so they run only where that table says that everything works.
PYTHON ?= python3
VENV ?= .venv
INSTALL ?= $(VENV)/bin/python -m pip install -q
PYTEST = $(VENV)/bin/python -m pytest -q -n 2 --dist loadgroup --no-loadscope-reorder

.PHONY: demo test test-slow lint

demo: $(VENV)/.installed
	$(VENV)/bin/basecamp learn tiger --horizon 100

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -c constraints.txt -e '.[gym,plot]'
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(INSTALL) -c constraints.txt -e '.[dev]'
	touch $@
