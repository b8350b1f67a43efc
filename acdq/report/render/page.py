"""The report as one page that needs no other file."""

import base64
from collections.abc import Mapping, Sequence

import jinja2

from acdq.report.render.section import Section

_BRIEF = 14  # findings; if there are more, the top of the page has each section's first alone


def html(
    title: str,
    filters: Sequence[str],
    census: str,
    notes: Sequence[str],
    sections: Sequence[Section],
    files: Mapping[str, bytes],
) -> bytes:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("acdq.report.render", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = environment.get_template("page.html")
    page = template.render(
        title=title,
        filters=filters,
        census=census,
        notes=notes,
        sections=sections,
        files=files,
        brief=sum(len(section.findings) for section in sections) <= _BRIEF,
    )
    return page.encode(errors="replace")
