"""The report as one page that needs no other file."""

import base64
from collections.abc import Sequence

import jinja2

from acdq.report.render.section import Section


def html(title: str, filters: Sequence[str], census: str, sections: Sequence[Section]) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("acdq.report.render", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = environment.get_template("page.html")
    page = template.render(title=title, filters=filters, census=census, sections=sections)
    return page.encode(errors="replace")
