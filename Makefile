PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test test-joined test-slow lint docs

demo: $(VENV)/.installed
	$(BIN)/recoverycycle demo --out demo

test: $(VENV)/.testable
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow and not joined"

test-joined: $(VENV)/.testable
	$(BIN)/pytest -q -n 2 --dist loadfile -m "joined and not slow"

test-slow: $(VENV)/.testable
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

lint: $(VENV)/.testable
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.testable
	$(BIN)/sphinx-build -q -W --keep-going docs build/manual

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.testable: pyproject.toml | $(VENV)/pyvenv.cfg
	$(BIN)/pip install -q -e ".[test]"
	touch $@ $(VENV)/.installed
