"""The templates' environment. Nothing is escaped by itself: each language has its own filters."""

import re
import unicodedata

from jinja2 import Environment, PackageLoader, StrictUndefined

from socpipe.export.c import layout
from socpipe.report import wording


def render(name: str, **values: object) -> str:
    """The text of the file `name`, from `templates/NAME.jinja`."""
    return _TEMPLATES.get_template(f"{name}.jinja").render(values)


def plain(words: str) -> str:
    """For any language: one line of ASCII, with no quote, backslash, trigraph or comment's end."""
    letters = unicodedata.normalize("NFKD", words)
    unaccented = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return re.sub(r"[^A-Za-z0-9 .,:;+()/_-]", "_", unaccented)


_TEMPLATES = Environment(
    loader=PackageLoader("socpipe.export"),
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters.update(
    {name: getattr(wording, name) for name in ("celsius", "number", "percent", "short_number")},
    comment=plain,
    heading=lambda title: f"/* ---- {plain(title)} ".ljust(layout.WIDTH - 3, "-") + " */",
    text=wording.markdown_text,
)
