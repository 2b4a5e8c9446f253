# Each target sets up .venv first, if it must.
PYTHON ?= python3
QGIS_PYTHON ?= /usr/bin/python3
BIN := .venv/bin

.PHONY: demo test lint bench docs pictures

demo: .venv/installed
	$(BIN)/covmap run configs/san-francisco.yaml --out out/demo --overwrite

# Compiled and interpreted kernels can differ, so the small tests run both ways.
test: .venv/installed-dev
	$(BIN)/pytest -q -n 2
	NUMBA_DISABLE_JIT=1 $(BIN)/pytest -q -n 2 -m interpreted

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

bench: .venv/installed
	for name in $(or $(ONLY),city models routes region floor inputs network outputs planning scale); do $(BIN)/python benchmarks/$$name.py || exit; done

# The manual's tables and the JSON Schema.
docs: .venv/installed
	$(BIN)/python docs/generate.py

# The manual's pictures. Needs QGIS.
pictures: demo
	$(QGIS_PYTHON) docs/images/render.py out/demo/covmap.qgz docs/images/qgis.png
	$(BIN)/covmap explain configs/san-francisco.yaml --at 551400,4183800 --plot docs/images/link.png
	$(BIN)/covmap explain configs/san-francisco.yaml --at 551760,4184020 --site south-1 --set model=dominant-path \
		--plot docs/images/route.png

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/installed
