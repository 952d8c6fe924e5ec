PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test derivatives examples oldest newest accelerators accelerators-short lint site gallery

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

# The compilers have an environment of their own. Where it is allowed, they run with no network.
OFFLINE = $(shell unshare -rn true 2>/dev/null && echo unshare -rn)
COMPILE = $(OFFLINE) .venv/accelerators/bin/python -m bench.accelerators

.venv/accelerators/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . jax==0.10.2 "libtpu==0.0.42.*" \
		jax-cuda13-pjrt==0.10.2 jax-cuda13-plugin==0.10.2 "nvidia-cuda-nvcc==13.0.*" "nvidia-nvvm==13.0.*"
	touch $@

accelerators: .venv/accelerators/installed
	$(COMPILE) $(ONLY)

# Without a way to shut out the network, this part leaves the TPU's compiler unloaded.
accelerators-short: .venv/accelerators/installed
	$(COMPILE) --family latent multivariate --device a100 --call fit
	$(if $(OFFLINE),$(COMPILE) --family spectral --device v5e --call fit)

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
