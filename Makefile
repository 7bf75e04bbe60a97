BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo install test lint validate studies bench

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

validate: $(INSTALLED)
	$(BIN)/python -m pytest validation --ignore validation/studies -v -s

studies: $(INSTALLED)
	$(BIN)/python -m pytest validation/studies -v -s

bench: $(INSTALLED)
	$(BIN)/python -m benchmarks $(ONLY)

$(INSTALLED): pyproject.toml
	@test -x $(BIN)/pip || { python="$$(sh scripts/find-python.sh)" && "$$python" -m venv .venv; }
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@
