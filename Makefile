# Each target first sets up what it needs in .venv. That takes Python 3.11 or newer, with its venv module.
PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= build/oldest
NEWEST ?= build/newest
PYTEST_FLAGS ?= --numprocesses=logical --maxprocesses=4 --dist=worksteal

.PHONY: demo test test-long test-oldest test-newest coverage lint docs benchmark peer

demo: .venv/.base
	$(BIN)/wavehash demo

test: .venv/.dev
	$(BIN)/pytest $(PYTEST_FLAGS)

test-long: .venv/.dev
	$(BIN)/pytest -m long

# TESTS chooses some of the tests, as in `make coverage TESTS=tests/analysis`. The report is build/coverage/index.html.
coverage: .venv/.dev
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest $(PYTEST_FLAGS) $(TESTS)
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage html
	$(BIN)/coverage report

# These two run without torch. Each keeps its compiled kernels apart, since they belong to one version of numba.
test-oldest: $(OLDEST)/.done
	NUMBA_CACHE_DIR=$(abspath $(OLDEST))/numba $(OLDEST)/bin/pytest $(PYTEST_FLAGS)

test-newest: $(NEWEST)/.done
	NUMBA_CACHE_DIR=$(abspath $(NEWEST))/numba $(NEWEST)/bin/pytest $(PYTEST_FLAGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy benchmarks detector wavehash $(filter-out %/__pycache__,$(wildcard tools/*))
	$(BIN)/lint-imports --no-cache

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

benchmark: .venv/.dev peer
	$(BIN)/pip install --quiet -e '.[bench]'
	$(BIN)/python tools/benchmark

# EQcorrscan needs an older ObsPy, so it gets an environment of its own. It compiles against FFTW's headers.
peer: build/peer/.done
build/peer/.done:
	$(PYTHON) -m venv build/peer
	build/peer/bin/pip install --quiet wheel numpy scipy obspy==1.4.2 h5py pyfftw bottleneck
	build/peer/bin/pip install --quiet --no-build-isolation eqcorrscan==0.5.2
	touch $@

# Each lower bound of pyproject.toml becomes a pin, except those of the tools. This needs Python 3.11.
# ObsPy 1.4 imports pkg_resources, which newer setuptools lack, and IPython 9 loses a first figure of Matplotlib 3.8.
$(OLDEST)/.done: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	grep -vE '^(dev|requires) =|sys_platform' pyproject.toml | grep -oE '[A-Za-z][][A-Za-z0-9_-]*>=[0-9.]+' \
		| sed -E 's/(\[.*\])?>=/==/' > $(OLDEST)/pins.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/pins.txt -e '.[dask,dev,lab]' 'setuptools<81' 'ipython<9'
	touch $@

$(NEWEST)/.done: pyproject.toml
	$(PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/pip install --quiet -e '.[dask,dev,lab]'
	touch $@

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	touch $@

# torch is pinned here, and not for users, so that a new release of it cannot break the tests by itself.
.venv/.dev: .venv/.base
	$(BIN)/pip install --quiet -e '.[dask,dev,lab,train]' torch==2.13.0
	touch $@
