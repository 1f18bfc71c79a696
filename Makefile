PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
INSTALLED_DEV := $(VENV)/.installed-dev
INSTALLED_BENCHMARK := $(VENV)/.installed-benchmark

OLDEST := .venv-oldest

# The pinned torch has no wheel for macOS 13 or for older Linux. There pip takes the newest it can.
define install
$(1)/python -m pip install --constraint constraints.txt --no-deps torch \
	|| echo "The preferred torch cannot be installed here, so another version will be."
$(1)/python -m pip install $(2)
endef
PYTEST := -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-oldest lint docs install scorecard tables

demo: $(INSTALLED)
	$(BIN)/latentpop demo

# The test processes share the cores, so idle threads of torch and BLAS must not spin on them.
test: $(INSTALLED_DEV)
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST)

test-oldest: $(OLDEST)/.installed
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=$(abspath $(OLDEST))/compiled $(OLDEST)/bin/python $(PYTEST)

lint: $(INSTALLED_DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Give RUN_TUTORIALS= to build without the tutorials' output.
RUN_TUTORIALS ?= yes
docs: $(INSTALLED_DEV)
	RUN_TUTORIALS=$(RUN_TUTORIALS) $(BIN)/mkdocs build

install: $(INSTALLED_DEV)

# For example: make scorecard PARTS="real auto"
scorecard: $(INSTALLED_BENCHMARK)
	$(BIN)/python benchmarks/scorecard.py $(PARTS)

tables: $(INSTALLED)
	$(BIN)/python benchmarks/tables.py
	$(BIN)/python benchmarks/charts.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	$(call install,$(BIN),--editable .)
	touch $@

$(INSTALLED_DEV): pyproject.toml constraints.txt | $(BIN)/pip
	$(call install,$(BIN),--editable '.[dev]')
	touch $(INSTALLED) $@

$(INSTALLED_BENCHMARK): pyproject.toml constraints.txt | $(BIN)/pip
	$(call install,$(BIN),--editable '.[benchmark]')
	touch $(INSTALLED) $@

$(OLDEST)/.installed: pyproject.toml constraints.txt .ci/oldest.py
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python .ci/oldest.py > $(OLDEST)/constraints.txt
	$(call install,$(OLDEST)/bin,--constraint $(OLDEST)/constraints.txt --editable '.[dev]')
	touch $@
