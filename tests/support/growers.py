"""Estimators for the tests of growing runs and of searches. Runs name this as their plugin."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import acdq


@acdq.register_estimator("scheduled")
@dataclass(frozen=True)
class Scheduled(acdq.Estimator):
    """Fades the maximum in: by the run's progress, by the step, or by a count that isn't saved."""

    by: str

    def discrete_value(self, after):
        if self.by == "count":
            vars(self)["calls"] = vars(self).get("calls", 0) + 1
            share = min(1, vars(self)["calls"] / 100)
        else:
            share = after.progress if self.by == "progress" else min(1, after.step / 100)
        return share * after.values[0].amax(-1)


@acdq.register_estimator("fragile")
@dataclass(frozen=True)
class Fragile(acdq.Estimator):
    """With `fault`, from step `at` on: diverges, raises, or sends Ctrl-C once to `stop.pid`."""

    fault: str
    at: int
    scale: float

    def discrete_value(self, after):
        if after.step >= self.at and self.fault == "raise":
            raise ZeroDivisionError("the estimator broke")
        if after.step >= self.at and Path("stop.pid").exists():
            pid, number = map(int, Path("stop.pid").read_text().split())
            Path("stop.pid").unlink(missing_ok=True)
            os.kill(pid, number)
        diverges = after.step >= self.at and self.fault == "diverge"
        return (math.nan if diverges else self.scale) * after.values[0].amax(-1)
