"""The report as a real browser lays it out."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from socpipe.report import render_report
from tests.report.records import HOSTILE, hostile_record, run_record

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="neither chromium nor Chrome is installed")

SCREENS = {"phone": (360, 740), "laptop": (1280, 720)}
# The report allows no script, so a page around it holds it in frames and does the measuring.
MEASURE = """
onload = () => {
  const found = {};
  for (const frame of document.querySelectorAll("iframe")) {
    const page = frame.contentDocument, all = query => [...page.querySelectorAll(query)];
    const box = element => element.getBoundingClientRect();
    all("details").forEach(details => details.open = true);
    found[frame.id] = {
      width: page.documentElement.scrollWidth,
      answers_end: Math.max(...all(".answers > div").map(e => box(e).bottom)),
      smallest_chart_text: Math.min(...all("text").map(e => Math.min(box(e).height, 99))),
      narrowest_line: Math.min(
        ...all("path").map(e => box(e).width / box(e.closest(".plot")).width)),
      foreign_elements: all("script, img, iframe, [src], [onerror]").length,
      broken_links: all("a").filter(a => !page.getElementById(a.hash.slice(1))).length,
      requests: frame.contentWindow.performance.getEntriesByType("resource").length,
      text: page.body.innerText,
    };
  }
  document.body.textContent = JSON.stringify(found);
};
"""


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("browser")
    records = {"plain": run_record(simulated=True), "hostile": hostile_record()}
    frames = [
        f'<iframe id="{name}-{screen}" width="{width}" height="{height}" '
        f'srcdoc="{html.escape(render_report(record))}"></iframe>'
        for name, record in records.items()
        for screen, (width, height) in SCREENS.items()
    ]
    page = folder / "frames.html"
    page.write_text(
        f'<!doctype html><meta charset="utf-8"><script>{MEASURE}</script>{"".join(frames)}',
        encoding="utf-8",
    )
    flags = ["--headless", "--disable-gpu", "--hide-scrollbars", "--no-first-run", "--dump-dom"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # Chromium refuses to start as root otherwise.
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [CHROMIUM, *flags, *offline, f"--user-data-dir={folder / 'profile'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))


@pytest.mark.parametrize("screen", SCREENS)
def test_the_four_answers_fit_on_the_first_screen(seen, screen):
    assert 200 < seen[f"plain-{screen}"]["answers_end"] < SCREENS[screen][1]


@pytest.mark.parametrize("screen", SCREENS)
@pytest.mark.parametrize("names", ["plain", "hostile"])
def test_the_page_never_scrolls_sideways(seen, names, screen):
    assert seen[f"{names}-{screen}"]["width"] == SCREENS[screen][0]


@pytest.mark.parametrize("screen", SCREENS)
def test_charts_stretch_while_their_text_keeps_its_size(seen, screen):
    assert seen[f"plain-{screen}"]["narrowest_line"] > 0.3
    assert seen[f"plain-{screen}"]["smallest_chart_text"] >= 11


def test_the_page_loads_nothing_and_links_only_to_itself(seen):
    assert seen["plain-laptop"]["requests"] == 0
    assert seen["plain-laptop"]["broken_links"] == 0


def test_names_stay_text(seen):
    assert seen["hostile-laptop"]["foreign_elements"] == 0
    assert seen["hostile-laptop"]["text"].count(HOSTILE) >= 10
