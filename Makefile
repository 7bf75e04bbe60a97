BIN := .venv/bin
INSTALLED := .venv/installed
# It lies in numba's cache, so that deleting the one deletes the other.
COMPILED := pymlfa/kernels/__pycache__/compiled

NOTEBOOKS := $(filter-out examples/demo.py,$(wildcard examples/*.py))
KERNELS := $(wildcard pymlfa/kernels/*.py pymlfa/kernels/*/*.py)
PYTEST := PYMLFA_TEST_SEED=$(SEED) $(BIN)/python -m pytest -k "$(ONLY)"
ON_ALL_CORES := -n auto --maxprocesses 4 --dist worksteal

# Without cached bytecode, each worker compiles the source and rewrites every test's assertions.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: always demo install kernels test coverage lint docs manual examples package
.PHONY: validate studies bench bench-long

demo: $(INSTALLED)
	@$(BIN)/python examples/demo.py

install: $(INSTALLED)

kernels: $(COMPILED)

test: $(COMPILED)
	$(PYTEST) $(ON_ALL_CORES)

coverage: $(COMPILED)
	$(PYTEST) $(ON_ALL_CORES) --cov --cov-report term:skip-covered --cov-report html:build/coverage

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

manual: $(INSTALLED)
	$(BIN)/python scripts/run_manual.py $(ONLY)

examples: $(patsubst examples/%.py,build/examples/%.ipynb,$(NOTEBOOKS))

build/examples/%.ipynb: examples/%.py $(INSTALLED) always
	@mkdir -p $(@D)
	PATH="$(CURDIR)/$(BIN):$$PATH" jupytext --quiet --execute --to ipynb --output $@ $<

always:

package: $(INSTALLED)
	sh scripts/check-package.sh

validate: $(COMPILED)
	$(PYTEST) tests validation --ignore validation/studies -m long -v -s

studies: $(COMPILED)
	$(PYTEST) validation/studies -m long -v -s

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ONLY)

bench-long: $(INSTALLED)
	$(BIN)/python -m benchmarks.long $(ONLY)

$(INSTALLED): pyproject.toml
	@test -x $(BIN)/pip || { python="$$(sh scripts/find-python.sh)" && "$$python" -m venv .venv; }
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@

$(COMPILED): $(KERNELS) $(INSTALLED)
	$(BIN)/python -m pymlfa compile --quiet
	@touch $@
