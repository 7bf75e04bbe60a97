BIN := .venv/bin
INSTALLED := .venv/installed

NOTEBOOKS := $(filter-out examples/demo.py,$(wildcard examples/*.py))

.PHONY: always demo install test lint docs examples package validate studies bench

demo: $(INSTALLED)
	@$(BIN)/python examples/demo.py

install: $(INSTALLED)

test: $(INSTALLED)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

examples: $(patsubst examples/%.py,build/examples/%.ipynb,$(NOTEBOOKS))

build/examples/%.ipynb: examples/%.py $(INSTALLED) always
	@mkdir -p $(@D)
	PATH="$(CURDIR)/$(BIN):$$PATH" jupytext --quiet --execute --to ipynb --output $@ $<

always:

package: $(INSTALLED)
	sh scripts/check-package.sh

validate: $(INSTALLED)
	$(BIN)/python -m pytest validation --ignore validation/studies -v -s -k "$(ONLY)"

studies: $(INSTALLED)
	$(BIN)/python -m pytest validation/studies -v -s -k "$(ONLY)"

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ONLY)

$(INSTALLED): pyproject.toml
	@test -x $(BIN)/pip || { python="$$(sh scripts/find-python.sh)" && "$$python" -m venv .venv; }
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@
