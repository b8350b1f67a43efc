"""The base class of all estimators."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from acdq.estimators import released
from acdq.estimators.rules import candidate_values

if TYPE_CHECKING:
    from numpy.random import Generator
    from torch import Tensor

    from acdq.estimators.next_state import ContinuousNextState, DiscreteNextState

# The optional *feedback* methods, which acdq calls on an estimator as its run trains.
FEEDBACK = ("choose_k", "after_update", "after_episode", "after_evaluation")


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """A rule for the value of the next state. Its fields are the config's `estimator` keys.

    A rule on action values needs only `__call__`. To see more of the next state, define
    `discrete_value` or `continuous_value`, which are the methods that agents call.
    """

    takes_k: ClassVar[bool] = False  # whether the config's `k` matters to it

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        released.keep_fields_required(cls, Estimator, FEEDBACK)

    @property
    def functions(self) -> int:
        """The number of value functions that the agent must keep for it."""
        return 2

    @property
    def critic_outputs(self) -> int:
        """The number of each critic's outputs. If above 1, they are quantiles of the return."""
        return 1

    @property
    def continuous(self) -> bool:
        """Whether actor-critics may use it."""
        return overrides(self, "continuous_value")

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        """Return the estimate [...] from `values` [functions, ..., actions], selector first."""
        raise NotImplementedError

    def discrete_value(self, after: DiscreteNextState) -> Tensor:
        """Return the value of each next state, [batch], among discrete actions."""
        return self(after.values, after.ceiling, after.k, after.rng if after.random_ties else None)

    def continuous_value(self, after: ContinuousNextState) -> Tensor:
        """Return the value of each next state, [batch], among continuous actions.

        With quantile critics, return samples of it, [samples, batch].

        This default serves a rule that has only `__call__`. Each critic is asked about one action,
        so the rule has no action to choose and only joins the answers, as the minimum does in Eq.
        5. That action is ã, unless the rule takes k and so asks for `candidate_values`.
        """
        values = candidate_values(after) if self.takes_k else after.values
        ceiling = values[0, :, 0]
        return self(values, ceiling if after.clips else ceiling + math.inf, 1, after.rng)

    def combine(self, values: Tensor) -> Tensor:
        """Join the functions' values into the [..., actions] that the agent acts on."""
        return values.mean(0)

    def choose_k(self, k: int) -> int:
        """Return the number of candidates for the next update, given the run's `k` as a count."""
        return k

    def after_update(self, td_errors: Tensor) -> None:
        """Receive an update's TD errors y − Q(s, a), as [functions that were updated, batch].

        With tables the last axis has one entry for each trial.
        """

    def after_episode(self, rewards: list[float]) -> None:
        """Receive a finished training episode's rewards, which are those the agent learns from."""

    def after_evaluation(self, metrics: dict[str, float]) -> None:
        """Receive an evaluation's `step` and its figures, named as in metrics.jsonl."""

    @cached_property
    def run_state(self) -> dict[str, Any]:
        """A dictionary for what changes during a run. Each run has its own, and saves it."""
        return {}

    def state_dict(self) -> dict[str, Any]:
        """Return what a checkpoint must keep, as tensors and plain Python values."""
        return dict(self.run_state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore what `state_dict` returned."""
        self.run_state.clear()
        self.run_state.update(state)

    def logged_figures(self) -> dict[str, float]:
        """Return the figures to log under `estimator/` at each evaluation."""
        return {}


def overrides(estimator: Estimator, method: str) -> bool:
    """Return whether the estimator's class has its own version of a method of `Estimator`."""
    return getattr(type(estimator), method) is not getattr(Estimator, method)


def feedback_methods(estimator: Estimator) -> list[str]:
    """Return the names of the feedback methods that acdq calls on this estimator."""
    own = [name for name in FEEDBACK if overrides(estimator, name)]
    return [name for name in own if released.is_feedback(estimator, name, FEEDBACK)]


def serves_discrete(estimator: Estimator) -> bool:
    """Return whether the estimator defines either of the methods for discrete actions."""
    return overrides(estimator, "__call__") or overrides(estimator, "discrete_value")
