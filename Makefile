PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A folder of the paper's tables and real data sets. The benchmarks that need it skip without it.
REFERENCE ?= $(wildcard ../shared)

.PHONY: demo test lint bench

demo: $(VENV)/.installed
	$(BIN)/dppflow simulate --study eqtl -o demo --overwrite
	$(BIN)/dppflow map demo/genotypes.bed demo/expression.bed.gz --covariates demo/covariates.csv -o demo/model.zarr --overwrite
	$(BIN)/dppflow report demo/model.zarr -o demo/report.html --overwrite

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy
	Rscript -e 'options(lintr.linter_file = normalizePath(".lintr"))' \
		-e 'found <- do.call(c, lapply(commandArgs(TRUE), lintr::lint))' \
		-e 'for (each in found) print(each); quit(status = length(found) > 0)' \
		$$(git ls-files '*.R' '*.Rmd')

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/speed.py $(REFERENCE)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dppflow needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

# rpy2 is built for the R that is here, if any. Without it, the tests that need it say so and skip.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	if command -v Rscript >/dev/null; then \
		$(BIN)/python -m pip install --quiet --disable-pip-version-check \
			"$$(Rscript -e 'cat(if (getRversion() < "4.5") "rpy2==3.5.17" else "rpy2>=3.6")')" \
		|| echo "rpy2 could not be built. Run $(BIN)/dppflow doctor to see what it needs."; \
	fi
	touch $(VENV)/.installed $@
