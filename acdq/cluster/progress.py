"""Live progress: redrawn on a terminal, and a line now and then in a log."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from acdq.cluster.forecast import Forecast
from acdq.cluster.states import State, observe, recorded
from acdq.cluster.status import duration, table, tally
from acdq.errors import AcdqError
from acdq.runs.folder import RunFolder

_LOG_SECONDS = 60
_ROWS = 12


def _headline(states: Sequence[State], seconds_left: float | None) -> str:
    records = [state.record for state in states if state.record]
    done = sum(record.step for record in records) / max(1, sum(r.steps for r in records))
    line = f"{done:.0%}: {tally(states)}"
    return f"{line}; about {duration(seconds_left)} left" if (seconds_left or 0) >= 1 else line


class Progress:
    def __init__(self, folders: Sequence[RunFolder]) -> None:
        self._states = {folder: recorded(folder) for folder in folders}
        self._live = Live(console=Console(), auto_refresh=False, transient=True)
        self._said, self._said_at = "", 0.0
        self._forecast = Forecast(time.time())

    def __enter__(self) -> Self:
        if self._live.console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(OSError):
            self._live.stop()

    @property
    def active(self) -> bool:
        return any(state.active for state in self._states.values())

    def refresh(self, changed: Sequence[RunFolder] | None = None) -> None:
        """Look again at `changed`, or at all active runs."""
        if changed is None:
            changed = [folder for folder, state in self._states.items() if state.active]
        with suppress(AcdqError):  # SLURM's controller may be busy
            self.update(observe(changed))

    def update(self, states: Sequence[State]) -> None:
        """Show these newer states. A closed terminal is no error."""
        self._states |= {state.folder: state for state in states}
        with suppress(OSError):
            self._show(list(self._states.values()))

    def _show(self, states: list[State]) -> None:
        headline = _headline(states, self._forecast.seconds_left(states, time.time()))
        if self._live.is_started:
            shown = sorted((s for s in states if s.active), key=lambda s: s.status != "running")
            text = "\n".join([*table(shown[:_ROWS]), headline])
            self._live.update(Text(text, no_wrap=True, overflow="ellipsis"), refresh=True)
        elif time.monotonic() - self._said_at > (
            _LOG_SECONDS if tally(states) == self._said else 5
        ):
            self._said, self._said_at = tally(states), time.monotonic()
            print(headline, flush=True)
