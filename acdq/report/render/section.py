"""A part of the report."""

from dataclasses import dataclass, field

from acdq.report.render.figures import Chart
from acdq.report.render.tables import Table


@dataclass
class Section:
    name: str
    title: str
    findings: list[str] = field(default_factory=list)  # paragraphs, the weightiest first
    parts: list[Chart | Table] = field(default_factory=list)
    printed: list[Table] = field(default_factory=list)  # the tables that the terminal shows too

    @property
    def charts(self) -> list[Chart]:
        return [part for part in self.parts if isinstance(part, Chart)]

    @property
    def tables(self) -> list[Table]:
        return [part for part in self.parts if isinstance(part, Table)]
