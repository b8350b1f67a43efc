"""Live progress: a table on a terminal, a bar in a notebook, and a line now and then in a log."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import ClassVar, Self

from rich.console import Console
from rich.live import Live
from rich.text import Text

from acdq.cluster.forecast import Forecast
from acdq.cluster.observe import State, observe, recorded
from acdq.cluster.status import duration, table, tally
from acdq.runs.folder import RunFolder

_LOG_SECONDS = 60  # between lines in a log
_LOG_SECONDS_ON_CHANGE = 5  # the same, once a run has changed its status
_POLL_SECONDS = 1, 30  # between polls in `wait_for`: at first, and after a quarter of an hour
_UNKNOWN_SECONDS = 60  # `wait_for` gives up after so long without reading any run's record
_ROWS = 12
_BAR_WIDTH = 20


def wait_for(
    folders: Sequence[RunFolder], tend: Callable[[list[State]], list[State]] | None = None
) -> None:
    """Show the progress of runs that other processes work on, until none of them is active.

    `tend` is called with the states of each poll. It may act on the runs, and returns new states.
    """
    started = last_read = time.monotonic()
    least, most = _POLL_SECONDS
    with Progress(folders) as progress:
        while folders and time.monotonic() - last_read < _UNKNOWN_SECONDS:
            time.sleep(min(most, least + (time.monotonic() - started) / most))
            states = tend(observe(folders)) if tend else observe(folders)
            progress.update(states)
            folders = [state.folder for state in states if state.active]
            if any(state.record for state in states):
                last_read = time.monotonic()


def _share_done(states: Sequence[State]) -> float:
    records = [state.record for state in states if state.record]
    return sum(record.step for record in records) / max(1, sum(r.steps for r in records))


def _headline(states: Sequence[State], seconds_left: float | None) -> str:
    line = f"{_share_done(states):.0%}: {tally(states)}"
    return f"{line}; about {duration(seconds_left)} left" if (seconds_left or 0) >= 1 else line


class Progress:
    """Shows how far some runs have come, within a `with` block."""

    on_one_line: ClassVar[bool] = False  # for a notebook, which can redraw only the current line

    def __init__(self, folders: Sequence[RunFolder]) -> None:
        self._states = {folder: recorded(folder) for folder in folders}
        self._live = Live(console=Console(), auto_refresh=False, transient=True)
        self._forecast = Forecast(time.time())
        self._bar = ""  # the line last printed in a notebook
        self._logged_tally = ""
        self._logged_at = 0.0

    def __enter__(self) -> Self:
        if self.on_one_line:
            self.update([])
        elif self._live.console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *error: object) -> None:
        with suppress(OSError):
            self._live.stop()
            if self._bar:
                self.update([recorded(f) for f, state in self._states.items() if state.active])
                print()

    def refresh(self, changed: Sequence[RunFolder] | None = None) -> None:
        """Read and show the present states of the `changed` runs, by default all active ones."""
        if changed is None:
            changed = [folder for folder, state in self._states.items() if state.active]
        self.update(observe(changed))

    def update(self, states: Sequence[State]) -> None:
        """Store these runs' new states, and show the progress. A closed terminal is no error."""
        self._states |= {state.folder: state for state in states}
        states = list(self._states.values())
        with suppress(OSError):
            headline = _headline(states, self._forecast.seconds_left(states, time.time()))
            if self.on_one_line:
                self._draw_bar(states, headline)
            elif self._live.is_started:
                self._draw_table(states, headline)
            else:
                self._log(states, headline)

    def _draw_bar(self, states: Sequence[State], headline: str) -> None:
        filled = "█" * round(_BAR_WIDTH * _share_done(states))
        bar = f"{filled:░<{_BAR_WIDTH}} {headline}".ljust(len(self._bar))
        if bar != self._bar:
            self._bar = bar
            print(f"\r{bar}", end="", flush=True)

    def _draw_table(self, states: Sequence[State], headline: str) -> None:
        shown = sorted((s for s in states if s.active), key=lambda s: s.status != "running")
        text = "\n".join([*table(shown[:_ROWS]), headline])
        self._live.update(Text(text, no_wrap=True, overflow="ellipsis"), refresh=True)

    def _log(self, states: Sequence[State], headline: str) -> None:
        pause = _LOG_SECONDS if tally(states) == self._logged_tally else _LOG_SECONDS_ON_CHANGE
        if time.monotonic() - self._logged_at > pause:
            self._logged_tally = tally(states)
            self._logged_at = time.monotonic()
            print(headline, flush=True)
