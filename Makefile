PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint study accuracy speed

demo: .venv/.runtime
	$(BIN)/python examples/quickstart.py

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Each of these rewrites its tables and figures under docs/.
study accuracy speed: .venv/.dev
	$(BIN)/python -m benchmarks.$@

.venv/.runtime: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: .venv/.runtime
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
