PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
WHEELS := build/wheels

.PHONY: demo test lint docs installed-tree setup test-setup

demo: setup
	$(BIN)/ccray run cec2010:f14 --max-evals 3e6 --workers 2 --seed 1 --progress --output runs/demo-$$(date +%Y%m%d-%H%M%S)

# Three processes keep two cores busy, since the tests of Ray spend much of their time waiting.
test: lint docs setup $(WHEELS)/.done
	$(BIN)/pytest --numprocesses 3 --dist loadfile

lint: installed-tree
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cd build/typed && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p ccray

# The site goes to build/site.
docs: installed-tree
	$(BIN)/mkdocs build --strict

# mypy and the reference read the installed tree, in which `subsolvers` and `problems` lie inside `ccray`.
installed-tree: $(VENV)/.dev
	rm -rf build/typed
	$(BIN)/pip install --quiet --no-index --no-deps --no-build-isolation --no-compile --target build/typed .

setup: $(VENV)/.installed
	$(BIN)/ccray compile

# Everything that needs the network.
test-setup: $(VENV)/.dev $(WHEELS)/.done

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.installed
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

# The package source of the cluster test's hosts, which have no network. Only root can run that test.
$(WHEELS)/.done: $(VENV)/.installed cluster.yaml
	mkdir -p $(WHEELS)
	test "$$(id -u)" != 0 || $(BIN)/pip download --quiet --dest $(WHEELS) uv hatchling . $$(grep -o 'ray\[default\]==[0-9.]*' cluster.yaml)
	touch $@
