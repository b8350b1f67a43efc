"""Turning a section of the config into a dataclass, and back into the values that identify a run.

Dataclasses hold types and YAML holds values, so fields have no defaults, except through `added`.
"""

import dataclasses
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import BeforeValidator, Field, TypeAdapter, ValidationError

from acdq.errors import AcdqError, unknown

T = TypeVar("T")


def _number(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("input should be a number")
    return value


Count = Annotated[int, Field(ge=1), BeforeValidator(_number)]
Natural = Annotated[int, Field(ge=0), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_number)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)]
Rate = Annotated[float, Field(gt=0, le=1), BeforeValidator(_number)]
Discount = Annotated[float, Field(ge=0, lt=1), BeforeValidator(_number)]


def added(before: Any) -> Any:
    """A field that came after a release. At its value of `before`, it is no part of identity."""
    return dataclasses.field(default=before, metadata={"before": before})


def only_with_k() -> Any:
    """A field that matters only under an estimator that takes `k`."""
    return dataclasses.field(metadata={"only_with_k": True})


def inert() -> Any:
    """A field that never changes a result."""
    return dataclasses.field(default=None, metadata={"inert": True})


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def parse(kind: type[T], values: Any, section: str) -> T:
    """`values` as a `kind`, or an error that names the key under `section` and what it allows."""
    prefix = f"{section}." if section else ""
    if not isinstance(values, dict):
        raise AcdqError(f"{section}={values}: this is a section, so set its keys, as {prefix}KEY=.")
    names = [field.name for field in dataclasses.fields(kind)]  # type: ignore[arg-type]
    for key in values.keys() - names:
        raise unknown("key", f"{prefix}{key}", [prefix + name for name in names])
    try:
        return _adapter(kind).validate_python(values)  # type: ignore[arg-type]
    except ValidationError as error:
        fault = error.errors()[0]
        key = prefix + str(fault["loc"][0]) if fault["loc"] else section
        if fault["type"] == "missing":
            raise AcdqError(f"{key} is missing from the config.") from None
        reason = fault["msg"].removeprefix("Value error, ")
        raise AcdqError(f"{key}={fault['input']}: {reason[0].lower()}{reason[1:]}.") from None


def deciding(settings: Any, takes_k: bool) -> dict[str, Any]:
    """The fields of a parsed section that decide a run's result, as JSON would hold them."""
    kind: Any = type(settings)
    values = _adapter(kind).dump_python(settings, mode="json")
    for field in dataclasses.fields(settings):
        marks = field.metadata
        as_before = "before" in marks and getattr(settings, field.name) == marks["before"]
        if as_before or "inert" in marks or ("only_with_k" in marks and not takes_k):
            del values[field.name]
    return values


def flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested sections under dotted keys, as overrides name them. An empty one is a value."""
    leaves: dict[str, Any] = {}
    for key, value in config.items():
        is_section = value and isinstance(value, dict)
        leaves |= flat(value, f"{prefix}{key}.") if is_section else {f"{prefix}{key}": value}
    return leaves
