# Every target does its own set-up in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test,benchmarks
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-oldest lint

demo: $(VENV)/.installed
	$(BIN)/golfjax demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 -m slow

# The quick tests, in a venv of their own, with each dependency at its lower bound.
test-oldest:
	mkdir -p build
	grep -oE '"[][A-Za-z0-9,]+>=[0-9.]+"' pyproject.toml | sed -E 's/"|\[.*]//g; s/>=/==/' > build/oldest.txt
	PIP_CONSTRAINT=build/oldest.txt $(MAKE) test VENV=build/oldest EXTRAS=test

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$(EXTRAS)]'
	touch $@ $(VENV)/.installed
