PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Add gymnax, rejax, sb3 and differt to test those too. The first two hold JAX below 0.12.
EXTRAS ?= dev
PINS ?=
# A marker, or "not" and one, that narrows the slow tests.
ONLY ?=
CONSTRAINTS := constraints/$(if $(findstring gymnax,$(EXTRAS))$(findstring rejax,$(EXTRAS))$(findstring all,$(EXTRAS)),gymnax,default).txt
INSTALL := $(BIN)/pip install --quiet --no-compile --constraint $(CONSTRAINTS)
WORKERS := -n 2 --dist loadfile --no-loadscope-reorder
# The tests start hundreds of processes, which would each compile every module anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-all test-older-jax test-oldest test-newest constraints lint benchmark docs notebook

run: $(VENV)/installed-base
	$(BIN)/jaxpinch run

test: $(VENV)/installed-$(EXTRAS)
	$(BIN)/pytest $(WORKERS) -m "not slow"

test-slow: $(VENV)/installed-$(EXTRAS)
	$(BIN)/pytest $(WORKERS) -m "slow$(if $(ONLY), and $(ONLY))"

test-all: $(VENV)/installed-$(EXTRAS)
	$(BIN)/pytest $(WORKERS)

test-older-jax: $(VENV)/installed-$(EXTRAS)
	$(BIN)/pytest -m older_jax

# The whole suite on the oldest versions that pyproject.toml allows.
test-oldest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-oldest
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(VENV)-oldest --resolution lowest-direct \
		--requirements pyproject.toml --extra dev --extra gymnax --editable .
	$(VENV)-oldest/bin/pytest $(WORKERS)

# The whole suite on the newest release of everything, also past the cap on JAX. Choose a new PYTHON for it.
test-newest: | $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(VENV)-newest
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(VENV)-newest --editable ".[dev]"
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(VENV)-newest --upgrade jax jaxlib flax optax
	$(VENV)-newest/bin/pytest $(WORKERS)

# Pin the newest versions that pyproject.toml allows, for every Python. Run the tests before you commit them.
constraints: COMPILE = $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --upgrade --no-annotate \
	--custom-compile-command "make constraints" pyproject.toml --extra dev --extra docs
constraints: | $(BIN)/uv
	$(COMPILE) --output-file constraints/default.txt
	$(COMPILE) --extra rejax --output-file constraints/gymnax.txt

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

$(VENV)/has-docs: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) --editable ".[docs]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(BIN)/uv: | $(BIN)/python
	$(BIN)/pip install --quiet uv

$(VENV)/installed-base: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/installed-$(EXTRAS): pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) --editable ".[$(EXTRAS)]" $(PINS)
	touch $@ $(VENV)/installed-base
