# Each target sets up what it needs. PYTHON=/path/to/python chooses the interpreter.
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
RANKS ?= 2
PYTEST := "$(BIN)/python" -m pytest -q -n 2 --dist worksteal
export PATH := $(BIN):$(PATH)

.PHONY: setup demo test test-slow test-all lint docs clean

setup: $(VENV)/.ready

$(VENV)/.ready: pyproject.toml constraints.txt .ci/setup
	bash .ci/setup "$(VENV)"
	touch "$@"

demo: setup
	"$(BIN)/mpirun" -n $(RANKS) "$(BIN)/python" demos/wind.py

test: setup
	$(PYTEST) -m "not slow"

test-slow: setup
	$(PYTEST) -m slow

test-all: setup
	$(PYTEST)

lint: setup
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache

docs: setup
	"$(BIN)/python" -m sphinx --quiet --fail-on-warning --fresh-env docs build/site

clean:
	rm -rf "$(VENV)" build *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache
