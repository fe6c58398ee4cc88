PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-all lint bench gpu-model

run: .venv/.run pmu.csv
	$(BIN)/koopjax validate three_bus
	@echo 'Next: type `. .venv/bin/activate`, and follow docs/walkthrough.md.'

# The manual's examples read this. A file of that name that is there already is left alone.
pmu.csv: | .venv/.run
	$(BIN)/koopjax example ringdown --out pmu.csv

test: .venv/.dev
	$(BIN)/pytest -n 2 -m 'not slow'

test-all: .venv/.dev
	$(BIN)/pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev
	$(BIN)/python bench/speed.py
	$(BIN)/python bench/fits.py
	$(BIN)/python bench/time_to_answer.py

gpu-model:
	PYTHON=$(PYTHON) bash bench/gpu/run.sh

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ .venv/.run
