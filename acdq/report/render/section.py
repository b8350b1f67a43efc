"""A titled part of the report, as the page and the terminal both show it."""

from dataclasses import dataclass, field

from acdq.report.render.figures import Chart
from acdq.report.render.tables import Table

BULLET = "\n• "  # starts a point of a list, within a paragraph


@dataclass
class Section:
    """The page leads with the verdict, the cautions and the first figure, and folds the rest."""

    name: str
    title: str
    verdict: list[str] = field(default_factory=list)  # one or two paragraphs
    cautions: list[str] = field(default_factory=list)
    details: list[str] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
    printed: list[Table] = field(default_factory=list)  # the tables that the terminal shows too

    @property
    def paragraphs(self) -> list[str]:
        return [*self.verdict, *self.cautions, *self.details]
