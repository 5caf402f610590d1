PYTHON ?= python3
VENV ?= .venv
# Many tests wait for brokers and clocks, so three processes pay off even on two cores.
JOBS ?= 3
BIN := $(VENV)/bin

.PHONY: demo test lint-js

demo: $(VENV)/.installed
	$(BIN)/streamer demo $(ARGS)

test: $(VENV)/.installed-dev lint-js
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/streamer compile
	$(BIN)/pytest --numprocesses $(JOBS) --dist loadfile --no-loadscope-reorder $(ARGS)

# biome.jsonc says which scripts are linted. This also installs the tests' FHIR validator.
ifneq ($(shell command -v node >/dev/null && command -v npm),)
lint-js: node_modules/.installed
	node_modules/.bin/biome lint --error-on-warnings --no-errors-on-unmatched
else
lint-js:
	@echo "Skipped the JavaScript lint: it needs node and npm."
endif

node_modules/.installed: package.json package-lock.json
	npm ci --no-audit --no-fund --ignore-scripts
	touch $@

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
