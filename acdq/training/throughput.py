"""Measures how fast a run goes, phase by phase, for the log and for the time left."""

import time
from collections import deque
from statistics import fmean

from acdq.config import Config

# The first steps of a phase may import or compile code, so they are no guide to the others.
_LOADING_STEPS = 100


class Throughput:
    """Times a run's steps. `figures` returns what run.json has under `pace`:

    began      when the first step was taken, by the wall clock
    startup    seconds that are spent once: making the task, and loading code
    warmup     seconds a step before learning starts, with its share of the evaluations
    learning   seconds a recent step once learning has started, with the same share
    """

    def __init__(self, config: Config) -> None:
        self._eval_every = config.eval.every
        self._warmup = config.warmup
        loading = min(_LOADING_STEPS, (config.length - self._warmup) // 2)
        self._loading = {"warmup": loading, "learning": loading}  # untimed steps that are left
        self._made = time.monotonic()
        self._once: dict[str, float] = {}
        self._evaluations: deque[float] = deque(maxlen=6)
        # Each of these is [steps, seconds].
        self.since_line = [0, 0.0]
        self._timed = {"warmup": [0, 0.0], "learning": [0, 0.0]}
        self._marks: deque[list[float]] = deque([[0, 0.0]], maxlen=20)  # past values of "learning"

    def begin(self) -> None:
        """Note that the start-up is over, and that the first step follows."""
        self._once = {"began": time.time(), "startup": time.monotonic() - self._made}

    def stepped(self, step: int, seconds: float) -> None:
        """Note how long this step took."""
        phase = "learning" if step > self._warmup else "warmup"
        if self._loading[phase] > 0:
            self._loading[phase] -= 1
            self._once["startup"] += seconds
        else:
            self._timed[phase][0] += 1
            self._timed[phase][1] += seconds
        self.since_line[0] += 1
        self.since_line[1] += seconds

    def evaluated(self, seconds: float) -> None:
        """Note how long an evaluation took."""
        self._evaluations.append(seconds)

    def steps_per_second(self) -> float:
        """Return the training steps per second since the last call, leaving out evaluations."""
        steps, seconds = self.since_line
        self.since_line = [0, 0.0]
        return steps / max(seconds, 1e-9)

    def figures(self) -> dict[str, float]:
        """Return the pace so far. A phase that has not been timed yet is left out."""
        evaluations = list(self._evaluations)[1:]  # the first may load code too
        share = fmean(evaluations or [0]) / self._eval_every
        learning = self._timed["learning"]
        self._marks.append(list(learning))
        lately = [now - then for now, then in zip(learning, self._marks[0], strict=True)]
        phases = self._timed | {"learning": lately}
        return self._once | {name: s / n + share for name, (n, s) in phases.items() if n}
