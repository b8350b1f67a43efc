"""`--style FILE`: reading a user's names, colours and sizes, and applying them."""

import difflib
from collections import Counter
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal

import matplotlib.colors
import yaml
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from acdq.errors import AcdqError, unknown
from acdq.report.load.catalogue import Method
from acdq.report.load.sheets import read_text
from acdq.report.load.study import Study
from acdq.report.text import printable

COLUMN = 3.4  # inches: one column of a two-column paper
HEIGHT = 2.3
FONT = 8.0


def _colour(value: Any) -> str:
    if not (isinstance(value, str) and matplotlib.colors.is_color_like(value.lower())):
        raise ValueError('give a name such as teal, or a code in quotes such as "#0072B2"')
    return matplotlib.colors.to_hex(value.lower())


def _rising(ends: tuple[float | None, float | None]) -> tuple[float | None, float | None]:
    if ends[0] is not None and ends[1] is not None and ends[0] >= ends[1]:
        raise ValueError("the lower end comes first")
    return ends


def _smoothing(value: Any) -> Any:
    text = str(value).lower()
    if text in ("auto", "none", "false"):
        return "auto" if text == "auto" else 1
    if not text.isdecimal():
        raise ValueError("give auto, or the number of points to average (1 for none)")
    return max(1, int(text))


def _spread(value: Any) -> str:
    """Return our name for a kind of spread, which may have been given by another common one."""
    text = str(value).lower()
    return {"std": "sd", "sem": "se", "ci": "interval"}.get(text, text)


_End = Annotated[float, Field(allow_inf_nan=False)] | None
_Ends = Annotated[tuple[_End, _End], AfterValidator(_rising)]
_Texts = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True, str_strip_whitespace=True)


class Size(_Strict):
    """The size of a one-column figure in inches, and of its font in points."""

    width: float = Field(default=COLUMN, ge=1.5, le=12)
    height: float = Field(default=HEIGHT, ge=1, le=12)
    font: float = Field(default=FONT, ge=4, le=24)


class Limits(_Strict):
    """The ends of a figure's axes. y2 to y4 are those of its further panels."""

    x: _Ends | None = None
    y: _Ends | None = None
    y2: _Ends | None = None
    y3: _Ends | None = None
    y4: _Ends | None = None


class Style(_Strict):
    """The content of a style file."""

    names: dict[str, Annotated[str, Field(min_length=1), AfterValidator(printable)]] = {}
    order: _Texts = []
    colours: dict[str, Annotated[str, BeforeValidator(_colour)]] = {}
    size: Size = Size()
    limits: dict[str, Limits] = {}
    smoothing: Annotated[Literal["auto"] | int, BeforeValidator(_smoothing)] = "auto"
    spread: Annotated[Literal["sd", "se", "interval"], BeforeValidator(_spread)] = "sd"
    figures: _Texts = ["*"]

    def draws(self, figure: str) -> bool:
        """Return whether the style wants the figure of that name."""
        return any(fnmatchcase(figure, pattern) for pattern in self.figures)

    def limits_of(self, figure: str) -> dict[str, tuple[float | None, float | None]]:
        """Return a figure's limits by axis. Where two patterns set the same one, the later wins."""
        matching = (ends for pattern, ends in self.limits.items() if fnmatchcase(figure, pattern))
        return {axis: ends for limits in matching for axis, ends in limits if ends}

    def colour_of(self, method: Method) -> str | None:
        """Return the colour that the style gives a method, or None."""
        return next((self.colours[n] for n in self._names(method) if n in self.colours), None)

    def apply(self, study: Study) -> None:
        """Rename, reorder and recolour the study's settings, and rename its tasks."""
        for methods in study.all_methods.values():
            for place, method in enumerate(sorted(methods, key=self._rank)):
                method.place = place
                method.colour = self.colour_of(method) or method.colour
                method.hue = self.colours.get(method.head, method.hue)
                method.label = self._label(method)
                method.head = self.names.get(method.head, method.head)
        for task in study.all_tasks:
            task.title = self.names.get(task.title, task.title)
            task.settings.sort(key=lambda setting: setting.method.place)
            for label, uses in Counter(setting.label for setting in task.settings).items():
                if uses > 1:
                    raise AcdqError(f"the style names {uses} settings on {task.title} '{label}'.")

    def unmatched(self, names: Iterable[str], figures: Iterable[str]) -> list[str]:
        """Return a note for each entry of the style that matches no name or figure here."""
        names = set(names)
        figures = set(figures)
        names |= {self.names[name] for name in names & self.names.keys()}
        strays = [(n, names) for n in [*self.names, *self.order, *self.colours] if n not in names]
        patterns = [*self.limits, *(pattern for pattern in self.figures if pattern != "*")]
        strays += [(p, figures) for p in patterns if not any(fnmatchcase(f, p) for f in figures)]
        notes = {}
        for stray, known in strays:
            lower = {name.lower(): name for name in sorted(known)}
            near = difflib.get_close_matches(stray.lower(), lower, n=1)
            hint = f" Did you mean '{lower[near[0]]}'?" if near else ""
            notes[stray] = f"The style's '{stray}' matches nothing in this report.{hint}"
        return list(notes.values())

    def _label(self, method: Method) -> str:
        """Return a method's label after the style has renamed it, or its algorithm."""
        if self.names.get(method.label, method.label) != method.label:
            return self.names[method.label]
        return self.names.get(method.head, method.head) + method.label.removeprefix(method.head)

    def _names(self, method: Method) -> tuple[str, ...]:
        """Return the names by which the style may refer to a method, most specific first."""
        return method.label, self._label(method), method.head

    def _rank(self, method: Method) -> tuple[int, int]:
        listed = [self.order.index(name) for name in self._names(method) if name in self.order]
        return listed[0] if listed else len(self.order), method.place


def read_style(path: Path, notes: list[str]) -> Style:
    """Return the style in a YAML file, or raise an error that names the faulty entry."""
    try:
        values = yaml.safe_load(read_text(path, notes).expandtabs(2)) or {}
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else path
        problem = getattr(error, "problem", None) or "this is not YAML"
        raise AcdqError(f"{where}: {problem}. Put quotes round text with *, # or :.") from None
    if not isinstance(values, dict):
        raise AcdqError(
            f"{path} must be YAML with some of these keys: {', '.join(Style.model_fields)}."
        )
    values = {
        str(key).lower().replace("colors", "colours"): value
        for key, value in values.items()
        if value is not None
    }
    try:
        return Style.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
        loc = [str(part) for part in fault["loc"]]
        where = loc[0]
        if fault["type"] == "extra_forbidden":
            section = Size if where == "size" else Limits
            owner: Any = Style if len(loc) == 1 else section
            raise AcdqError(f"{path}: {unknown('key', loc[-1], owner.model_fields)}") from None
        reason = fault["msg"].removeprefix("Value error, ")
        if where == "limits" and fault["type"] != "value_error":
            reason = "write it as in return-ant: {x: [0, 1e6], y: [0, null]}"
        raise AcdqError(f"{path}: {'.'.join(loc)}: {reason[0].lower()}{reason[1:]}.") from None
