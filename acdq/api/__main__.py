"""The launcher process of `acdq.launch`. It treats the closing of its stdin as Ctrl-C."""

import os
import signal
import sys
import threading
from pathlib import Path
from typing import NoReturn


def _interrupt_once(*_: object) -> NoReturn:
    """Raise for the first interrupt only, since Ctrl-C arrives directly and through the caller."""
    signal.signal(signal.SIGINT, lambda *_: None)
    raise KeyboardInterrupt


def _interrupt_when_closed(pipe: int, thread: int) -> None:
    os.read(pipe, 1)
    signal.pthread_kill(thread, signal.SIGINT)


if __name__ == "__main__":
    try:
        signal.signal(signal.SIGINT, _interrupt_once)
        arguments = os.dup(0), threading.get_ident()
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)  # so that no run waits for input
        threading.Thread(target=_interrupt_when_closed, args=arguments, daemon=True).start()
        from acdq.api.launcher import answer_request

        answer_request(Path(sys.argv[1]))
    except KeyboardInterrupt:
        sys.exit(130)
