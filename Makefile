PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test benchmarks

demo: $(VENV)/.demo
	$(BIN)/python -m cipot_torch.demo

# Bytecode is written as modules are first imported, or every process that a test starts compiles torch.
unexport PYTHONDONTWRITEBYTECODE

# While mypy runs, the other core writes that bytecode. The tests keep their order, so that those
# which start processes find Numba's kernels compiled.
test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pytest --collect-only > /dev/null 2>&1 & $(BIN)/mypy && wait
	$(BIN)/pytest -q -n 2 --dist loadgroup --no-loadscope-reorder

# Installs what `python -m benchmarks.NAME` needs.
benchmarks: $(VENV)/.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Most of the test tools' modules are never imported, and compiling them takes a minute.
$(VENV)/.test: PIP_FLAGS = --no-compile

# One stamp file for each extra that has been installed.
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) -c constraints.txt -e ".[$*]"
	touch $@
