PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
ARGS ?= system=double_integrator

.PHONY: train test quick pytest lint bench bench-runs bench-shields bench-tubes bench-ordinary bench-bodies bench-logs bench-models bench-speed cortex-m4 docker-check

train: $(VENV)/.installed
	$(BIN)/frtcbf train $(ARGS)

# Side by side, since mypy alone would leave a core idle.
test quick: $(VENV)/.installed-test
	$(MAKE) --jobs=2 lint pytest $(if $(filter quick,$@),MARKS='not slow')

pytest: $(VENV)/.installed-test
	$(BIN)/pytest --numprocesses=2 --dist=worksteal -m '$(MARKS)'

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile

# Run these on an otherwise idle machine. Together they take over two hours.
bench: bench-runs bench-shields bench-tubes bench-ordinary bench-bodies bench-logs bench-models bench-speed

RUNS := lightning_logs/benchmark
THREE_SEEDS := $(patsubst %,benchmarks/published/%.yaml,bbvt_point_robot helper_dubins_obstacles seev_obstacle) \
	tests/problems/differential_drive.yaml gym_pole dubins room cruise_control pendulum double_integrator
ONE_SEED := $(filter-out $(THREE_SEEDS),$(sort $(wildcard benchmarks/published/*.yaml))) \
	quadrotor_12d quadrotor_10d planar_quadrotor cartpole darboux double_integrator_wind
ROLLED_OUT := double_integrator double_integrator_wind pendulum cruise_control darboux room dubins \
	gym_pole cartpole planar_quadrotor

bench-runs: $(VENV)/.installed
	JOBS=2 KEEP_RUNS=$(RUNS) $(BIN)/python benchmarks/certify.py 3 $(THREE_SEEDS) 1 $(ONE_SEED)
	$(BIN)/python benchmarks/goals.py $(RUNS)/room_? $(RUNS)/gym_pole_?
	$(BIN)/python benchmarks/rollouts.py $(ROLLED_OUT:%=$(RUNS)/%_0) $(RUNS)/quadrotor_1[02]d_0/cbf_sampled.safetensors
	$(BIN)/python benchmarks/picture.py $(RUNS)/dubins_0 $(RUNS)/dubins.png
	$(BIN)/python benchmarks/concepts.py $(RUNS)/double_integrator_0 $(RUNS)/concepts.png
	$(BIN)/python -m frtcbf.figures out=$(RUNS)/figures

bench-shields: $(VENV)/.installed
	JOBS=2 KEEP_RUNS=$(RUNS)/loops $(BIN)/python benchmarks/certify.py 3 $(wildcard benchmarks/loops/*.yaml)
	$(BIN)/python benchmarks/shield.py $(RUNS)/loops/*_0

EXACT := $(patsubst %,benchmarks/tube_loops/%.yaml,quadrotor_12d quadrotor_10d planar_quadrotor)

bench-tubes: $(VENV)/.installed
	JOBS=2 KEEP_RUNS=$(RUNS)/tubes $(BIN)/python benchmarks/certify.py 1 $(wildcard benchmarks/tube_loops/*.yaml)
	$(BIN)/python benchmarks/certify.py 1 benchmarks/tight_loops/scg_crazyflie_3d.yaml
	JOBS=2 $(BIN)/python benchmarks/certify.py 1 $(EXACT) loop.delay=0 'loop.error={}'
	$(BIN)/python benchmarks/tubes.py $(RUNS)/tubes/*_0
	$(BIN)/python benchmarks/tubes.py work $(RUNS)/tubes/quadrotor_12d_0
	$(BIN)/python benchmarks/tubes.py growth
	$(BIN)/python benchmarks/hostile_planner.py

bench-ordinary: $(VENV)/.installed
	JOBS=2 KEEP_RUNS=$(RUNS)/ordinary $(BIN)/python benchmarks/certify.py 1 $(wildcard benchmarks/robots/*.yaml)
	$(BIN)/python benchmarks/ordinary.py $(patsubst %,$(RUNS)/ordinary/%_0,wheeled jackal crazyflie_flown quad_indoor)

# docs/benchmarks.md says what the folder of public worlds holds.
WORLDS ?= worlds
WHEELS := $(BIN)/python benchmarks/wheels.py $(RUNS)/bodies/jackal_0
ARMS := $(BIN)/python benchmarks/arms.py

bench-bodies: $(VENV)/.installed-test
	$(ARMS) write $(RUNS)/arms
	JOBS=2 KEEP_RUNS=$(RUNS)/bodies $(BIN)/python benchmarks/certify.py 1 benchmarks/bodies/*.yaml $(RUNS)/arms/*.yaml
	$(WHEELS) barn $(WORLDS)/barn.csv
	$(WHEELS) corners $(WORLDS)/barn.csv
	$(WHEELS) crowd $(WORLDS)/people/crowds_zara01.txt
	$(WHEELS) walls $(WORLDS)/maps/*.yaml
	$(WHEELS) size
	for copies in 1 10; do $(ARMS) $(RUNS)/bodies/ur5_scenes_0 scenes $(WORLDS)/scenes $$copies; done
	for points in 10000 100000; do $(ARMS) $(RUNS)/bodies/panda_teleop_0 cloud $$points; done
	$(BIN)/python benchmarks/body_picture.py $(RUNS)/bodies/jackal_0 $(RUNS)/body.png

bench-logs: $(VENV)/.installed
	$(BIN)/python benchmarks/logs.py simulated $(RUNS)/logs
	$(BIN)/python benchmarks/logs.py hour $(RUNS)/logs
	$(BIN)/python benchmarks/logs.py flights $(RUNS)/logs $(sort $(wildcard $(WORLDS)/flights/*.csv))

bench-models: $(VENV)/.installed-test
	$(BIN)/python benchmarks/models.py
	$(BIN)/python benchmarks/models.py write $(RUNS)/robots
	JOBS=2 KEEP_RUNS=$(RUNS)/models $(BIN)/python benchmarks/certify.py 1 $(RUNS)/robots/*.yaml
	$(BIN)/python benchmarks/models.py $(RUNS)/models/*_0
	$(BIN)/python benchmarks/start.py $(RUNS)/models/ur5_0

bench-speed: $(VENV)/.installed-bench
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/proofs.py
	$(BIN)/python benchmarks/grid.py
	$(BIN)/python benchmarks/filter.py
	$(BIN)/python benchmarks/obstacles.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/calls.py HEAD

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
