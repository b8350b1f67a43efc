"""The keys under `tune`, and the score and the run lengths that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Annotated, Literal, Self

from pydantic import Field

from acdq.config import Config
from acdq.errors import AcdqError, unknown
from acdq.schema import Count, Natural, added

Goal = Literal["max", "min", "zero"]

# Each family's summary figures, the default first, with the goal that they usually have.
FIGURES: dict[str, dict[str, Goal | None]] = {
    "deep": {
        "return_last_30pct": "max",
        "success_last_30pct": "max",
        "bias_last_30pct": "zero",
        "visited_bias_last_30pct": "zero",
        "target_lift_last_30pct": None,
        "candidate_lift_last_30pct": None,
        "clip_rate_last_30pct": None,
    },
    "tabular": {"reward_last_1000": "max", "start_value": None},
    "bandit": {"mse": "min", "bias": "zero", "bias_squared": "min", "variance": "min"},
}


@dataclass(frozen=True)
class Tune:
    """A user's own launch.yaml may have no such section, so the keys have defaults."""

    trials: Annotated[Count, Field(le=10_000)] = added(30)
    batch: Count = added(6)
    rungs: Annotated[Count, Field(le=10)] = added(3)
    reduction: Annotated[float, Field(gt=1, le=100)] = added(3.0)
    metric: str | None = added(None)
    goal: Goal | None = added(None)
    sampler: Literal["tpe", "random"] = added("tpe")
    seed: Natural = added(0)

    def lengths(self, config: Config, warmup: int) -> list[int]:
        """Each rung has `reduction` times the learning steps of the one before."""
        full, every = config.length, config.eval.every
        lengths = {full}
        for below in range(1, self.rungs if full > warmup else 0):
            steps = warmup + math.ceil((full - warmup) / self.reduction**below)
            lengths.add(min(full, steps if steps < every else every * math.ceil(steps / every)))
        return sorted(lengths)


@dataclass(frozen=True)
class Objective:
    metric: str
    goal: Goal

    @classmethod
    def of(cls, tune: Tune, family: str) -> Self:
        figures = FIGURES[family]
        metric = tune.metric or next(iter(figures))
        if metric not in figures:
            raise unknown("tune.metric", metric, figures)
        if not (goal := tune.goal or figures[metric]):
            raise AcdqError(f"tune.metric={metric} needs tune.goal=max, min or zero.")
        return cls(metric, goal)

    @property
    def name(self) -> str:
        return f"|{self.metric}|" if self.goal == "zero" else self.metric

    def each(self, figures: Sequence[float]) -> list[float]:
        """Seeds at +50 and −50 are not near zero."""
        return [abs(figure) if self.goal == "zero" else figure for figure in figures]

    def score(self, figures: Sequence[float]) -> float:
        return fmean(self.each(figures))

    def loss(self, figures: Sequence[float]) -> float:
        return -self.score(figures) if self.goal == "max" else self.score(figures)
