# Every target sets up what it needs. `make test VENV=/other/place PYTHON=python3.13` overrides.
VENV ?= .venv
WORKERS ?= 2

BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
# The workers already fill the cores, so BLAS threads would only contend for them.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 "$(BIN)/python" -m pytest -n $(WORKERS)

.PHONY: demo test test-slow lint bench install

demo: install
	"$(BIN)/python" case_studies/van_drivers.py

test: install
	$(PYTEST)

test-slow: install
	$(PYTEST) -m slow

lint: install
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/python" -m mypy
	"$(BIN)/lint-imports"

bench: install
	"$(BIN)/python" -m benchmarks

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@PYTHON="$(PYTHON)" sh .ci/make-venv "$(VENV)"
	"$(BIN)/python" -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	@touch "$@"
