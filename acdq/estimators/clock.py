"""Where a run stands."""


class Clock:
    def __init__(self, steps: int = 1) -> None:
        self._steps, self.step = steps, 0
        self.length_was_read = False  # if it was, a longer run would have gone otherwise

    @property
    def progress(self) -> float:
        self.length_was_read = True
        return self.step / self._steps
