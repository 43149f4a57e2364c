# Each target sets up its own environment in .venv. It needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-services lint benchmarks

demo: $(VENV)/installed
	$(BIN)/psnakes demo

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 -m "not services"

# The long tests, and those with real Slurm, Ray, S3, Chromium and a built wheel.
# A test whose program is missing is skipped. Some wait for a queue, so three fit on two cores.
test-services: $(VENV)/installed-services
	$(BIN)/pytest -n 3 --dist worksteal -m services

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/installed-benchmarks
	for name in paper skies_accuracy real_skies planck_depth hard_skies hard_cases sz sz_sphere selection shapes kills slurm observed speed scaling; do \
		$(BIN)/python -m benchmarks.$$name || missed=1; done; exit $${missed:-0}

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

EXTRAS_services := ,dev,ray,s3
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*$(EXTRAS_$*)]"
	touch $@ $(VENV)/installed
