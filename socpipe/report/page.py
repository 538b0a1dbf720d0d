"""The templates' environment, in which every value is escaped."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined

from socpipe.report import wording
from socpipe.report.chart import Chart
from socpipe.report.svg import Drawing


def render_page(template: str, **values: object) -> str:
    """Fill in a file of `templates/`. A page extends `base.html.jinja`."""
    return wording.printable(_environment().get_template(template).render(values))


def render_image(*charts: Chart) -> str:
    """An SVG document that needs no page, with the charts one above the other."""
    return render_page("image.svg.jinja", charts=charts)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("socpipe.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        celsius=wording.celsius,
        counted=wording.counted,
        duration=wording.duration,
        number=wording.number,
        percent=wording.percent,
        short_number=wording.short_number,
        drawn=Drawing.of,
        kind=lambda mark: type(mark).__name__,
    )
    return environment
