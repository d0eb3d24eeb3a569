PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet
NPX := PATH="$(abspath $(BIN)):$$PATH" npx --yes

.PHONY: demo test validate test-lowest lint docs check-install

demo: .venv/runtime
	$(BIN)/ionchan demo

test: lint
	$(BIN)/pytest -n 2

validate: .venv/dev
	$(BIN)/pytest -n 2 tests/validation

test-lowest:
	$(PYTHON) -m venv --clear .venv/lowest
	$(PYTHON) .ci/floors.py > .venv/lowest/floors.txt
	.venv/lowest/bin/python -m pip install --quiet -c .venv/lowest/floors.txt --editable ".[dev]"
	.venv/lowest/bin/pytest -n 2 $(TESTS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(NPX) @biomejs/biome@2.6.11 ci
	$(NPX) --package typescript@5.9.3 tsc

docs: .venv/dev
	rm -rf docs/reference docs/_build
	$(BIN)/sphinx-build --quiet --fail-on-warning --jobs 2 docs docs/_build
	@echo "Open docs/_build/index.html"

check-install: .venv/dev
	.ci/check-install $(BIN)/python $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/runtime: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(PIP) --editable ".[dev]"
	touch $@ .venv/runtime
