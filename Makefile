PYTHON ?= python3
BIN := .venv/bin
SOURCES := wfs sim adapters report hil offline cli
OLDEST ?= 3.11
NEWEST ?= $(shell $(BIN)/pip show --verbose numba | sed -n 's/.*Python :: \(3\.[0-9]*\)$$/\1/p' | sort -V | tail -n 1)
# glibc would otherwise give each large array back to the system, and fault it in again.
pytest = MALLOC_TRIM_THRESHOLD_=268435456 MALLOC_MMAP_THRESHOLD_=33554432 $(1)/bin/pytest -n 2 --dist worksteal

.PHONY: demo test test-versions test-lowest test-newest lint docs bench bench-peers studies

demo: .venv/.runs
	$(BIN)/lecao demo

test: .venv/.tests
	$(call pytest,.venv)

test-versions: test-lowest test-newest

# Only what lecao itself declares is lowered; the tests' own tools and the other packages' needs are not.
test-lowest: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --seed --python $(OLDEST) .venv-lowest
	$(BIN)/python tests/lowest_versions.py > .venv-lowest/pins.txt
	$(BIN)/uv pip install --quiet --python .venv-lowest --constraints .venv-lowest/pins.txt -e '.[all,test]'
	$(call pytest,.venv-lowest)

# OOPAO is left out: its many dependencies get their wheels long after a new Python is out.
test-newest: $(BIN)/uv
	$(BIN)/uv venv --quiet --clear --seed --python $(NEWEST) .venv-newest
	$(BIN)/uv pip install --quiet --python .venv-newest -e '.[test,study,aot,video,microscope,pyrtc,micromanager,basler]'
	$(call pytest,.venv-newest) -k 'not oopao'

# mypy needs the folders under the name that they are imported by.
lint: .venv/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	link=$$(mktemp -d) && ln -s "$(CURDIR)" "$$link/lecao" && cd "$$link" && \
	MYPYPATH="$$link" "$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" \
		--cache-dir "$(CURDIR)/.mypy_cache" $(SOURCES:%=-p lecao.%); \
	status=$$?; rm -r "$$link"; exit $$status

# The reference is read from the sources, which need the name that they are imported by here too.
docs: .venv/.tests
	mkdir -p .docs_cache/lecao && touch .docs_cache/lecao/__init__.py
	ln -sf $(SOURCES:%=../../%) .docs_cache/lecao/
	PATH="$(CURDIR)/$(BIN):$$PATH" mkdocs build

bench: .venv/.tests
	cd benchmarks && for name in speed accuracy flawed loops free_running stalls latency restoration real_frames scaling; do \
		../$(BIN)/python $$name.py || exit 1; done

bench-peers: .venv/.runs
	$(BIN)/pip install --quiet -e '.[bench-peers]'
	cd benchmarks && ../$(BIN)/python peers.py

studies: .venv/.tests
	for name in modes defocus flux linearity tolerances camera loop; do \
		$(BIN)/lecao study examples/study-$$name.toml --out benchmarks/results/$$name || exit 1; done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "lecao needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

$(BIN)/uv: | .venv/.runs
	$(BIN)/pip install --quiet uv

.venv/.runs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e .
	@touch $@

.venv/.tests: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e '.[dev]'
	@touch $@ .venv/.runs
