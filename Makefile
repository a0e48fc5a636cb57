# Needs only python3 (3.11 or later) and make. For another Python:
#   make test PYTHON=python3.12 VENV=.venv-next
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Byte code is written on first import instead, which spares most of it.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
# Tests run in parallel, so each keeps its linear algebra to one thread.
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: install demo test test-slow test-thorough test-lowest lint format docs notebooks bench clean

install: $(VENV)/.installed

demo: install
	$(BIN)/fhbayes compare fhbayes/datasets/milk.csv --formula "y ~ C(major_area)" \
		--area area --se se --seed 1 --out results

# Some alone: make test TESTS=tests/bayes
test: $(VENV)/.extra-test
	$(PYTEST) -m "not slow" $(TESTS)

test-slow: $(VENV)/.extra-test $(VENV)/.extra-docs
	$(PYTEST) -m "slow and not thorough"

test-thorough: $(VENV)/.extra-test
	$(PYTEST) -m thorough

# The README, the files and the released results, with each dependency at its lower bound.
test-lowest: .venv-lowest/.lowest
	$(ONE_THREAD) NUMBA_CACHE_DIR=$(CURDIR)/.venv-lowest/kernels \
		.venv-lowest/bin/pytest -q -p no:cacheprovider tests/packaging/lowest.py \
		"tests/docs/test_examples.py::test_the_examples_run[README.md]" \
		tests/cli/test_app.py tests/data/test_reading.py tests/data/test_file_formats.py \
		tests/report/test_tables.py tests/storage/test_samples.py tests/release

lint: $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.extra-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: $(VENV)/.extra-docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.extra-docs
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

# One part alone: make bench PARTS=frequentist
bench: $(VENV)/.extra-test .venv-peers/.installed
	$(BIN)/python -m benchmarks $(PARTS)

clean:
	find fhbayes -name __pycache__ -prune -exec rm -r {} +
	rm -rf build dist site

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("fhbayes needs Python 3.11 or later." if sys.version_info < (3, 11) else 0)'
	@echo "Installing fhbayes into $(VENV). The first time takes a minute or two."
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.extra-%: $(VENV)/.installed
	$(INSTALL) --editable ".[$*]"
	@touch $@

# pip cannot resolve to the lowest versions, and uv can.
.venv-lowest/.lowest: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet hypothesis odfpy pytest uv xlwt
	.venv-lowest/bin/uv pip install --quiet --python .venv-lowest --resolution lowest-direct --editable .
	@touch $@

# One of the peers needs Python 3.12, and is left out without it.
.venv-peers/.installed: benchmarks/peers-requirements.txt
	"$$(.ci/find-python 12 || echo $(PYTHON))" -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement $<
	@touch $@
