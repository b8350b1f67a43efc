"""Estimators from other papers, with which a study of bias is expected to compare."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from acdq.errors import AcdqError
from acdq.estimators.base import Estimator
from acdq.estimators.paper import Averaged, Double
from acdq.estimators.rules import (
    action_intersection,
    ensemble_double,
    mth_smallest,
    single,
    tie_orders,
)
from acdq.schema import Count, Natural, NonNegative, Share

if TYPE_CHECKING:
    from numpy.random import Generator
    from torch import Tensor

    from acdq.estimators.next_state import ContinuousNextState, DiscreteNextState


def _check_m(m: int, n: int) -> None:
    if m > n:
        raise AcdqError(f"estimator.m={m} must be from 1 to estimator.n, here {n}.")


@dataclass(frozen=True, kw_only=True)
class ActionIntersection(Double):
    """The evaluator's largest value in the selector's top k actions, no clip (AIDQ, Li et al.)."""

    takes_k: ClassVar[bool] = True

    @property
    def continuous(self) -> bool:
        return False

    def one_way(self, selector: Tensor, evaluator: Tensor, k: int, ties: Tensor) -> Tensor:
        return action_intersection(selector, evaluator, k, ties)


@dataclass(frozen=True, kw_only=True)
class EnsembleDouble(Estimator):
    """The other n − 1 functions' mean at the selector's best action (EBQL, Peer et al. 2021)."""

    n: Count

    def __post_init__(self) -> None:
        if self.n < 2:
            raise AcdqError("estimator.n=1 leaves no function to evaluate with. Use 2 or more.")

    @property
    def functions(self) -> int:
        return self.n

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        return ensemble_double(values, tie_orders(values[0], 1, rng))


@dataclass(frozen=True, kw_only=True)
class OrderStatistic(Averaged):
    """The largest, over actions, of the m-th smallest of n functions (Tan et al. 2024)."""

    m: Count

    def __post_init__(self) -> None:
        _check_m(self.m, self.n)

    @property
    def continuous(self) -> bool:
        return False

    def combine(self, values: Tensor) -> Tensor:
        return mth_smallest(values, self.m)


@dataclass(frozen=True, kw_only=True)
class Convex(Averaged):
    """The largest, over actions, of β·min + (1 − β)·mean of n functions (WD3, He and Hou 2020)."""

    beta: Share

    def combine(self, values: Tensor) -> Tensor:
        return values.mean(0).lerp(values.amin(0), self.beta)


@dataclass(frozen=True, kw_only=True)
class RandomSubset(Averaged):
    """The largest, over actions, of the minimum of m functions drawn from n (REDQ).

    The subset is drawn anew for each update, so each trial of a table has its own.
    """

    m: Count

    def __post_init__(self) -> None:
        _check_m(self.m, self.n)

    def _subset(self, rng: Generator | None) -> list[int]:
        if rng is None:
            raise AcdqError("estimator=random_subset can't do without a generator.")
        return rng.permutation(self.n)[: self.m].tolist()

    def __call__(self, values: Tensor, ceiling: Tensor, k: int, rng: Generator | None) -> Tensor:
        return single(values[self._subset(rng)].amin(0))

    def discrete_value(self, after: DiscreteNextState) -> Tensor:
        values = after.values
        if not after.trials:
            return self(values, after.ceiling, after.k, after.rng)
        subsets = after.rng.random(values.shape[:2]).argsort(0)[: self.m]
        return single(values[subsets, range(values.shape[1])].amin(0))

    def continuous_value(self, after: ContinuousNextState) -> Tensor:
        """Return the minimum of m random critics at ã. The other critics are not evaluated."""
        least, *others = (after.q(critic, after.smoothed) for critic in self._subset(after.rng))
        for value in others:
            least = least.minimum(value)
        return least


@dataclass(frozen=True, kw_only=True)
class TruncatedQuantiles(Estimator):
    """The quantiles of n critics pooled, less the `drop`·n largest (TQC, Kuznetsov et al. 2020)."""

    n: Count
    quantiles: Count
    drop: Natural

    def __post_init__(self) -> None:
        if self.quantiles <= max(1, self.drop):
            raise AcdqError(
                f"estimator.quantiles={self.quantiles} must be 2 or more, and above "
                f"estimator.drop={self.drop}."
            )

    @property
    def functions(self) -> int:
        return self.n

    @property
    def critic_outputs(self) -> int:
        return self.quantiles

    def continuous_value(self, after: ContinuousNextState) -> Tensor:
        return after.sorted_quantiles(after.smoothed)[: self.n * (self.quantiles - self.drop)]


@dataclass(frozen=True, kw_only=True)
class SoftmaxDouble(Estimator):
    """Σ q·e^(βq) / Σ e^(βq) over k candidates, with q = min(A, B) (SD3, Pan et al. 2020)."""

    takes_k: ClassVar[bool] = True

    beta: NonNegative
    noise_clip: NonNegative

    def continuous_value(self, after: ContinuousNextState) -> Tensor:
        offsets = after.offsets().clamp(-self.noise_clip, self.noise_clip)
        a, b = (after.q_around(critic, after.smoothed, offsets) for critic in (0, 1))
        q = a.minimum(b)
        return ((self.beta * q).softmax(1) * q).sum(1)


@dataclass(frozen=True, kw_only=True)
class DoubleActors(Estimator):
    """ν·min(v₁, v₂) + (1 − ν)·max(v₁, v₂), as in DARC (Lyu et al. 2022).

    vᵢ is min(A, B) at the i-th target actor's action. Both actions get the same smoothing noise.
    """

    nu: Share

    def continuous_value(self, after: ContinuousNextState) -> Tensor:
        actions = map(after.smooth, after.actions)
        values = [after.q(0, action).minimum(after.q(1, action)) for action in actions]
        first, last = values[0], values[-1]
        return first.maximum(last).lerp(first.minimum(last), self.nu)
