PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test quick gpu-test lint docs install

demo: install
	$(BIN)/torchdec train

# Many tests wait for other processes, so three workers keep two cores busy. Those
# processes start faster with cached bytecode.
test: install
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -rs -n 3 --dist loadgroup

# The tests that start no process, less those that take many seconds to converge or to draw.
quick: install
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q -n 2 --dist worksteal --quick -m "not long" \
		--ignore tests/integrations

# Every method, codec, target and feature on this machine's GPU, against the CPU's results.
gpu-test: install
	$(BIN)/pytest -q -rs --gpu tests/test_devices.py tests/network/test_links.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Writes the generated pages of docs/reference/ anew, and then the site into site/.
docs: install
	$(BIN)/python docs/write_reference.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --editable ".[dev]"
	touch $@
