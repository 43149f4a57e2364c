# Each target sets up its own environment in .venv. It needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-services lint benchmarks

demo: $(VENV)/installed
	@$(BIN)/psnakes demo

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 -m "not slow and not outside"

# The tests marked `slow`, and those marked `outside`: with real queues, Ray, S3, buildah or a browser.
# A test whose program is missing is skipped. Some wait for a queue, so three fit on two cores.
test-services: $(VENV)/installed-services
	$(BIN)/pytest -n 3 --dist worksteal -m "slow or outside"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/installed-benchmarks
	for name in yardstick paper skies_accuracy real_skies planck_depth hard_skies beams patch_sizes hard_cases spectra sz sz_sphere masses products counterparts epochs selection shapes report_size kills slurm hosts large_skies observed speed scaling; do \
		$(BIN)/python -m benchmarks.$$name || missed=1; done; exit $${missed:-0}

$(BIN)/python:
	@$(PYTHON) -m venv $(VENV)

# pip speaks only if it fails. Python compiles the few modules that are used, when they are.
define install
	@echo "Installing psnakes and its libraries in $(VENV), which takes a minute or so."
	@$(BIN)/python -m pip install --no-compile --editable $(1) > $(VENV)/install.log 2>&1 \
		|| { tail -n 30 $(VENV)/install.log; exit 1; }
	@touch $@ $(VENV)/installed $(2)
endef

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(call install,.)

EXTRAS_services := ,dev,ray,s3
ALSO_services := $(VENV)/installed-dev
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(call install,".[$*$(EXTRAS_$*)]",$(ALSO_$*))
