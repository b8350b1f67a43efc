"""Setting environment variables for a while, for code that takes no `env` argument."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager


@contextmanager
def extra_variables(variables: Mapping[str, str]) -> Iterator[None]:
    """Set these environment variables within the block, on top of the others."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


@contextmanager
def only_variables(variables: Mapping[str, str]) -> Iterator[None]:
    """Replace all environment variables with these within the block."""
    before = dict(os.environ)
    _become(variables)
    try:
        yield
    finally:
        _become(before)


def _become(variables: Mapping[str, str]) -> None:
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update(variables)
