"""A run's logged metrics, held in memory and written to metrics.jsonl."""

import json
import logging
import math
from pathlib import Path

from acdq.errors import DivergedError
from acdq.runs.files import write_text

Metrics = dict[str, float]

log = logging.getLogger(__name__)


class MetricsLog:
    """Appends to metrics.jsonl. Checkpoints hold its `text`, so the two can never disagree."""

    def __init__(self, file: Path, text: str) -> None:
        self._file = file
        self._lines = text.splitlines(keepends=True)
        self._has_gap = False  # whether the file lacks lines, after a failed write
        self.sync()

    @property
    def text(self) -> str:
        """All the lines, as the file should hold them."""
        return "".join(self._lines)

    def parsed(self) -> list[Metrics]:
        """Return each line as a dict."""
        return [json.loads(line) for line in self._lines]

    def sync(self) -> None:
        """Write the whole file anew, and wait until it is on the disk."""
        write_text(self._file, self.text)

    def append(self, step: int, line: Metrics) -> None:
        """Add the line of this step, or raise if one of its values is not finite."""
        for name, value in line.items():
            if not math.isfinite(value):
                raise DivergedError(f"{name} became {value} at step {step}")
        self._lines.append(json.dumps({"step": step} | line) + "\n")
        try:
            if self._has_gap:
                write_text(self._file, self.text, sync=False)
            else:
                with self._file.open("a") as file:
                    file.write(self._lines[-1])
            self._has_gap = False
        except OSError as error:  # the lines are safe with the next checkpoint
            log.warning("metrics.jsonl is behind: %s", error.strerror)
            self._has_gap = True
