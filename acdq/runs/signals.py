"""Deferring the signals that ask a process to stop, until it reaches a safe point."""

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Self, TypeVar

T = TypeVar("T")


class _Abandoned(BaseException):
    """Ends work at once. It is no `Exception`, so that the work can't catch it by mistake."""


class StopRequest:
    """Within its block, records SIGINT, SIGTERM, SIGUSR2 and SIGHUP in `signals`, and goes on."""

    def __init__(self) -> None:
        self.signals: list[signal.Signals] = []
        self._abandons = False

    def __bool__(self) -> bool:
        return bool(self.signals)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.signals.append(signal.Signals(number))
        if self._abandons:
            self._abandons = False
            raise _Abandoned

    def unless_stopped(self, work: Callable[[], T]) -> T | None:
        """Return `work()`. If a stop signal has come or comes, abort it at once and return None."""
        try:
            try:
                self._abandons = True
                result = None if self else work()
            finally:
                self._abandons = False
        except (_Abandoned, Exception):  # compiled code may have wrapped it in another
            if not self:
                raise
        return None if self else result

    def __enter__(self) -> Self:
        wanted = [signal.SIGINT, signal.SIGTERM, signal.SIGUSR2]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
            wanted.append(signal.SIGHUP)
        if threading.current_thread() is not threading.main_thread():
            wanted = []
        self._before = {number: signal.signal(number, self._note) for number in wanted}
        return self

    def __exit__(self, *error: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)
