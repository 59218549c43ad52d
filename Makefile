PYTHON ?= python3
VENV ?= .venv
PIP_FLAGS ?=
BIN := $(VENV)/bin

.PHONY: demo test compiled lint docs lowest

demo: $(VENV)/.installed
	$(BIN)/cosim run ieee123 --out runs/demo --force

test: $(VENV)/.installed-test
	$(MAKE) --jobs=2 compiled lint docs
	$(BIN)/pytest -n auto --dist worksteal

# The first dispatch compiles the kernels, so that no test's deadline has to include that.
# Where Python may not write bytecode, each process that a test starts would compile the source.
compiled: $(VENV)/.installed-test
	$(BIN)/python -m compileall -q cosim federates
	$(BIN)/cosim dispatch ieee13 --out $(VENV)/first-run --force --no-report > /dev/null

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in build/site. A broken link or a page outside the nav fails it.
docs: $(VENV)/.installed-docs
	$(BIN)/python -m mkdocs build --strict

# The lowest versions that pyproject.toml allows, in an environment of their own. The tests reach
# every dependency but Gurobi, whose older releases come with a licence that has expired or soon will.
LOWEST ?= build/lowest
LOWEST_TESTS ?= tests/reference tests/test_package.py tests/test_simd.py tests/test_sessions.py \
	tests/scenario tests/dispatch/test_balanced.py tests/dispatch/relaxed/test_models.py \
	tests/federation/test_messages.py tests/plants/test_gridlabd_loop.py tests/hil/test_served.py \
	tests/results/test_folder.py tests/results/report/test_report.py \
	tests/workflows/test_relax.py tests/workflows/test_scheduler.py
lowest:
	$(PYTHON) -m venv $(LOWEST)
	grep -oE '"[A-Za-z_.-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/pins.txt --editable ".[test]"
	$(LOWEST)/bin/pytest $(LOWEST_TESTS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed: try make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable .
	touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet $(PIP_FLAGS) --editable ".[docs]"
	touch $@ $(VENV)/.installed

# Left to itself, pip compiles on one core, and the packages' own tests as well.
$(VENV)/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile $(PIP_FLAGS) --editable ".[test]"
	-$(BIN)/python -m compileall -qq -j0 -x 'site-packages/.*/tests/' $(VENV)/lib
	touch $@ $(VENV)/.installed $(VENV)/.installed-docs
