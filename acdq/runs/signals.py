"""Signals that ask for a stop, held until a safe point."""

import signal
import threading
from types import FrameType
from typing import Self


class StopRequest:
    """While entered, Ctrl-C, SIGTERM, SIGUSR2 and a closed terminal only add to `signals`."""

    def __init__(self) -> None:
        self.signals: list[signal.Signals] = []

    def __bool__(self) -> bool:
        return bool(self.signals)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.signals.append(signal.Signals(number))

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
