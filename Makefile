PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
# The tests run one process on each core, so threads would only wait for each other.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: docs demo test test-long test-lowest lint

demo: .venv/ready
	$(BIN)/dsse-opt demo

test: .venv/ready-dev
	$(ONE_THREAD) $(BIN)/pytest -q -n auto --dist worksteal -m "not long"

test-long: .venv/ready-dev
	$(ONE_THREAD) $(BIN)/pytest -q -n auto -m long

test-lowest: $(LOWEST)/ready
	$(ONE_THREAD) $(LOWEST)/bin/pytest -q -n auto

docs: .venv/ready-dev
	$(BIN)/python docs/build.py

lint: .venv/ready-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'dsse-opt needs Python 3.11 or later')"
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/ready-dev: .venv/ready
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[dev]"
	touch $@

# Every bound in pyproject.toml becomes a pin. The tools and the peers stay new, whatever they ask
# for: an old pandapower gives other answers.
$(LOWEST)/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install -q uv
	$(LOWEST)/bin/uv pip compile -q -p $(LOWEST) --resolution lowest-direct --no-deps --extra all \
		-o $(LOWEST)/pins.txt pyproject.toml
	$(LOWEST)/bin/uv pip install -q -p $(LOWEST) -c $(LOWEST)/pins.txt -e ".[all]"
	$(LOWEST)/bin/uv pip install -q -p $(LOWEST) --override $(LOWEST)/pins.txt -e ".[dev]"
	touch $@
