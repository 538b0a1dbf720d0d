"""The templates' environment. Nothing is escaped by itself: each language has its own filters."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from socpipe.export.c import layout
from socpipe.export.text import plain
from socpipe.report import wording
from socpipe.report.wording import markdown_table, markdown_text


def render(name: str, **values: object) -> str:
    """The text of the file `name`, from `templates/NAME.jinja`."""
    return _environment().get_template(f"{name}.jinja").render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("socpipe.export"),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        comment=plain,
        heading=layout.heading,
        short_number=wording.short_number,
        table=markdown_table,
        text=markdown_text,
    )
    return environment
