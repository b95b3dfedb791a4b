# Each target first sets up what it needs in .venv. That takes Python 3.11 or newer, with its venv module.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmark

demo: .venv/.base
	$(BIN)/wavehash demo

test: .venv/.dev
	$(BIN)/pytest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy detector tools/*

benchmark: .venv/.base
	$(BIN)/pip install --quiet -e '.[bench]'
	$(BIN)/python tools/benchmark-kernel

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	touch $@

# torch is pinned here, and not for users, so that a new release of it cannot break the tests by itself.
.venv/.dev: .venv/.base
	$(BIN)/pip install --quiet -e '.[dask,dev,train]' torch==2.13.0
	touch $@
