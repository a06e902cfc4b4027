PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
ARGS ?= system=double_integrator

.PHONY: train test quick lint bench cortex-m4 docker-check

train: $(VENV)/.installed
	$(BIN)/frtcbf train $(ARGS)

test: lint
	$(BIN)/pytest --numprocesses=2 --dist=worksteal

quick: lint
	$(BIN)/pytest --numprocesses=2 --dist=worksteal -m 'not slow'

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile

# Run it on an otherwise idle machine.
bench: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/certify.py 3 quadrotor_12d grow=false
	$(BIN)/python benchmarks/certify.py 3
	$(BIN)/python benchmarks/certify.py 1 tests/problems/differential_drive.yaml
	$(BIN)/python benchmarks/certify.py 1 benchmarks/published/*.yaml
	$(BIN)/python benchmarks/goals.py
	$(BIN)/python benchmarks/proofs.py
	$(BIN)/python benchmarks/grid.py
	$(BIN)/python benchmarks/filter.py
	$(BIN)/python benchmarks/obstacles.py
	$(BIN)/python benchmarks/rollouts.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python -m frtcbf.figures

# It needs gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
cortex-m4: $(VENV)/.installed
	$(BIN)/python benchmarks/cortex_m4.py

docker-check:
	$(PYTHON) .ci/replay_dockerfile.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@
