"""run.log, and the notes that a run leaves for whoever reads its results."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from acdq.runs.folder import RunFolder


def note(text: str) -> None:
    """A warning that bears on the results, so it goes into run.json and the report as well."""
    logging.getLogger(__name__).warning(text)


class _RunLog(logging.FileHandler):
    """Says each warning once, and stays quiet on a full disk."""

    def __init__(self, folder: RunFolder, notes: list[str]) -> None:
        super().__init__(folder.log_file, encoding="utf-8")
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self._said, self._notes = set[str](), notes

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.name == __name__ and text not in self._notes:
            self._notes.append(text)
        if text not in self._said:
            self._said.add(text)
            super().emit(record)

    def handleError(self, record: logging.LogRecord) -> None:
        pass


@contextmanager
def logging_to(folder: RunFolder, notes: list[str]) -> Iterator[None]:
    handler = _RunLog(folder, notes)
    logging.getLogger().addHandler(handler)
    logging.getLogger("acdq").setLevel(logging.INFO)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        with suppress(OSError):
            handler.close()
