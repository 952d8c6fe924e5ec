PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test derivatives examples oldest newest lint site gallery

demo: .venv/demo.installed
	$(BIN)/python -m jaxkrig.demo

PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4
# These run with the compiler as users have it. The rest turn its optimisations off, for speed.
OPTIMISED := tests/derivatives/test_contract.py::test_against_differences \
	tests/core/geometry/test_distance.py tests/field/test_packages.py tests/spectral

test: .venv/dev.installed
	$(PYTEST) --dist loadfile -m "not manual"
	$(PYTEST) --optimised $(OPTIMISED)

derivatives: .venv/dev.installed
	$(PYTEST) --optimised --exhaustive tests/derivatives/test_contract.py

examples: .venv/dev.installed
	$(PYTEST) --optimised tests/manual

# Every method fits, predicts and saves, and the frozen files open.
SHORT := -m pytest -q -n auto --maxprocesses 4 tests/test_every_method.py tests/saved tests/core/runtime

oldest:
	$(PYTHON) .ci/versions.py oldest .venv/oldest
	.venv/oldest/bin/python $(SHORT)

newest:
	$(PYTHON) .ci/versions.py newest .venv/newest
	.venv/newest/bin/python $(SHORT)

site: .venv/dev.installed
	$(BIN)/mkdocs build

gallery: .venv/dev.installed
	$(BIN)/python docs/tools/gallery.py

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
