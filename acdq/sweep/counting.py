"""Printing progress while a large launch is expanded and checked."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def counting(items: Iterable[T], total: int, doing: str) -> Iterator[T]:
    """Yield the items. If there are a hundred or more, print a count every few seconds."""
    due = time.monotonic() + 1
    for done, item in enumerate(items):
        if total >= 100 and time.monotonic() > due:
            print(f"{doing}… {done:,} of {total:,}", flush=True)
            due = time.monotonic() + 3
        yield item
