# Each target makes its own virtual environment. Only Python 3.11+ and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The folder of real data. Without it the demo downloads the lottery, and some tests skip.
export FRTFORMULA_DATA ?= $(abspath $(wildcard ../shared/data))

.PHONY: demo test laws lint docs vignettes benchmarks calibration
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.with-datasets
	$(BIN)/python vignettes/_demo.py

test: $(VENV)/.with-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m "not simulation"

laws: $(VENV)/.with-test
	FRTFORMULA_LAWS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m "law or simulation"

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build -q -W -d build/doctrees docs site

vignettes: $(VENV)/.with-test
	$(BIN)/python vignettes/_render.py
	$(BIN)/python docs/_support_table.py

benchmarks: $(VENV)/.with-benchmarks
	$(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.analyses
	$(BIN)/python -m benchmarks.tails
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.panel
	$(BIN)/python -m benchmarks.partitions

calibration: $(VENV)/.with-test $(VENV)/.with-benchmarks
	FRTFORMULA_LONG=1 $(BIN)/python -m pytest -q -n auto -m "law or simulation"
	$(BIN)/python -m benchmarks.calibration

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
