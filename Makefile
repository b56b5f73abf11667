PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

# The command that `make bench` compares with, and further arguments of the benchmark.
BASELINE ?=
BENCH ?=
OWN_BASELINE := .venv/baseline/bin/python -m benchmarks.speed.baseline

# The environment of `make test-lowest`, its extras, and further arguments of pytest.
LOWEST := .venv/lowest
EXTRAS := control images sklearn slurm tensorboard tfds
TESTS ?=

.PHONY: run test bench docs lint test-install test-lowest test-slow test-slurm lock

run: .venv/core.stamp
	$(BIN)/rexjax cmnist --methods=erm,irm,vrex --seeds=3

test: .venv/test.stamp
	$(BIN)/pytest -n 2 --dist=loadfile

test-slow: .venv/test.stamp
	$(BIN)/pytest -n 2 -m slow

bench: export COMMAND = $(or $(BASELINE),$(OWN_BASELINE))
bench: .venv/test.stamp $(if $(BASELINE),,.venv/baseline.stamp)
	$(BIN)/python -m benchmarks.speed --baseline="$$COMMAND" $(BENCH)

docs: .venv/test.stamp
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --conf-dir docs/site --doctree-dir build/doctrees . build/docs
	@echo "Open build/docs/index.html"

lint: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy rexjax experiments benchmarks scripts

# Builds a wheel, and installs it and a git URL into fresh environments. It needs a package index.
test-install: .venv/test.stamp
	scripts/check_install.sh

# Tests the lowest versions that pyproject.toml allows. It needs uv and a package index.
test-lowest:
	uv venv --quiet --clear --python $(PYTHON) $(LOWEST)
	uv pip compile --quiet pyproject.toml $(EXTRAS:%=--extra %) --python $(LOWEST) \
		--resolution lowest-direct --output-file $(LOWEST)/lowest.txt
	uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/lowest.txt --editable '.[test]'
	$(LOWEST)/bin/python scripts/check_lowest.py
	$(LOWEST)/bin/pytest -n 2 --dist=loadfile $(TESTS)

# Starts a one-node Slurm cluster on loopback. It needs root and Debian's Slurm packages.
test-slurm: .venv/test.stamp
	scripts/with_slurm.sh $(BIN)/pytest -m slurm tests/engine/test_slurm.py

# Needs uv.
lock:
	uv pip compile --quiet pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --output-file requirements.lock

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core.stamp: pyproject.toml requirements.lock | $(BIN)/python
	$(PIP) --constraint requirements.lock --editable .
	touch $@

.venv/test.stamp: pyproject.toml requirements.lock | $(BIN)/python
	$(PIP) --constraint requirements.lock --editable '.[test]'
	touch $@ .venv/core.stamp

# PyTorch gets an environment of its own: rexjax does not depend on it.
.venv/baseline.stamp: | $(BIN)/python
	$(PYTHON) -m venv .venv/baseline
	.venv/baseline/bin/python -m pip install --quiet --disable-pip-version-check torch==2.13.0 numpy
	touch $@
