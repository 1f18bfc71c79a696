PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
INSTALLED_DEV := $(VENV)/.installed-dev
INSTALLED_BENCHMARK := $(VENV)/.installed-benchmark

.PHONY: demo test lint install scorecard tables

demo: $(INSTALLED)
	$(BIN)/latentpop demo

# The test processes share the cores, so idle threads of torch and BLAS must not spin on them.
test: $(INSTALLED_DEV)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 \
		--dist loadfile --no-loadscope-reorder

lint: $(INSTALLED_DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: $(INSTALLED_DEV)

# For example: make scorecard PARTS="real auto"
scorecard: $(INSTALLED_BENCHMARK)
	$(BIN)/python benchmarks/scorecard.py $(PARTS)

tables:
	$(PYTHON) benchmarks/tables.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --constraint constraints.txt --editable .
	touch $@

$(INSTALLED_DEV): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[dev]'
	touch $(INSTALLED) $@

$(INSTALLED_BENCHMARK): pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --constraint constraints.txt --editable '.[benchmark]'
	touch $(INSTALLED) $@
