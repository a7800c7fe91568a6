PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PROTOC = $(BIN)/python -m grpc_tools.protoc -Ischema edged.proto

.PHONY: demo compiled test trial lint docs generate bench clean

demo: $(VENV)/.has-base
	$(BIN)/edged demo

# The tests start hundreds of daemons, and under PYTHONDONTWRITEBYTECODE each would compile edged.
compiled: $(VENV)/.has-test node_modules
	$(BIN)/python -m compileall -q edged twisted tools tests/support

# The tests mostly wait for daemons, so even two cores keep four of them going.
test: compiled
	$(BIN)/pytest -n 4 --dist worksteal

trial: compiled
	$(BIN)/trial $(or $(TESTS),tests)

lint: $(VENV)/.has-dev node_modules
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m tools.layers
	node_modules/.bin/tsc
	node_modules/.bin/biome check --error-on-warnings
	$(BIN)/python -m tools.vendor --check
	mkdir -p build/generated
	$(PROTOC) --python_out=build/generated --pyi_out=build/generated
	diff build/generated/edged_pb2.py edged/net/wire/edged_pb2.py
	diff build/generated/edged_pb2.pyi edged/net/wire/edged_pb2.pyi

docs: $(VENV)/.has-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

generate: $(VENV)/.has-dev node_modules
	$(PROTOC) --python_out=edged/net/wire --pyi_out=edged/net/wire
	$(BIN)/python -m tools.schema
	$(BIN)/python -m tools.vendor

bench: $(VENV)/.has-bench
	$(BIN)/python -m tools.bench $(ONLY)

clean:
	rm -rf $(VENV) node_modules build dist _trial_temp* *.egg-info

# Only to check and test the web page. Installing and running edged need no Node.
node_modules: package-lock.json
	npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-base: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml setup.py | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.has-base $(VENV)/.has-test
