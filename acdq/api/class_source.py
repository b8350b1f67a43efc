"""The source of what a script or notebook defines.

`inspect.getsource` won't do: it finds no class in a notebook, and it reads a script as it is now,
which may have been edited since it began to run.
"""

import ast
import linecache
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any


def source(code: CodeType, whole_class: bool = False) -> str:
    """Return a function's source without its comments and layout, or "" if Python has none.

    With `whole_class`, a method gives the source of its class.
    """
    outermost = code.co_qualname.rpartition("<locals>.")[2].partition(".")[0]
    node = _definition(code, outermost if whole_class else code.co_name)
    return ast.unparse(node) if node else ""


def bytecode(code: CodeType) -> list[Any]:
    """Return a code object's bytecode and names, which are hashed where there is no source."""
    arguments = code.co_varnames, code.co_argcount, code.co_kwonlyargcount
    return [code.co_code, code.co_consts, code.co_names, arguments]


def code_within(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of all the functions and classes that it defines."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from code_within(constant)


@cache
def _definition(code: CodeType, name: str) -> ast.AST | None:
    """Return the `def` or `class` of this name that the code was compiled from."""
    linecache.checkcache(code.co_filename)
    with suppress(SyntaxError, ValueError):
        tree = ast.parse("".join(linecache.getlines(code.co_filename)))
        is_a_file = Path(code.co_filename).is_file()  # a notebook's cell never changes
        if is_a_file and code not in code_within(compile(tree, code.co_filename, "exec")):
            return None
        nodes = (n for n in ast.walk(tree) if isinstance(n, ast.FunctionDef | ast.ClassDef))
        later = [n for n in nodes if n.name == name and (n.end_lineno or 0) >= code.co_firstlineno]
        return min(later, key=lambda node: node.end_lineno or 0, default=None)
    return None
