"""Finding the launch of a run of acdq 0.3, whose run.json doesn't hold the id of its launch."""

import json
import time
from contextlib import suppress

from acdq.runs.code.store import Store
from acdq.runs.folder import RunFolder


def launch_id(folder: RunFolder) -> str | None:
    """Return the id of the last launch that listed this run before its last write, or None."""
    written = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(folder.read().updated))
    launches = []
    for found_id, file in Store.of(folder).launch_files().items():
        with suppress(OSError, ValueError, TypeError, KeyError):
            launch = json.loads(file.read_bytes())
            if folder.path.name in launch["runs"] and launch["time"] <= written:
                launches.append((launch["time"], found_id))
    return max(launches)[1] if launches else None
