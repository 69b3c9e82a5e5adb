# Every target makes .venv first, from the pinned versions.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: install fig3 frontier test lint test-lowest test-kills test-slurm bench pins

install: .venv/installed

# Bytecode is compiled here on all cores and without the libraries' tests, which is quicker than pip.
.venv/installed: requirements.txt pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -r requirements.txt
	-$(BIN)/python -W ignore -m compileall -qq -j0 -x '/tests/' .venv/lib
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	-$(BIN)/python -m compileall -qq pipeline
	touch $@

fig3 frontier: install
	$(BIN)/python -m pipeline.sweep +experiment=$@

test: install
	$(BIN)/pytest --numprocesses=2 --dist=loadfile -q

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Small studies on the oldest versions that pyproject.toml allows. Its dependencies' own are newest.
test-lowest: install
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-lowest
	$(BIN)/uv pip install --quiet --python .venv-lowest --resolution lowest-direct \
		--extra slurm --extra s3 --extra dashboard -r pyproject.toml
	.venv-lowest/bin/python -m tests.smoke

# Kills drivers and workers at seeded random moments, and compares each store with an undisturbed one.
KILLS ?= 300
test-kills: install
	$(BIN)/python -m tests.kills $(KILLS)

test-slurm: install
	cluster/with-test-slurm.sh $(BIN)/pytest -m slurm -q tests/runtime/test_slurm.py

bench: install
	$(BIN)/pip install --quiet -r benchmarks/requirements.txt
	$(BIN)/python -m benchmarks

# uv's lock file would record the package index's address; these files do not.
COMPILE := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate
pins: install
	$(COMPILE) --extra dev pyproject.toml -o requirements.txt
	$(COMPILE) --extra bench --constraint requirements.txt pyproject.toml -o benchmarks/requirements.txt
