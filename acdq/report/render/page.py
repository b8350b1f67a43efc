"""The report's sections, and filling them into page.html to give one self-contained page."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jinja2

from acdq.report.render.figures import Chart
from acdq.report.render.tables import Table
from acdq.report.text import from_system

BULLET = "\n• "  # starts a point of a list, within a paragraph
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("acdq.report.render", ""),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["base64"] = lambda data: base64.b64encode(data).decode()

# Figures that are yet to be drawn: by the stem of its files, a function that draws each.
Drawings = dict[str, Callable[[], Chart]]


@dataclass(frozen=True)
class Picture:
    """A finished figure, as the page shows it."""

    name: str
    caption: str
    wide: bool
    png: bytes
    narrow_png: bytes | None  # shown in place of `png` on a phone


@dataclass
class Section:
    """A titled part of the report. It leads with its verdict, its cautions and its first figure."""

    name: str
    title: str
    verdict: list[str] = field(default_factory=list)  # one or two paragraphs
    cautions: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)
    drawings: Drawings = field(default_factory=dict)
    pictures: list[Picture] = field(default_factory=list)  # of the drawings that the style wants
    tables: list[Table] = field(default_factory=list)
    printed: list[Table] = field(default_factory=list)  # the tables that the terminal shows too

    @property
    def paragraphs(self) -> list[str]:
        """All the section's text, in the order of the page."""
        return [*self.verdict, *self.cautions, *self.details]


def html(sections: Sequence[Section], **header: Any) -> bytes:
    """Return the page's HTML. `header` has its title, filters, count of runs and notes."""
    page = _TEMPLATES.get_template("page.html").render(sections=sections, bullet=BULLET, **header)
    return from_system(page).encode(errors="replace")
