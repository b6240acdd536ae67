PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: install demo study test lint

install: $(VENV)/installed

demo: $(VENV)/installed
	$(BIN)/distmark demo

study: $(VENV)/installed
	$(BIN)/distmark simulate census --entry-exit --set markup_growth=0.011 --set inflation=0.02 --out out/census
	$(BIN)/distmark run jobs/study.toml --out out/study
	$(BIN)/distmark report out/study

# Two test files at a time, on one thread each. The many processes that they start share bytecode.
test: $(VENV)/installed-dev
	$(BIN)/python -m compileall -q distmark
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

$(VENV)/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch $@ $(VENV)/installed
