PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test test-lowest test-torch

# pip compiles nothing below, so each test that starts a process relies on cached bytecode.
unexport PYTHONDONTWRITEBYTECODE

demo: .venv/installed
	$(BIN)/python examples/demo.py

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

docs: .venv/installed
	$(BIN)/pip install --quiet --no-compile --editable '.[docs]'
	$(BIN)/sphinx-build -q --fail-on-warning docs build/docs

# PyTorch goes beside the environment, since pgmpy imports it wherever it is, which takes seconds.
test-torch: .venv/installed
	test -d .venv/torch || $(BIN)/pip install --quiet --no-compile --target .venv/torch 'torch==2.13.0'
	PYTHONPATH=.venv/torch $(BIN)/pytest -q ccinfer/torch.py tests/test_torch.py

# The oldest versions that pyproject.toml allows.
test-lowest: .venv/installed
	$(PYTHON) -m venv --clear .venv/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([^"]*\)>=\([^",;]*\).*/\1==\2/p' pyproject.toml > .venv/lowest/pins
	.venv/lowest/bin/pip install --quiet --constraint .venv/lowest/pins --editable '.[dev]'
	NUMBA_CACHE_DIR=.venv/lowest/kernels OPENBLAS_NUM_THREADS=1 .venv/lowest/bin/pytest -q -n auto --maxprocesses 4

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@
