PYTHON ?= python3
BIN := .venv/bin

PAGES := means probabilities derivatives distributions surrogate jumps paper race speed pictures examples

.PHONY: demo test test-slow test-all test-defaults test-optimised test-oldest test-newest lint docs compare devices pystra $(PAGES)

demo: .venv/.runtime
	$(BIN)/python examples/quickstart.py

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 -m "not slow"

test-slow: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 -m slow --durations=20

test-all: .venv/.dev
	$(BIN)/python -m pytest -q -n 2

test-defaults: .venv/.dev
	AS_A_USER=1 $(BIN)/python -m pytest -q -n 2 -m defaults

test-optimised:
	OPTIMISED=1 $(MAKE) test-all

test-oldest test-newest: test-%: .venv/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" bash .ci/test-versions $* $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.docs
	$(BIN)/python docs/build.py

devices: .venv/.runtime
	$(BIN)/python -m benchmarks.device_check.command $(ARGS)

REVISION ?= HEAD
compare: .venv/.benchmarks
	$(BIN)/python -m benchmarks.compare $(REVISION) $(ARGS)

# Each of these rewrites the tables and pictures of one page under docs/.
$(PAGES): .venv/.benchmarks
	$(BIN)/python -m benchmarks.pages.$@ $(ARGS)

# pystra needs a newer Python than the library does.
PYSTRA_PYTHON ?= python3.12
pystra:
	$(PYSTRA_PYTHON) -m venv .venv/pystra
	.venv/pystra/bin/python -m pip install --quiet --editable . pystra==2.0.0 matplotlib scikit-learn uqtestfuns
	.venv/pystra/bin/python -m benchmarks.pages.probabilities --only pystra

.venv/.runtime: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: .venv/.runtime
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

.venv/.docs: .venv/.runtime
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

.venv/.benchmarks: .venv/.dev
	$(BIN)/python -m pip install --quiet --editable ".[benchmarks]"
	touch $@
