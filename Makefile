PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test examples lint api

demo: .venv/demo.installed
	$(BIN)/python -m jaxkrig.demo

test: .venv/dev.installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile -m "not manual"

examples: .venv/dev.installed
	$(BIN)/pytest -q -n auto --maxprocesses 4 tests/manual

api: .venv/dev.installed
	$(BIN)/python docs/write_api.py

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra: `make .venv/bench.installed` sets up the benchmarks.
.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
