PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test

# pip compiles nothing below, so each test that starts a process relies on cached bytecode.
unexport PYTHONDONTWRITEBYTECODE

demo: .venv/installed
	$(BIN)/python examples/demo.py

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@
