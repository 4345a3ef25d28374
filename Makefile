# Short names for `python tasks.py TASK`, which sets up what it needs in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
export VENV

.PHONY: demo test lint paper bench

demo test lint paper bench:
	$(PYTHON) tasks.py $@ $(ARGS)
