# Every target sets up what it needs. `make test VENV=/other/place PYTHON=python3.13` overrides.
VENV ?= .venv
PEERS ?= .venv-peers
LOWEST ?= .venv-lowest
WORKERS ?= 2
CHECKS ?= tests/frozen tests/conformance/test_pairs.py tests/results/test_storage.py

BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
# The workers already fill the cores, so BLAS threads would only contend for them.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := $(ONE_THREAD) "$(BIN)/python" -m pytest -n $(WORKERS)
# PyTensor's cache keys miss NUMBA_BOUNDSCHECK, so checked code is kept apart from users'.
CHECKED_CACHE ?= $(CURDIR)/.checked_cache
CHECKED := NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$(CHECKED_CACHE)/numba" \
	PYTENSOR_FLAGS="$(PYTENSOR_FLAGS),base_compiledir=$(CHECKED_CACHE)/pytensor"

.PHONY: demo case-studies check test test-slow studies test-lowest lint docs bench install

demo: install
	"$(BIN)/python" case_studies/van_drivers.py

case-studies: install
	"$(BIN)/python" case_studies/run.py

# For use while working: ruff, and the cheap tests that most changes would break.
check: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	$(CHECKED) $(PYTEST) $(CHECKS)

test: install
	$(CHECKED) $(PYTEST)

test-slow: install
	$(PYTEST) -m slow

studies: install
	WRITE_TABLES=1 $(PYTEST) -m study $(STUDIES)

test-lowest: $(LOWEST)/.installed
	$(ONE_THREAD) "$(LOWEST)/bin/python" -m pytest -n $(WORKERS)

$(LOWEST)/.installed: pyproject.toml
	@PYTHON="$(PYTHON)" sh .ci/make-venv "$(LOWEST)"
	"$(LOWEST)/bin/python" .ci/lowest.py > "$(LOWEST)/lowest.txt"
	"$(LOWEST)/bin/python" -m pip install --quiet --constraint "$(LOWEST)/lowest.txt" --editable ".[dev]"
	@touch "$@"

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/python" -m mypy
	"$(BIN)/lint-imports"

docs: install
	"$(BIN)/python" -m mkdocs build

bench: install $(PEERS)/.installed
	PEERS_PYTHON="$(PEERS)/bin/python" "$(BIN)/python" -m benchmarks $(CASES)

$(PEERS)/.installed: benchmarks/peers/requirements.txt
	@PYTHON="$(PYTHON)" sh .ci/make-venv "$(PEERS)"
	"$(PEERS)/bin/python" -m pip install --quiet --requirement $<
	@touch "$@"

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@PYTHON="$(PYTHON)" sh .ci/make-venv "$(VENV)"
	"$(BIN)/python" -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	@touch "$@"
