"""The keys under `tune`, and the objective and the run lengths that follow from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Annotated, Literal, Self

from pydantic import Field

from acdq.config import Config
from acdq.errors import AcdqError, unknown
from acdq.runs.record import Record
from acdq.runs.summary import SUMMARY_KEYS
from acdq.schema import Count, Natural, added

Goal = Literal["max", "min", "zero"]

# For each family, the summary keys that a search can optimise, with the logged metric that each one
# summarises. The first is the default.
METRICS: dict[str, dict[str, str]] = {
    "deep": {key: logged for logged, key in SUMMARY_KEYS.items()},
    "tabular": {"reward_last_1000": "eval/reward", "start_value": "eval/value_estimate"},
    "bandit": {key: f"eval/{key}" for key in ("mse", "bias", "bias_squared", "variance")},
}

# For any other metric, the user must say which way is better.
_GOALS: dict[str, Goal] = {
    "eval/return": "max",
    "eval/reward": "max",
    "eval/success": "max",
    "eval/bias": "zero",
    "eval/visited_bias": "zero",
    "eval/mse": "min",
    "eval/bias_squared": "min",
    "eval/variance": "min",
}
# All other metrics are in units of value, which shrink with the discount.
_UNDISCOUNTED = ("eval/return", "eval/reward", "eval/success", "eval/clip_rate")


@dataclass(frozen=True)
class Tune:
    """The keys under `tune`. They have defaults, because a user's launch.yaml may lack them."""

    trials: Annotated[Count, Field(le=10_000)] = added(30)
    batch: Count = added(6)
    rungs: Annotated[Count, Field(le=10)] | None = added(None)  # None: the stored search's, or 1
    reduction: Annotated[float, Field(gt=1, le=100)] = added(3.0)
    metric: str | None = added(None)
    goal: Goal | None = added(None)
    sampler: Literal["tpe", "random"] = added("tpe")
    seed: Natural = added(0)

    def lengths(self, config: Config, warmup: int) -> list[int]:
        """Return each rung's length in steps. Steps after warm-up grow by `reduction` a rung."""
        full = config.length
        if full <= warmup:
            return [full]
        lengths = {full}
        for below in range(1, self.rungs or 1):
            steps = warmup + math.ceil((full - warmup) / self.reduction**below)
            if steps >= config.eval.every:  # end on an evaluation
                steps = config.eval.every * math.ceil(steps / config.eval.every)
            lengths.add(min(full, steps))
        return sorted(lengths)


@dataclass(frozen=True)
class Objective:
    """What a search optimises: a metric in the runs' summaries, and the direction."""

    metric: str  # the key in the summary
    goal: Goal
    logged: str  # the metric that it summarises, such as "eval/return"

    @classmethod
    def of(cls, tune: Tune, family: str) -> Self:
        """Return the objective that `tune` asks for, or the family's default."""
        metrics = METRICS[family]
        metric = tune.metric or next(iter(metrics))
        if metric not in metrics:
            raise unknown("tune.metric", metric, metrics)
        goal = tune.goal or _GOALS.get(metrics[metric])
        if not goal:
            raise AcdqError(f"tune.metric={metric} needs tune.goal=max, min or zero.")
        return cls(metric, goal, metrics[metric])

    @property
    def name(self) -> str:
        """The score's name in messages: the metric's, within bars as in |bias| if zero is best."""
        return f"|{self.metric}|" if self.goal == "zero" else self.metric

    @property
    def is_discounted(self) -> bool:
        """Whether the metric is in units of value, and so depends on the discount factor."""
        return self.logged not in _UNDISCOUNTED

    def why_unusable(self, record: Record) -> str | None:
        """Return why a finished run's metric can't be ranked, or None if it can."""
        for warning in record.warnings:
            if self.logged in warning.figures:
                return f"{self.metric} can't be trusted, since {warning.text}"
        if self.metric not in record.summary:
            return f"its summary has no {self.metric}, only {', '.join(record.summary)}"
        return None

    def seed_scores(self, figures: Sequence[float]) -> list[float]:
        """Return each seed's metric, made absolute for a goal of zero so signs don't cancel."""
        return [abs(figure) if self.goal == "zero" else figure for figure in figures]

    def score(self, figures: Sequence[float]) -> float:
        """Return a trial's score: the mean of `seed_scores`, given each seed's metric."""
        return fmean(self.seed_scores(figures))

    def loss(self, figures: Sequence[float]) -> float:
        """Return the score with the sign that makes lower better."""
        return -self.score(figures) if self.goal == "max" else self.score(figures)
