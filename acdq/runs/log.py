"""run.log: what acdq and the user's code log while a run trains."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from acdq.runs.folder import RunFolder
from acdq.runs.record import Record
from acdq.runs.secrets import mask
from acdq.runs.warnings import RunWarning, listening


class _RunLog(logging.FileHandler):
    """Writes each distinct message once, with secrets masked, and ignores errors in writing."""

    def __init__(self, folder: RunFolder) -> None:
        super().__init__(folder.log_file, encoding="utf-8")
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self._written: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if text not in self._written:
            self._written.add(text)
            super().emit(record)

    def format(self, record: logging.LogRecord) -> str:
        return mask(super().format(record))

    def handleError(self, record: logging.LogRecord) -> None:
        pass

    def write_warning(self, text: str) -> None:
        """Write a warning without going through any logger."""
        self.handle(logging.makeLogRecord({"levelname": "WARNING", "msg": text}))

    def close(self) -> None:
        with suppress(OSError):
            super().close()


@contextmanager
def logging_to(folder: RunFolder, record: Record) -> Iterator[None]:
    """Within the block, write run.log and keep the run's warnings in `record`."""
    handler = _RunLog(folder)

    def keep(warning: RunWarning) -> None:
        record.add_warning(warning)
        handler.write_warning(warning.text)

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        handler.write_warning(f"{where[0]}:{where[1]}: {category.__name__}: {message}")

    ours = logging.getLogger("acdq")
    with ExitStack() as undo, listening(keep):
        undo.callback(handler.close)
        # A task that calls logging.basicConfig(force=True) clears only the root logger's handlers.
        for logger in logging.getLogger(), ours:
            logger.addHandler(handler)
            undo.callback(logger.removeHandler, handler)
        undo.callback(ours.setLevel, ours.level)
        ours.setLevel(logging.INFO)
        undo.callback(setattr, warnings, "showwarning", warnings.showwarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield
