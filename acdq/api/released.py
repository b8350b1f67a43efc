"""Recognising the classes of a sweep that acdq 0.3 began, which hashed their bytecode."""

import re
from pathlib import Path
from types import CodeType
from typing import Any

from acdq.api.class_digest import Contents
from acdq.api.class_source import bytecode
from acdq.runs.code.store import Store
from acdq.runs.code.watching import current_watch
from acdq.runs.user_files import DIGEST_LINE


class _ContentsAsBytecode(Contents):
    """Hashes a class as acdq 0.3 did, by the bytecode of its functions."""

    def parts(self, value: Any) -> Any:
        return bytecode(value) if isinstance(value, CodeType) else super().parts(value)


def digest_line(value: object) -> str:
    """Return the comment line, for a generated module, that gives acdq 0.3's digest of `value`."""
    return f"# in acdq 0.3: {_ContentsAsBytecode(value).digest}"


def keep_digests(modules: Path, out: Path) -> None:
    """Give each generated module its acdq 0.3 digest, if `out` stores a copy under that digest.

    Otherwise the runs that acdq 0.3 began would take an unchanged class for an edited one.
    """
    for file in modules.glob("*.py"):
        text = file.read_text(encoding="utf-8")
        found = re.match(r".*\n# in acdq 0\.3: (\w+)", text)
        if found and Store(out).module(file.name, found[1]).exists():
            file.write_text(DIGEST_LINE + found[1] + text[found.end() :], encoding="utf-8")
            if activity := current_watch():
                activity.executed.pop(file, None)  # so that it is read again
