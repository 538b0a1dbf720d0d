"""The manual's examples run, and its lists are whole."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import BaseModel

import socpipe
from socpipe.settings import LogFacts, Settings, load_settings

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


def test_the_python_examples_run(lab_logs, tmp_path, monkeypatch):
    shutil.copytree(lab_logs, tmp_path / "logs")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in [*blocks("python.md", "python"), *blocks("deployment.md", "python")]:
        exec(example, names)
    assert names["summary"].champion == "ekf"
    assert names["estimates"].height == names["test"].height
    assert names["lower"] < names["soc"] < names["upper"]
    assert names["workspace"].models()["champion"].to_list() == [True]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "toml")], ids=lambda p: p.name
)
def test_the_examples_of_settings_are_valid(page, tmp_path):
    for example in blocks(page, "toml"):
        (tmp_path / "socpipe.toml").write_text(example, encoding="utf-8")
        assert load_settings(tmp_path / "socpipe.toml") != Settings()


def test_every_setting_is_listed():
    tables = [LogFacts(), Settings(), *(t for _, t in Settings() if isinstance(t, BaseModel))]
    keys = {key for table in tables for key, value in table if not isinstance(value, BaseModel)}
    assert set(re.findall(r"^\| `(\w+)` \|", text("settings.md"), re.MULTILINE)) == keys - {"logs"}


@pytest.mark.parametrize("name", socpipe.__all__)
def test_every_public_name_exists_and_is_listed(name):
    assert getattr(socpipe, name)
    assert f"`{name}" in text("python.md")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_importing_and_asking_for_help_load_no_heavy_library():
    program = (
        "import sys, socpipe, socpipe.flows.cli\n"
        "socpipe.flows.cli.app(['run', '--help'], standalone_mode=False)\n"
        "assert not {'torch', 'prefect', 'great_expectations', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)


def test_a_repair_reaches_python_as_a_warning(lab_logs, tmp_path):
    log = socpipe.read(lab_logs / "drive0.bdf.csv").drop("net_capacity_ah")
    log.with_columns(-log["current_ampere"]).write_csv(tmp_path / "reversed.csv")
    with pytest.warns(socpipe.LogWarning, match="reversed.csv"):
        assert socpipe.read(tmp_path / "reversed.csv")["current_ampere"].sum() < 0
