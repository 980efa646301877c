PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test
QUICK ?= not long
SLURM ?= slurm
ENGINES ?= not exhaustive
LAMMPS ?= not long and not exhaustive
OLDEST ?= not long
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -n 2 --dist worksteal
IN_ENGINES = micromamba run --prefix $(abspath $(VENV)-engines) python -m pytest -n 2 --dist worksteal

.PHONY: run test test-long test-exhaustive test-slurm test-engines test-oldest lint docs benchmark

run: $(VENV)/.installed
	$(BIN)/farm run workflows/maier_stein.toml --overwrite

test: $(VENV)/.installed-$(EXTRAS)
	$(PYTEST) -m "$(QUICK) and not exhaustive and not engines" $(TESTS)

test-long: $(VENV)/.installed-$(EXTRAS)
	$(PYTEST) -m "long and not slurm and not exhaustive and not engines" $(TESTS)

test-exhaustive: $(VENV)/.installed-$(EXTRAS)
	$(PYTEST) -m "exhaustive and not slurm and not engines" $(TESTS)

test-slurm: $(VENV)/.installed-$(EXTRAS)
	trap 'tests/cluster/local-slurm stop' EXIT && conf=$$(tests/cluster/local-slurm start) && eval "$$conf" && \
		FARM_NO_SKIPS=1 $(PYTEST) -n 3 -m "$(SLURM)" $(TESTS)

test-engines: $(VENV)-engines/.installed
	$(IN_ENGINES) tests/engines tests/docs \
		-m "(engines and $(ENGINES)) or (both_builds and not wheel_only and not engines and $(LAMMPS))"

test-oldest: $(VENV)-oldest/.installed-oldest
	$(VENV)-oldest/bin/python -m pytest -n 2 --dist worksteal \
		-m "$(OLDEST) and not (long or slurm or exhaustive or engines or newest)" $(TESTS)

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Always afresh, since Sphinx does not repeat its warnings about pages that have not changed.
docs: $(VENV)/.installed-docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html in a browser."

benchmark: $(VENV)/.installed
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/driver_memory.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("ffs-farm needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@

$(VENV)-engines/.installed: environment.yml pyproject.toml
	rm -rf $(VENV)-engines
	micromamba create --yes --quiet --prefix $(abspath $(VENV)-engines) --file environment.yml
	$(VENV)-engines/bin/python -m pip install --quiet --editable '.[test,order]'
	@touch $@

$(VENV)-oldest/.installed-oldest: pyproject.toml
	$(PYTHON) -m venv --clear $(VENV)-oldest
	$(PYTHON) .ci/oldest.py > $(VENV)-oldest/constraints.txt
	$(VENV)-oldest/bin/python -m pip install --quiet -c $(VENV)-oldest/constraints.txt --editable '.[$(EXTRAS)]'
	@touch $@
