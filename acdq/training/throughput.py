"""How fast a run goes, phase by phase, for the log and for the time left."""

import time
from collections import deque
from statistics import fmean

from acdq.agents.settings import AgentSettings
from acdq.config import Config


class Throughput:
    """Times a run's steps. `figures` returns what run.json has under `pace`:

    began      when the first step was taken, by the wall clock
    startup    seconds that are spent once: making the task, and loading compiled code
    warmup     seconds a step before learning starts, with its share of the evaluations
    learning   the same afterwards, lately
    """

    def __init__(self, config: Config) -> None:
        self._eval_every = config.eval.every
        is_deep = isinstance(config.algo, AgentSettings)
        self._warmup: int = getattr(config.algo, "warmup", 0) if is_deep else 0
        self._loading = is_deep  # the first update loads code, so it is no guide to the others
        self._made = time.monotonic()
        self._once: dict[str, float] = {}
        self._evaluations: deque[float] = deque(maxlen=5)
        # Each of these is [steps, seconds].
        self.since_line = [0, 0.0]
        self._warming = [0, 0.0]
        self._learning = [0, 0.0]
        self._marks: deque[list[float]] = deque([[0, 0.0]], maxlen=20)  # past values of _learning

    def begin(self) -> None:
        self._once = {"began": time.time(), "startup": time.monotonic() - self._made}

    def stepped(self, step: int, seconds: float) -> None:
        phase = self._learning if step > self._warmup else self._warming
        if self._loading and phase is self._learning:
            self._once["startup"] += seconds
            self._loading = False
        else:
            phase[0] += 1
            phase[1] += seconds
        self.since_line[0] += 1
        self.since_line[1] += seconds

    def evaluated(self, seconds: float) -> None:
        self._evaluations.append(seconds)

    def steps_per_second(self) -> float:
        """Return the speed of training alone since the last call."""
        steps, seconds = self.since_line
        self.since_line = [0, 0.0]
        return steps / max(seconds, 1e-9)

    def figures(self) -> dict[str, float]:
        share = fmean(self._evaluations or [0]) / self._eval_every
        self._marks.append(list(self._learning))
        lately = [now - then for now, then in zip(self._learning, self._marks[0], strict=True)]
        phases = {"warmup": self._warming, "learning": lately}
        return self._once | {name: s / n + share for name, (n, s) in phases.items() if n}
