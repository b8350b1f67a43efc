"""The user's own code and data that a run depends on: `user_files` in run.json."""

from collections import defaultdict
from collections.abc import Iterable, Mapping


def differing_files(user_files: Iterable[Mapping[str, str]]) -> list[str]:
    """Return the names of the files whose digests differ among several runs' `user_files`.

    A run that doesn't list a file, such as a run of acdq 0.2, says nothing about it.
    """
    digests = defaultdict(set)
    for files in user_files:
        for name, digest in files.items():
            digests[name].add(digest)
    return sorted(name for name, seen in digests.items() if len(seen) > 1)
