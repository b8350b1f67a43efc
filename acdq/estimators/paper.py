"""The paper's estimator and its baselines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from acdq.estimators.base import Estimator
from acdq.estimators.rules import action_candidate, double, single, tie_orders, weighted_double
from acdq.schema import Count, Positive

if TYPE_CHECKING:
    from numpy.random import Generator
    from torch import Tensor


@dataclass(frozen=True, kw_only=True)
class Pooled(Estimator):
    """The largest action value, once `combine` has joined the functions into one."""

    @property
    def continuous(self) -> bool:
        return True

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        return single(self.combine(values))


@dataclass(frozen=True, kw_only=True)
class Single(Pooled):
    """The largest value of the one function, as in Q-learning."""

    @property
    def functions(self) -> int:
        return 1


@dataclass(frozen=True, kw_only=True)
class Averaged(Pooled):
    """The largest, over actions, of the mean of n functions (Anschel et al. 2017)."""

    n: Count

    @property
    def functions(self) -> int:
        return self.n


@dataclass(frozen=True, kw_only=True)
class Maxmin(Averaged):
    """The largest, over actions, of the minimum of n functions (Lan et al. 2020)."""

    def combine(self, values: Tensor) -> Tensor:
        return values.amin(0)


@dataclass(frozen=True, kw_only=True)
class Double(Estimator):
    """The evaluator B's value of the action that the selector A likes best (van Hasselt 2010)."""

    symmetric: bool  # whether to average over both ways of assigning the two roles

    @property
    def continuous(self) -> bool:
        return not self.symmetric

    def one_way(self, selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
        """Return the estimate with this selector and this evaluator, before any clipping."""
        return double(selector, evaluator, ties)

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        a, b = values[0], values[1]
        ties = tie_orders(a, 2, rng)
        estimate = self.one_way(a, b, k, ties)
        return (estimate + self.one_way(b, a, k, ties.flip(0))) / 2 if self.symmetric else estimate


@dataclass(frozen=True, kw_only=True)
class ClippedDouble(Double):
    """The double estimate, capped at the ceiling (Fujimoto et al. 2018; Eq. 4).

    Among continuous actions this is TD3's min(B(s′, ã), A(s′, ã)) (Eq. 5).
    """

    clip: bool

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        estimate = super().__call__(values, ceiling, k, rng)
        return estimate.minimum(ceiling) if self.clip else estimate


@dataclass(frozen=True, kw_only=True)
class ActionCandidate(ClippedDouble):
    """The paper's estimator: evaluator B's value of selector A's best of k candidates, clipped.

    Among continuous actions this is min(B(s′, a*_K), A(s′, μ₁(s′))) (Eq. 14), as in AC-TD3. Since
    `takes_k` is set, `Estimator.continuous_value` gets both terms from `rules.candidate_values`,
    which calls `rules.best_candidate` for a*_K.
    """

    takes_k: ClassVar[bool] = True

    def one_way(self, selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
        """Return B[a], where a is A's best among B's k best. Clipped, this is Eq. 9 and 12."""
        return action_candidate(selector, evaluator, k, ties)


@dataclass(frozen=True, kw_only=True)
class WeightedDouble(Double):
    """A blend of the single and the double estimate (Zhang et al. 2017)."""

    c: Positive

    @property
    def continuous(self) -> bool:
        return False

    def one_way(self, selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
        return weighted_double(selector, evaluator, self.c, ties)
