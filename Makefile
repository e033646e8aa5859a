PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Add gymnax, rejax, sb3 and differt to test those too. The first two hold JAX below 0.12.
EXTRAS ?= dev
PINS ?=

.PHONY: run test test-slow test-all test-oldest lint benchmark docs notebook

run: $(VENV)/installed-base
	$(BIN)/jaxpinch run

test: $(VENV)/installed-$(EXTRAS)
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/installed-$(EXTRAS)
	$(BIN)/pytest -n 2 --dist loadfile -m slow

test-all: $(VENV)/installed-$(EXTRAS)
	$(BIN)/pytest -n 2 --dist loadfile

# The whole suite on the oldest versions that pyproject.toml allows.
test-oldest: | $(BIN)/python
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-oldest
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(VENV)-oldest --resolution lowest-direct \
		--requirements pyproject.toml --extra dev --extra gymnax --editable .
	$(VENV)-oldest/bin/pytest -n 2 --dist loadfile

lint: $(VENV)/installed-$(EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/installed-$(EXTRAS)
	$(BIN)/python -m benchmarks

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

notebook: $(VENV)/installed-$(EXTRAS)
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace docs/tutorial.ipynb
	rm docs/tutorial.nc docs/tutorial.mat docs/sum-rate.pdf

$(VENV)/has-docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[docs]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-$(EXTRAS): pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]" $(PINS)
	touch $@ $(VENV)/installed-base
