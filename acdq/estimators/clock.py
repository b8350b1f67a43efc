"""Where a run stands."""

from dataclasses import dataclass


@dataclass
class Clock:
    steps: int = 1
    step: int = 0
    length_was_read: bool = False  # then a longer run would have gone otherwise

    @property
    def progress(self) -> float:
        self.length_was_read = True
        return self.step / self.steps
