PYTHON ?= python3
NEWEST_PYTHON ?= python3.12
BIN := .venv/bin
PYTEST := pytest -q -n auto --dist loadfile
CORE_TESTS := tests/optimize/test_solvers_alone.py tests/regression/test_hard_cases.py \
	tests/regression/test_rolling.py tests/regression/test_jax.py tests/test_first_release.py \
	tests/execute/test_compiler.py
OLDEST_JAX := $(shell sed -n 's/^ *"jax>=\([0-9.]*\).*/\1/p' pyproject.toml)

.PHONY: demo test test-all test-slow test-optimised test-newest oldest-jax lint bench \
	gpu-check notebooks docs

demo: .venv/has-core ## Fit the example factor model
	$(BIN)/jaxquad fit --example

test: .venv/has-test ## Run the tests, and the examples in the docs
	$(BIN)/$(PYTEST) -m "not slow"

test-all: test test-slow ## The same, with the slow cases of tests/slow.py

test-slow: .venv/has-test
	$(BIN)/$(PYTEST) -m slow

test-optimised: .venv/has-test ## The solvers' tests, with XLA's optimiser on as users have it
	XLA_FLAGS= $(BIN)/$(PYTEST) -m "not slow" $(CORE_TESTS)

test-newest: .venv/newest/has-test ## The same tests, the cache's and the dates', on the newest JAX
	.venv/newest/bin/$(PYTEST) -m "not slow" $(CORE_TESTS) tests/execute/test_cache.py \
		tests/core tests/io/test_files_frequency.py tests/test_second_release.py

oldest-jax: | $(BIN)/pip ## Put the oldest JAX that pyproject.toml allows in .venv
	$(BIN)/pip install --quiet "jax==$(OLDEST_JAX)" --editable ".[test]"
	touch .venv/has-test

lint: .venv/has-lint ## Check style and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-test ## Time jaxquad beside its peers; ONLY="quantile evar" picks sections
	$(BIN)/python -m benchmarks $(ONLY)

gpu-check: .venv/cuda/has-cuda ## Compile for an H100 without one; ONLY="--family EVaR" picks
	JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 \
		.venv/cuda/bin/python -m benchmarks.gpu_check $(ONLY)

notebooks: .venv/has-notebooks ## Execute the notebooks in place
	TQDM_DISABLE=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

docs: .venv/has-docs ## Build the manual into site/
	$(BIN)/sphinx-build -q -W docs site

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/newest/has-test: pyproject.toml | $(BIN)/pip
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/pip install --quiet --upgrade jax --editable ".[test]"
	touch $@

.venv/cuda/has-cuda: pyproject.toml | $(BIN)/pip
	$(PYTHON) -m venv .venv/cuda
	.venv/cuda/bin/pip install --quiet --editable ".[cuda]"
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
