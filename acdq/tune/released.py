"""Reads what the searches of earlier releases stored, or failed to store."""

import re
from contextlib import suppress

from acdq.errors import AcdqError
from acdq.runs.folder import Data, RunFolder

# Up to acdq 0.3, a trial failed for good on these faults of the machine. A full disk often
# showed only as an exit code.
_NOT_THE_TRIALS_FAULT = re.compile(
    r"the disk is full|its process exited with code 1$|its process was killed by signal 9$"
    r"|died without a word|its (process|job) ran out of memory|(OutOf)?MemoryError at step"
)


def upgraded(saved: Data) -> Data:
    """Return the content of any release's search.json in the present format."""
    saved = {"defaults": None, "spread": 0, "user_files": {}, "accepted_changes": []} | saved
    for trial in filter(None, [*saved["trials"], saved["defaults"]]):
        if _NOT_THE_TRIALS_FAULT.match(trial["failure"] or ""):  # it becomes due again
            trial |= {"failure": None, "runs": trial["runs"][: len(trial["figures"])]}
    return saved


def lacks_digests(run: RunFolder) -> bool:
    """Return whether a run is of acdq 0.2, which kept no record of the user's files."""
    with suppress(AcdqError):  # the user may have deleted it
        return "user_files" not in run.record()
    return False
