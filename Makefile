# Each target makes the environment that it needs, in .venv, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses logical --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-all lint docs site wheel-check lowest-versions constraints

demo: .venv/.installed
	$(BIN)/atlas demo demo

test: .venv/.installed-test
	$(PYTEST) -m "not slow and not real_data"

# Those of them marked real_data need the folder named by ATLAS_DATA.
test-slow: .venv/.installed-test
	$(PYTEST) -m "slow or real_data" --durations=10

test-all: test test-slow

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rewrites the pages of docs/reference that come from the code.
docs: .venv/.installed
	$(BIN)/python -m scripts.reference

site: .venv/.installed-test
	$(BIN)/mkdocs build --strict

wheel-check: .venv/.installed-test
	bash .ci/wheel-check

lowest-versions: .venv/.installed-test
	bash .ci/lowest-versions

# Pins what is in .venv now. Run it after upgrading packages there and passing the tests.
constraints:
	$(BIN)/python .ci/constraints.py > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "atlas needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.installed-test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[test]"
	@touch .venv/.installed $@
