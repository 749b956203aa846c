PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint bench notebooks docs

demo: .venv/has-core ## Fit the example factor model
	$(BIN)/jaxquad fit --example

test: .venv/has-test ## Run the tests, and the examples in the docs
	$(BIN)/pytest -q -n auto --dist loadfile -m "not slow"

test-all: .venv/has-test ## The same, with the slow cases of tests/slow.py
	$(BIN)/pytest -q -n auto --dist loadfile

lint: .venv/has-lint ## Check style and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-test ## Time jaxquad beside its peers; ONLY="quantile evar" picks sections
	$(BIN)/python -m benchmarks $(ONLY)

notebooks: .venv/has-notebooks ## Execute the notebooks in place
	TQDM_DISABLE=1 PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/jupyter execute --inplace notebooks/*.ipynb

docs: .venv/has-docs ## Build the manual into site/
	$(BIN)/sphinx-build -q -W docs site

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
