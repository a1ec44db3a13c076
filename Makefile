# Each target sets up what it needs in $(VENV). Only Python 3.11 or newer and make are required.
PYTHON ?= python3
PYTHON_FOR_HOME_ASSISTANT ?= python3.14
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin
# Python compiles the few modules that are imported; pip would spend longer on all the others.
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --no-compile --constraint $(CONSTRAINTS)
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4
LOWEST := VENV=$(VENV)/lowest CONSTRAINTS=$(VENV)/lowest.txt

.PHONY: help demo kernels test test-slow coverage test-checked test-cluster test-lowest test-home-assistant lint format dashboards constraints

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1: /p' Makefile

demo: $(VENV)/.runtime ## Run a simulated fleet through the daemon (ARGS="--duration 30")
	$(BIN)/kalmq demo $(ARGS)

test: kernels ## Run all but the slow tests (ARGS="-k rewind")
	$(PYTEST) --dist loadfile $(ARGS)

test-slow: kernels ## Run the tests that take seconds each
	$(PYTEST) --dist loadfile -m slow $(ARGS)

coverage: export KALMQ_INTERPRET = 1
coverage: $(VENV)/.dev ## Measure the branch coverage of the engine and the estimators, as plain Python
	$(PYTEST) -m 'not slow and not many_readings' --cov --cov-report term-missing:skip-covered \
		tests/engine tests/estimators tests/kernels/test_checked.py $(ARGS)

test-checked: export KALMQ_CHECKED = 1
test-checked: $(VENV)/.dev ## Test the engine and the estimators with every array access checked
	$(PYTEST) -m '' --ignore tests/kernels/test_interpreted.py tests/engine tests/estimators tests/kernels $(ARGS)

test-cluster: kernels ## Test the cluster and the stores in network namespaces (needs root)
	$(BIN)/python -m tests.support.hosts $(BIN)/pytest -m '' tests/cluster tests/store $(ARGS)

test-lowest: $(VENV)/.dev ## Run the tests with the oldest dependencies that pyproject.toml allows
	$(BIN)/uv pip compile pyproject.toml $(addprefix --extra ,cluster mcap pandas parquet plot postgres) --python $(BIN)/python \
		--resolution lowest-direct --only-binary :all: --no-header --no-annotate --quiet > $(VENV)/lowest.txt
	$(MAKE) test $(LOWEST) ARGS='--ignore tests/kernels/test_interpreted.py $(ARGS)'
	$(MAKE) test-slow $(LOWEST) ARGS='$(addprefix tests/,cli daemon files store transport) $(ARGS)'

test-home-assistant: kernels ## Test against Home Assistant's core (PYTHON_FOR_HOME_ASSISTANT=python3.14)
	$(PYTHON_FOR_HOME_ASSISTANT) -m venv $(VENV)/home-assistant
	$(VENV)/home-assistant/bin/pip install --quiet --requirement tests/home_assistant/requirements.txt
	HOME_ASSISTANT_PYTHON=$(VENV)/home-assistant/bin/python $(BIN)/pytest -m home_assistant tests/home_assistant $(ARGS)

# Compiles once, ahead of the tests, whose time limits would otherwise have to allow for it.
kernels: $(VENV)/.dev
	$(BIN)/kalmq check service/kalmq/demo/rovers.yaml > /dev/null

lint: $(VENV)/.dev ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev ## Format the code
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

dashboards: $(VENV)/.dev ## Generate the Grafana dashboards again
	$(BIN)/python deploy/grafana/generate.py

constraints: $(VENV)/.dev ## Pin the dependencies again (ARGS=--upgrade for the newest)
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file constraints.txt $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "kalmq needs Python 3.11 or newer. Name one: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml $(CONSTRAINTS) | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.runtime
