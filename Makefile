# Every target does its own set-up, into .venv, build and install; see docs/ros.md.

SHELL := bash
.ONESHELL:
.SHELLFLAGS := -ec
.SILENT:
.PHONY: help setup setup-test demo lint test test-slow test-network bench accuracy experiments clean

export OPENBLAS_NUM_THREADS := 1
export OMP_NUM_THREADS := 1
# Packages are installed uncompiled, so without this every node of every test compiles them anew.
unexport PYTHONDONTWRITEBYTECODE
ENTER := source scripts/env.sh
SOURCES := $(foreach package,core tools nodes,src/lie_ekf_$(package)/lie_ekf_$(package))
SOURCES += examples/landmarks/lie_ekf_landmarks.py

help:
	echo "make demo           three live localizers on simulated sensors, beside the same robots alone"
	echo "make test           ruff, mypy and pytest"
	echo "make test-slow      the long end-to-end tests, which that leaves out"
	echo "make test-network   live nodes under loss, delay, a partition and a restart (needs root)"
	echo "make bench          speed and memory"
	echo "make accuracy       consistency over many seeds, random faults, and eight hours of driving"
	echo "make experiments    the paper's experiments, into out/experiments"
	echo "make setup          only install and build; then: $(ENTER)"
	echo "make clean          remove what set-up made"

setup:
	scripts/setup.sh

setup-test:
	scripts/setup.sh test

demo:
	scripts/setup.sh demo
	$(ENTER)
	python scripts/demo.py --out out/demo

lint: setup-test
	$(ENTER)
	python -m ruff check .
	python -m ruff format --check .
	python -m mypy $(SOURCES)

test: lint
	$(ENTER)
	python -c 'import lie_ekf_core._kernel' || { echo "The extension was not built." >&2; exit 1; }
	python -m pytest --numprocesses 2 --dist worksteal -m "not slow"

test-slow: setup-test
	$(ENTER)
	python -m pytest --numprocesses 2 --dist worksteal -m slow

test-network: setup-test
	scripts/network_tools.sh
	$(ENTER)
	python -m pytest --capture=no src/lie_ekf_nodes/test/network/faults.py

bench: setup-test
	$(ENTER)
	python benchmarks/filter_speed.py
	python benchmarks/node.py
	python benchmarks/detector.py
	python benchmarks/scaling.py
	python benchmarks/markers.py
	python benchmarks/survey.py scaling

accuracy: setup
	$(ENTER)
	python benchmarks/consistency.py
	python benchmarks/campaign.py
	python benchmarks/endurance.py
	python benchmarks/survey.py recordings coverage

experiments: setup
	$(ENTER)
	python benchmarks/experiments --out out/experiments

clean:
	rm -rf .venv build install log .hypothesis .mypy_cache .pytest_cache .ruff_cache
