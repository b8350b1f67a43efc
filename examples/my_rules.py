"""Estimators that look at the next state themselves. Each has one file under conf/estimator/."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

import acdq


@acdq.register_estimator("my_ac_td3")
@dataclass(frozen=True, kw_only=True)
class MyAcTd3(acdq.Estimator):
    """AC-TD3's rule: the first critic picks among k candidates, and the second values the pick."""

    takes_k: ClassVar[bool] = True

    def continuous_value(self, after: acdq.ContinuousNextState) -> Tensor:
        offsets = after.offsets()
        scores = after.q_around(0, after.smoothed, offsets)
        pick = after.smoothed + after.best_offset(offsets, scores)
        return after.clip(after.q(1, pick), ceiling=after.q(0, after.actions[0]))


@acdq.register_estimator("annealed")
@dataclass(frozen=True, kw_only=True)
class Annealed(acdq.Estimator):
    """Starts as Q-learning and ends as double Q-learning, and logs how far apart the two are."""

    def discrete_value(self, after: acdq.DiscreteNextState) -> Tensor:
        selector, evaluator = after.values
        single, best = selector.max(-1)
        double = evaluator.gather(-1, best[:, None])[:, 0]
        gap = (single - double).mean().item()
        self.run_state["gap"] = 0.99 * self.run_state.get("gap", gap) + 0.01 * gap
        return single.lerp(double, after.progress)

    def logged_figures(self) -> dict[str, float]:
        return dict(self.run_state)
