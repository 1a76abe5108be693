PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint docs bench

demo: .venv/installed
	$(BIN)/tbjax calibrate VNM --out out/vnm

test: .venv/installed-dev
	$(BIN)/pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

# WHO=folder gives the benchmarks WHO's files; ONLY="fit sweep" picks among the commands.
bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.solves
	$(BIN)/python -m benchmarks.commands $(if $(WHO),--who $(WHO)) $(ONLY)
	$(BIN)/python -m benchmarks.rejection_against_nuts

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ .venv/installed
