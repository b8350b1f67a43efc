"""A run's current step, for estimators and agents that follow a schedule."""


class Clock:
    """Holds a run's current step, and records whether `progress`, and so its length, was read."""

    def __init__(self, steps: int = 1) -> None:
        self._steps = steps
        self.step = 0
        # A run that has read its own length can't be grown: a longer one would have differed.
        self.length_was_read = False

    @property
    def progress(self) -> float:
        """The share of the run that is done, from 0 to 1."""
        self.length_was_read = True
        return self.step / self._steps
