"""What an estimator may define."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

from acdq.estimators.rules import candidate_values

if TYPE_CHECKING:
    from numpy.random import Generator
    from torch import Tensor

    from acdq.estimators.next_state import ContinuousNextState, DiscreteNextState


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """An estimator with its settings: the fields are the keys under `estimator` in the config.

    A rule on action values needs only `__call__`. One that wants to see more of the next state
    defines `discrete_value` or `continuous_value`, which are what the agents call.
    """

    takes_k: ClassVar[bool] = False

    @property
    def functions(self) -> int:
        """How many value functions it reads."""
        return 2

    @property
    def critic_outputs(self) -> int:
        """More than one makes each critic learn that many quantiles of the return."""
        return 1

    @property
    def continuous(self) -> bool:
        """Whether it has a meaning for actor-critics."""
        return type(self).continuous_value is not Estimator.continuous_value

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        """The estimate [...] from `values` [functions, ..., actions], selector first."""
        raise NotImplementedError

    def discrete_value(self, after: DiscreteNextState) -> Tensor:
        """The value of each next state, [batch], among discrete actions."""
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
        """The action values [..., actions] that the agent acts on and reports."""
        return values.mean(0)

    @cached_property
    def run_state(self) -> dict[str, Any]:
        """A place for what changes during a run. Each run has its own, and saves it."""
        return {}

    def state_dict(self) -> dict[str, Any]:
        """All that changes, as tensors and Python's own numbers, strings, lists and dicts."""
        return dict(self.run_state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.run_state.clear()
        self.run_state.update(state)

    def logged_figures(self) -> dict[str, float]:
        """What to log under `estimator/` at each evaluation."""
        return {}


def serves_discrete(estimator: Estimator) -> bool:
    kind = type(estimator)
    return (kind.__call__, kind.discrete_value) != (Estimator.__call__, Estimator.discrete_value)
