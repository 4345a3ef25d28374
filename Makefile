# Each target sets up what it needs in its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint paper bench

demo: $(VENV)/has-base
	$(BIN)/spatialfit fit examples/demo/model.sfit --out out/demo --report out/demo/report.html
	@echo; grep '^# simulate.py' examples/demo/model.sfit | sed 's/.*from/The truth:/'
	@echo; echo "A local optimiser ends where its starting guess leads:"
	@$(BIN)/python examples/demo/local_search.py
	@echo; echo "Open out/demo/report.html in a browser."

test: $(VENV)/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 4

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: $(VENV)/has-base
	$(BIN)/python examples/paper/reproduce.py out/paper

bench: $(VENV)/has-benchmark
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "spatialfit needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.$(if $(filter base,$*),,[$*])'
	touch $@
