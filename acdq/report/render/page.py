"""Filling in page.html, which makes the report one page that needs no other file."""

import base64
from collections.abc import Mapping, Sequence

import jinja2

from acdq.report.render.section import BULLET, Section
from acdq.report.text import from_system


def html(
    title: str,
    filters: Sequence[str],
    census: str,
    notes: Sequence[str],
    sections: Sequence[Section],
    files: Mapping[str, bytes],
    narrow: Mapping[str, bytes],
) -> bytes:
    """Return the page. `narrow` has, by name, the PNGs that stand in for figures on a phone."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("acdq.report.render", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    page = environment.get_template("page.html").render(
        title=title,
        filters=filters,
        census=census,
        notes=notes,
        sections=sections,
        files=files,
        narrow=narrow,
        bullet=BULLET,
    )
    return from_system(page).encode(errors="replace")
