PYTHON ?= python3
VENV ?= .venv
FOR_TESTS ?= --editable '.[test,docs]'
# Its checkpointing needs fifty more packages, which the tests do not.
FLAX ?= flax==0.12.6
BIN := $(VENV)/bin
BUILT_FROM := pyproject.toml setup.py $(wildcard jaxcomp/backend/cpu/cpp/*)

PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile
# Many tests start a process, which should not compile every module that it imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all pytest lint docs

demo: $(VENV)/.installed
	$(BIN)/jaxcomp demo

test: lint docs pytest

test-all: test
	$(PYTEST) -m slow

pytest: $(VENV)/.installed-test
	$(PYTEST) -m 'not slow' $(TESTS)

docs: $(VENV)/.installed-test
	$(BIN)/mkdocs build

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: $(BUILT_FROM) | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile $(FOR_TESTS)
	$(BIN)/pip install --quiet --no-compile --no-deps $(FLAX)
	touch $@ $(VENV)/.installed
