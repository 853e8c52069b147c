PYTHON ?= python3
VENV ?= .venv
ROS ?= kilted

BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet
ISOLATED := test/support/isolated
# The tests use both cores through processes, so numerical libraries keep to one thread each.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-live test-jazzy lint bench docs

demo: $(VENV)/.package
	$(BIN)/estimation-nodes demo --out out/demo

# The live tests run alone, because they work in real time.
test: $(VENV)/.dev $(VENV)/.ros
	$(ONE_THREAD) $(ISOLATED) $(BIN)/pytest -q -m "not live" -n 2 --dist loadfile
	$(MAKE) test-live

test-live: $(VENV)/.ros
	$(ONE_THREAD) $(ISOLATED) $(BIN)/pytest -q -m live $$(grep -rl --include='test_*.py' mark.live test | sort)

test-jazzy:
	$(MAKE) test-live ROS=jazzy VENV=.venv-jazzy PYTHON=$(or $(JAZZY_PYTHON),python3.12)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev $(VENV)/.ros
	@$(ONE_THREAD) $(ISOLATED) $(BIN)/python -m benchmarks $(ONLY)

docs: $(VENV)/.ros
	$(ISOLATED) $(BIN)/python docs/generate_reference.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: setup.py | $(BIN)/python
	$(PIP) --use-pep517 --editable .
	touch $@

$(VENV)/.dev: requirements/dev.txt requirements/test.txt $(VENV)/.package
	$(PIP) --requirement requirements/dev.txt --editable '.[learn,tune,cluster]' --use-pep517
	touch $@

$(VENV)/.ros: requirements/ros-$(ROS).txt test/ros_interfaces/interfaces.txt $(VENV)/.package
	$(PIP) --requirement requirements/ros-$(ROS).txt --requirement requirements/test.txt
	$(BIN)/python test/ros_interfaces/generate.py
	touch $@
