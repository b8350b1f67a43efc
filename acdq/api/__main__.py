"""What `acdq.launch` starts: `python -m acdq.api FOLDER PIPE`. A closed pipe counts as Ctrl-C."""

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
    os.set_inheritable(pipe, False)
    os.read(pipe, 1)
    signal.pthread_kill(thread, signal.SIGINT)


if __name__ == "__main__":
    try:
        signal.signal(signal.SIGINT, _interrupt_once)
        arguments = int(sys.argv[2]), threading.get_ident()
        threading.Thread(target=_interrupt_when_closed, args=arguments, daemon=True).start()
        from acdq.api.launcher import answer_request

        answer_request(Path(sys.argv[1]))
    except KeyboardInterrupt:
        sys.exit(130)
