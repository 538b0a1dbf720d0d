"""MkDocs hooks, so that the same files read well in the repository and on the site."""

import html
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

_ROOT = Path(__file__).parents[2]
_FROM_THE_ROOT = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
}
_NOTEBOOK = "walkthrough.ipynb"
_LINK = re.compile(r"\[([^\]\[]*)\]\((?!\w+:|#)([^)#]+)(#[^)]*)?\)")
_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    """The README is the home page, and the notebook has a page of its own."""
    pages = {page: (_ROOT / name).read_text("utf-8") for name, page in _FROM_THE_ROOT.items()}
    pages["walkthrough.md"] = _as_markdown(_ROOT / "docs" / _NOTEBOOK)
    for page, content in pages.items():
        files.append(File.generated(config, page, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Links are written for the repository. One that leaves the manual becomes plain text."""
    folder = _ROOT if page.file.src_uri in _FROM_THE_ROOT.values() else _ROOT / "docs"

    def for_the_site(link: re.Match[str]) -> str:
        target = (folder / link[2]).resolve()
        if not target.exists():
            raise PluginError(f"{page.file.src_uri} links to {link[2]}, which is not there.")
        if target.is_relative_to(_ROOT / "docs"):
            name = target.relative_to(_ROOT / "docs").as_posix()
        elif not (name := _FROM_THE_ROOT.get(target.name, "")):
            return link[1]
        if name == _NOTEBOOK and page.file.src_uri != "walkthrough.md":
            name = "walkthrough.md"
        return f"[{link[1]}]({name}{link[3] or ''})"

    return _LINK.sub(for_the_site, markdown)


def on_page_content(content: str, **_: Any) -> str:
    """Equations become MathML, which browsers draw with no script or font from elsewhere."""

    def as_mathml(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        mathml = convert(html.unescape(found[2]), display=display)
        # Without the padding, a tall equation gets a scroll bar.
        room = ' style="padding-block: 0.5em"' if display == "block" else ""
        return f'<{found[1]} class="arithmatex"{room}>{mathml}</{found[1]}>'

    return _MATH.sub(as_mathml, content)


def _as_markdown(notebook: Path) -> str:
    parts = []
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
    return "\n\n".join([parts[0], f"[Download the notebook]({notebook.name}).", *parts[1:]])
