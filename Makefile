PYTHON ?= python3
VENV ?= .venv
SCALE ?= quick

BIN := $(VENV)/bin
READY := $(VENV)/installed
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadscope
EXPERIMENTS := $(BIN)/corrcal-experiments
OPTIONS = $(if $(OUTPUT),--output "$(OUTPUT)") $(if $(WORKERS),--workers $(WORKERS)) $(if $(FRESH),--overwrite) $(ARGS)
SUITES := figure-1 figure-2 figure-3 figure-4 figure-5 figure-6 figure-7 table-1 table-2 table-3 appendix \
	placements comparison recovery robustness

.PHONY: help install test test-all mutations lint docs tutorial reproduce $(SUITES) sweep budget benchmark data clean

help:
	@echo "make install       create the environment in $(VENV); every other target does so too"
	@echo "make test          run the quick tests"
	@echo "make test-all      run the slow tests too"
	@echo "make mutations     break the code in several ways, and check that a test fails for each"
	@echo "make lint          run ruff, mypy and the import contracts"
	@echo "make docs          build the manual as a site, in site/"
	@echo "make tutorial      run the tutorial, and renew its outputs and figures"
	@echo "make reproduce     run every suite but robustness into results/$(SCALE)"
	@echo "make figure-N      one figure of the paper, N from 1 to 7"
	@echo "make table-N       one table of the paper, N from 1 to 3"
	@echo "make placements    Table 3 with the bright source elsewhere"
	@echo "make appendix      the paper's redundant limit"
	@echo "make comparison    CorrCal beside hera_cal and sky-based calibration"
	@echo "make recovery      the 21 cm signal that each method recovers, against the number of nights"
	@echo "make robustness    CorrCal and hera_cal on nights that are drawn at random"
	@echo "make sweep FILE=F  a parameter sweep; see experiments/sweeps"
	@echo "make budget        error budgets for HERA and CHORD, or with FILE=F your own; see experiments/budgets"
	@echo "make benchmark     speed and memory, into results/benchmark"
	@echo "make data          download GSM2008 and GLEAM for Figure 6"
	@echo "make clean         remove the environment; results stay"
	@echo
	@echo "Variables: SCALE=quick|paper, OUTPUT=DIR, WORKERS=N, FRESH=1 (discard finished trials),"
	@echo "ARGS='more flags', PYTHON=python3.12"

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("CorrCal needs Python 3.11 or later: set PYTHON")'
	@echo "Installing into $(VENV), which takes a few minutes the first time"
	@test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	@$(INSTALL) -c constraints.txt -e '.[dev]' || \
		{ echo "The pinned versions do not install here, so pip chooses others"; $(INSTALL) -e '.[dev]'; }
	@$(INSTALL) -c constraints.txt -e '.[hera]' || \
		echo "The hera extra did not install (it needs a C compiler): carrying on without hera_cal and hera_sim"
	@echo "Compiling the kernels"
	@$(BIN)/python tests/warm_up.py 2>/dev/null || echo "That failed, so the first run will try again"
	@touch $@

# An edited kernel is compiled once, before the test processes would each do so.
test: $(READY)
	$(BIN)/python tests/warm_up.py
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(READY)
	$(BIN)/python tests/warm_up.py
	$(PYTEST) $(ARGS)

mutations: $(READY)
	$(BIN)/python tests/mutate.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Sphinx checks links only in the pages that it reads, so every page is read afresh.
docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . site
	@echo "Open site/index.html"

tutorial: $(READY)
	$(BIN)/python tests/remake_tutorial.py

reproduce: $(READY)
	@$(EXPERIMENTS) run all --scale $(SCALE) $(OPTIONS)

$(SUITES): $(READY)
	@$(EXPERIMENTS) run $@ --scale $(SCALE) $(OPTIONS)

sweep: $(READY)
	@test -n "$(FILE)" || { echo "Name a sweep file, as in: make sweep FILE=experiments/sweeps/position-errors.toml"; exit 2; }
	@$(EXPERIMENTS) sweep "$(FILE)" $(OPTIONS)

budget: $(READY)
ifdef FILE
	@$(EXPERIMENTS) budget "$(FILE)" $(OPTIONS)
else
	@for name in hera chord; do \
		$(EXPERIMENTS) budget experiments/budgets/$$name.toml --output "$(or $(OUTPUT),results/$(SCALE))/budget-$$name" \
			$(if $(WORKERS),--workers $(WORKERS)) $(if $(FRESH),--overwrite) $(ARGS) || exit; \
	done
endif

benchmark: $(READY)
	@$(EXPERIMENTS) benchmark $(if $(OUTPUT),--output "$(OUTPUT)") $(if $(FRESH),--overwrite) $(ARGS)

data: $(READY)
	@$(EXPERIMENTS) data

clean:
	rm -rf $(VENV) build site corrcal.egg-info
