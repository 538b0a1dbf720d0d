PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
PIP := $(BIN)/pip --disable-pip-version-check

.PHONY: install demo test lint docs pin

install: $(INSTALLED)

demo: $(INSTALLED)
	$(BIN)/socpipe demo

test: $(INSTALLED)
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

# mypy and import-linter cannot follow the package mapping, so they read a copy laid out as installed.
lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	tree=$$(mktemp -d) && trap 'rm -r "$$tree"' EXIT && \
	cp -r socpipe pyproject.toml "$$tree" && cp -r flows data_contracts "$$tree/socpipe" && \
	cd "$$tree" && "$(CURDIR)/$(BIN)/mypy" --cache-dir "$(CURDIR)/.mypy_cache" -p socpipe && \
	"$(CURDIR)/$(BIN)/lint-imports" --no-cache

# Rewrite the reference pages from the code, and build the site into build/site.
docs: $(INSTALLED)
	$(BIN)/python docs/tools/reference.py
	$(BIN)/mkdocs build

# Record the versions in .venv, after a change of dependencies has passed the tests.
pin:
	{ echo '# The versions that `make install` takes. Written by `make pin`.'; \
	$(PIP) list --format freeze --exclude socpipe --exclude pip | sed 's/+.*//'; } > constraints.txt

# torch goes first, so that the rest is resolved around the build that this machine takes.
$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) install --quiet "$$(grep '^torch==' constraints.txt)" --constraint constraints.txt
	$(PIP) install --quiet --editable '.[dev]' --constraint constraints.txt
	touch $@
