PYTHON ?= python3
VENV ?= .venv

.PHONY: demo test test-slow lint docs

demo: $(VENV)/.installed
	$(VENV)/bin/recoverycycle demo --out demo

test: $(VENV)/.testable
	$(VENV)/bin/pytest -q -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.testable
	$(VENV)/bin/pytest -q -n 2 --dist loadfile -m slow

lint: $(VENV)/.testable
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.testable
	$(VENV)/bin/sphinx-build -q -W --keep-going docs build/manual

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install -q -e .
	touch $@

$(VENV)/.testable: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/pip install -q -e ".[test]"
	touch $@ $(VENV)/.installed
