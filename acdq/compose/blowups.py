"""Refusing a config that is small to write, but would take hours or gigabytes to read."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import yaml
from omegaconf.grammar_visitor import GrammarVisitor

from acdq.errors import AcdqError

MAX_BYTES = 1_000_000  # of a file, and of the text that a run's interpolations expand to
MAX_VALUES = 20_000
MAX_DEPTH = 30
MAX_LOOKUPS = 3_000


def bracket_depth(text: str) -> int:
    """Return how deep the brackets of a text are nested."""
    return max(accumulate((c in "[{(") - (c in "]})") for c in text), default=0)


def check_yaml(text: str, loader: Any) -> None:
    """Raise `ValueError` if the YAML has too many values or is nested too deep.

    It reads the parser's events one by one, so it stops at the limit and never recurses. An alias
    counts as all the values that it refers to, because OmegaConf copies them.
    """
    values = 0
    open_nodes: list[tuple[str | None, int]] = []  # the anchor, and the values before it
    deepest = [0]  # the depth reached under each open node
    anchors: dict[str | None, tuple[int, int]] = {}  # the values under each, and their depth
    for event in yaml.parse(text, loader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, values))
            deepest.append(len(open_nodes))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_nodes.pop()
            depth = deepest.pop()
            anchors[anchor] = values - before, depth - len(open_nodes)
            deepest[-1] = max(deepest[-1], depth)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in open_nodes):
                raise ValueError(f"*{event.anchor} is used inside itself")
            count, depth = anchors.get(event.anchor, (1, 0))
            values += count
            deepest[-1] = max(deepest[-1], len(open_nodes) + depth)
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
            if "${" in event.value:
                deepest[-1] = max(deepest[-1], bracket_depth(event.value))
        if deepest[-1] > MAX_DEPTH:
            raise ValueError(f"it is nested more than {MAX_DEPTH} deep, which is the limit")
        if values > MAX_VALUES:
            raise ValueError(
                f"it has more than {MAX_VALUES:,} keys and values, which is the limit. Keep data "
                "in a file of its own, and name that"
            )


@contextmanager
def limiting_interpolations() -> Iterator[None]:
    """Raise if the interpolations that are resolved within the block pass the limits.

    OmegaConf resolves a `${…}` anew wherever it is used, so the work can double with each line
    that uses the line before it twice. It has no limit of its own, nor a hook to count with.
    """
    visit = GrammarVisitor.visitInterpolation
    lookups = size = 0

    def check() -> None:
        if lookups > MAX_LOOKUPS or size > MAX_BYTES:
            raise AcdqError(
                f"the interpolations take more than {MAX_LOOKUPS:,} lookups or stand for more than "
                f"{MAX_BYTES:,} characters, which are the limits. Nest fewer ${{…}}."
            )

    def counting_visit(visitor: GrammarVisitor, context: Any) -> Any:
        nonlocal lookups, size
        lookups += 1
        check()
        value = visit(visitor, context)
        size += len(str(value))
        return value

    GrammarVisitor.visitInterpolation = counting_visit  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        GrammarVisitor.visitInterpolation = visit  # type: ignore[method-assign]
    check()  # OmegaConf may have swallowed the error
