"""The manual as a site: it builds without a warning, is searchable, and asks no other host."""

import re
import runpy
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml
from mkdocs.commands.build import build
from mkdocs.config import load_config
from typer.testing import CliRunner

from socpipe.cli import app

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Being strict, the build fails on a dead link or anchor, and on a page that is in no menu."""
    config = load_config(str(ROOT / "mkdocs.yml"), site_dir=str(tmp_path_factory.mktemp("site")))
    assert config.strict
    build(config)
    return Path(config.site_dir)


def test_the_reference_pages_say_what_the_code_says():
    for path, page in runpy.run_path(ROOT / "docs/tools/reference.py")["current_pages"]().items():
        assert path.read_text(encoding="utf-8") == page, "Run `make docs`."


def test_no_page_names_a_resource_on_another_host(site):
    for page in site.glob("*.html"):
        loaded = re.findall(r'<(?!a )\w+ [^>]*(?:src|href)="([^"]*)', page.read_text("utf-8"))
        assert loaded
        assert [address for address in loaded if "//" in address] == [], page.name


def test_search_finds_a_term_with_nothing_but_the_sites_own_files(site, browser):
    handler = partial(SimpleHTTPRequestHandler, directory=site)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        home = f"http://127.0.0.1:{server.server_port}/"
        try:
            browser.resize(1280, 720)
            browser.driver.get(f"{home}index.html?q=hysteresis")
            browser.wait_for("document.querySelector('.md-search-result a[href*=glossary]')")
            asked = browser.run("return performance.getEntriesByType('resource').map(r => r.name)")
        finally:
            server.shutdown()
    assert [address for address in asked if not address.startswith(home)] == []
    assert browser.driver.get_log("browser") == []


def test_the_command_and_the_citation_give_the_installed_version():
    assert CliRunner().invoke(app, ["--version"]).stdout == f"socpipe {version('socpipe')}\n"
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == version("socpipe")
