# Each target makes its own virtual environment, so Python 3.11 or later is all that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest lint docs notebooks benchmark

demo: $(VENV)/.with-plot
	$(BIN)/seesjax demo

# The workers fill the cores, so LAPACK's own threads would only compete with them. Most
# tests skip the optimiser and share a cache. The second run has the settings that users have.
test: $(VENV)/.with-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder
	$(BIN)/pytest --numprocesses auto --maxprocesses 8 --as-users -m as_users

# The lowest version that pyproject.toml allows of each library, in an environment of its own.
test-lowest:
	$(PYTHON) -m venv build/lowest
	build/lowest/bin/pip install --quiet --editable ".[dev]" \
		$$(sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\(.*\)".*/\1==\2/p' pyproject.toml)
	OPENBLAS_NUM_THREADS=1 build/lowest/bin/pytest --numprocesses auto --dist loadfile $(TESTS)

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	PATH="$(abspath $(BIN)):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build
	@echo "Open build/site/index.html"

notebooks: $(VENV)/.with-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute notebooks/*.ipynb

benchmark: $(VENV)/.with-dev
	$(BIN)/python benchmarks/speed.py

$(VENV)/.with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
