PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: install demo test lint

install: $(INSTALLED)

demo: $(INSTALLED)
	$(BIN)/socpipe demo

test: $(INSTALLED)
	$(BIN)/pytest

# mypy and import-linter cannot follow the package mapping, so they read a copy laid out as installed.
lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	tree=$$(mktemp -d) && trap 'rm -r "$$tree"' EXIT && \
	cp -r socpipe pyproject.toml "$$tree" && cp -r flows data_contracts "$$tree/socpipe" && \
	cd "$$tree" && "$(CURDIR)/$(BIN)/mypy" --cache-dir "$(CURDIR)/.mypy_cache" -p socpipe && \
	"$(CURDIR)/$(BIN)/lint-imports" --no-cache

$(INSTALLED):
	touch $@
