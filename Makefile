PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo kernels test lint docs

demo: .venv/.installed
	$(BIN)/scip-gtri solve instances/unitbox_25.lp

# Compiled once, instead of once in each test process.
kernels: .venv/.installed-dev
	$(BIN)/scip-gtri compile

test: kernels
	$(BIN)/python -m pytest --numprocesses 2

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed
	$(BIN)/python -m scip_gtri.cli.parameter_docs docs/parameters.md

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@ .venv/.installed
