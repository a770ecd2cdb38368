# `make help` lists the targets. voxfc itself knows what is up to date, so they are all phony.

PYTHON ?= python3
VENV ?= .venv
OUT = out
REV = HEAD
SEQUENCES = 50
VOXFC ?= $(VENV)/bin/voxfc
INSTALL = $(VENV)/bin/python -m pip install --prefer-binary
ABIDE_CONFIG = configs/abide-paper.toml
ABIDE_COHORT = data_manifests/abide-paper.args
ABIDE_MANIFEST = $(OUT)/$(basename $(notdir $(ABIDE_COHORT))).csv
ABIDE_DATA = $(OUT)/abide
# A flag in MANIFEST_FLAGS replaces the cohort's line for it. Only --site adds to the cohort's.
OVERRULED = $(filter-out --site,$(filter --%,$(subst =, ,$(MANIFEST_FLAGS))))

# Paths reach the shell through the environment, so that spaces and quotes in them stay text.
override CONFIG := $(value CONFIG)
export CONFIG OUT ABIDE_CONFIG ABIDE_COHORT ABIDE_MANIFEST ABIDE_DATA REV

INSTALLED := $(VENV)/.installed
# Nothing is installed for someone who names their own voxfc.
READY := $(if $(filter file,$(origin VOXFC)),$(INSTALLED))
RUN = $(VOXFC) run "$$CONFIG" $(if $(OVERWRITE),--overwrite)
# `make -jN` cuts a stage into N shards. Without -j, one process uses every CPU.
SHARDS ?= $(or $(patsubst -j%,%,$(filter -j%,$(MAKEFLAGS))),1)
IN_SHARDS = $(MAKE) STAGE=$@ SHARDS=$(SHARDS) $(addprefix shard-,$(shell seq $(SHARDS)))

MAKEFLAGS += --no-print-directory
.PHONY: help setup demo test lint all extract estimate-cov regress report config abide study \
	docs calibration dependence robustness bench compare sequences FORCE

help:
	@echo "setup         install voxfc into $(VENV)"
	@echo "demo          run every stage on a simulated cohort, beside the truth"
	@echo "test, lint    the tests; ruff, mypy and the import layers"
	@echo "docs          build the manual as a site, in $(OUT)/site"
	@echo "extract, estimate-cov, regress, report, all    with CONFIG=FILE, and -jN or OVERWRITE=1"
	@echo "abide         download ABIDE and run the paper's analysis"
	@echo "study, calibration, dependence, robustness, bench    the figures in docs/validation.md and docs/performance.md"
	@echo "compare       what revision REV and the working tree write, byte for byte"
	@echo "sequences     hold reruns against fresh runs, after $(SEQUENCES) random sequences of changes"

setup: $(INSTALLED)

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

# The scripts in .ci install with uv, which is several times faster than pip.
$(VENV)/bin/uv: | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --quiet --no-compile uv

$(INSTALLED): pyproject.toml | $(VENV)/bin/pip
	$(INSTALL) --quiet --editable ".[test]"
	@touch $@

$(VENV)/.dev: $(INSTALLED)
	$(INSTALL) --quiet --editable ".[dev]"
	@touch $@

demo: $(READY)
	$(VOXFC) simulate --out "$$OUT/demo"
	$(VOXFC) run "$$OUT/demo/config.toml"

test: $(INSTALLED)
	$(VENV)/bin/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

docs: $(VENV)/.dev
	$(VENV)/bin/mkdocs build --strict --site-dir "$$OUT/site"

config: $(READY)
	@test -n "$$CONFIG" || { echo "Name a config, as in: make all CONFIG=study.toml" >&2; exit 2; }

extract: config
estimate-cov: extract
extract estimate-cov:
	+@$(if $(filter 1,$(SHARDS)),$(RUN) --stage $@,$(IN_SHARDS))

shard-%: FORCE
	@$(RUN) --stage $(STAGE) --shard $*/$(SHARDS) --jobs 1

regress: estimate-cov
	+@$(if $(filter 1,$(SHARDS)),,$(IN_SHARDS))
	@$(RUN) --stage $@

report: regress
	@$(RUN) --stage $@

all: report

abide: $(READY)
	$(VOXFC) fetch --data "$$ABIDE_DATA" $(FETCH_FLAGS)
	$(VOXFC) manifest abide "$$ABIDE_DATA" --out "$$ABIDE_MANIFEST" \
		$$(grep -v -e '^#' $(OVERRULED:%=-e '^%[ =]') "$$ABIDE_COHORT") \
		$(MANIFEST_FLAGS) $(if $(OVERWRITE),--overwrite)
	$(VOXFC) fetch "$$ABIDE_MANIFEST" $(FETCH_FLAGS)
	$(VOXFC) run "$$ABIDE_CONFIG" $(if $(OVERWRITE),--overwrite)

study: $(READY)
	$(VOXFC) study all --out "$$OUT/study" --replicates 500

calibration: $(INSTALLED)
	$(VENV)/bin/python -m benchmarks.calibration
	$(VENV)/bin/python -m benchmarks.networks
	$(VENV)/bin/python -m benchmarks.questions
	$(VENV)/bin/python -m benchmarks.conditions
	$(VENV)/bin/python -m benchmarks.unequal_spread
	$(VENV)/bin/python -m benchmarks.resampling
	$(VENV)/bin/python -m benchmarks.cleaning
	$(VENV)/bin/python -m benchmarks.shrinkage

dependence: $(INSTALLED)
	$(VENV)/bin/python -m benchmarks.dependence
	$(VENV)/bin/python -m benchmarks.dependence_effects

robustness: $(INSTALLED)
	$(VENV)/bin/python -m benchmarks.added_noise $(if $(WHEEL),--wheel "$$WHEEL")
	$(VENV)/bin/python -m benchmarks.added_noise_step_one
	$(VENV)/bin/python -m benchmarks.distance
	$(VENV)/bin/python -m benchmarks.correlogram
	$(VENV)/bin/python -m benchmarks.findings
	$(VENV)/bin/python -m benchmarks.quality $(if $(WHEEL),--wheel "$$WHEEL")

bench: $(INSTALLED)
	$(VENV)/bin/python -m benchmarks.speed --work "$$OUT/bench" $(BENCH_FLAGS)

compare: $(INSTALLED)
	$(VENV)/bin/python -m benchmarks.compare "$$REV"

sequences: $(INSTALLED)
	VOXFC_SEQUENCES=$(SEQUENCES) $(VENV)/bin/python -m pytest -q tests/run/test_any_sequence.py
