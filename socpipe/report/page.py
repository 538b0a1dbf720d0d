"""Pages: single HTML files that load nothing, and in which every value is escaped."""

import gzip
from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from socpipe.report import wording
from socpipe.report.chart import Chart
from socpipe.report.interactive import plotly_figure


class Scripts(NamedTuple):
    packed_plotly: str
    """Gzip in base64: 2 MB in place of 5."""
    loader: str
    allowed: str
    """The hashes of the two. The browser runs no other script."""


def render_page(template: str, **values: object) -> str:
    """Fill in a file of `templates/`. A page extends `base.html.jinja`, and may call `figure`."""
    return wording.printable(_environment().get_template(template).render(values))


@cache
def scripts() -> Scripts:
    from plotly.offline import get_plotlyjs

    plotly = get_plotlyjs().encode()
    loader = files("socpipe.report").joinpath("templates/page.js").read_text(encoding="utf-8")
    hashes = (b64encode(sha256(script).digest()).decode() for script in (plotly, loader.encode()))
    return Scripts(
        b64encode(gzip.compress(plotly, compresslevel=4, mtime=0)).decode(),
        loader,
        " ".join(f"'sha256-{each}'" for each in hashes),
    )


def _figure(*panels: Chart, titled: bool = True, legend: bool = True) -> object:
    """One chart, or several that share their x axis."""
    macros = _environment().get_template("figure.html.jinja").module
    return vars(macros)["figure"](panels[0].title, plotly_figure(panels, legend), titled)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("socpipe.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(figure=_figure, scripts=scripts)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(
        celsius=wording.celsius,
        counted=wording.counted,
        duration=wording.duration,
        number=wording.number,
        percent=wording.percent,
        short_number=wording.short_number,
    )
    return environment
