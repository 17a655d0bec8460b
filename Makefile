PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

CONDA ?= micromamba
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow test-examples test-samplers test-oldest test-oldest-samplers lint docs dist bench

demo: $(READY)
	$(BIN)/python -m examples.dipper

# One thread a worker: the tests are small, and threads would only fight over the cores.
test: $(READY)
	$(ONE_THREAD) $(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(READY)
	$(ONE_THREAD) $(BIN)/python $(PYTEST) -m slow

test-examples: $(READY)
	$(ONE_THREAD) $(BIN)/python $(PYTEST) -o addopts= tests/examples

# `run` sets up the compiler that CmdStan needs.
test-samplers: .envs/samplers/.ready
	$(ONE_THREAD) $(CONDA) run -p $(CURDIR)/.envs/samplers python $(PYTEST) -o addopts= tests/real_samplers

test-oldest: .envs/oldest/.ready
	$(ONE_THREAD) .envs/oldest/bin/python $(PYTEST) -o addopts=--ignore=tests/real_samplers

# The nutpie and the LKJCorr of test_pymc.py need a newer PyMC. The wheel depends on no sampler.
test-oldest-samplers: .envs/oldest/.ready
	$(ONE_THREAD) $(CONDA) run -p $(CURDIR)/.envs/oldest python $(PYTEST) -o addopts= -k "not wheel" \
		--ignore=tests/real_samplers/test_pymc.py tests/real_samplers tests/adapters/test_numpyro.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build --strict

dist: $(READY)
	rm -rf dist
	$(BIN)/python -m build
	$(BIN)/twine check --strict dist/*

bench: $(READY)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[bench]"
	$(BIN)/python -m benchmarks

$(READY): setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r constraints.txt
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

# PyMC 6 needs Python 3.12. conda-forge has CmdStan, and builds of torch without CUDA's gigabytes.
.envs/samplers/.ready: setup.cfg Makefile
	rm -rf $(@D)
	$(CONDA) create -y -q -p $(CURDIR)/$(@D) -c conda-forge --override-channels python=3.12 pip 'pytorch=2.13=cpu*' cmdstan=2.39
	$(@D)/bin/python -m pip install --quiet -e ".[plot,bambi,numpyro,stan]" build nutpie pytest pytest-xdist
	touch $@

.envs/oldest/.ready: setup.cfg Makefile tests/oldest.txt
	rm -rf $(@D)
	$(CONDA) create -y -q -p $(CURDIR)/$(@D) -c conda-forge --override-channels python=3.10 pip 'pytorch=2.4.1=cpu*' cmdstan=2.39
	$(@D)/bin/python -m pip install --quiet -c tests/oldest.txt -e ".[test,bambi,stan]" build
	touch $@
