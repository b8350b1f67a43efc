"""Each agent's keys under `algo`, and what it can be paired with."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

from acdq.agents.base import Agent, Context
from acdq.errors import AcdqError
from acdq.estimators import Estimator
from acdq.schema import (
    Count,
    Discount,
    Natural,
    NonNegative,
    Positive,
    Rate,
    Share,
    inert,
    only_with_k,
)


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    family: ClassVar[str]
    continuous: ClassVar[bool] = False

    def accepts(self, estimator: Estimator) -> bool:
        return estimator.continuous or not self.continuous


@dataclass(frozen=True, kw_only=True)
class BanditSettings(Algorithm):
    family: ClassVar[str] = "bandit"

    warmup: Natural | None = inert()  # ignored like `steps`, so that one command shrinks any preset


@dataclass(frozen=True, kw_only=True)
class TabularSettings(Algorithm):
    family: ClassVar[str] = "tabular"

    gamma: Discount
    warmup: Natural
    epsilon_power: NonNegative
    lr_power: NonNegative
    update: Literal["random", "simultaneous"]
    random_ties: bool


@dataclass(frozen=True, kw_only=True)
class AgentSettings(Algorithm):
    """The settings of an agent that learns a Gymnasium task from replay."""

    family: ClassVar[str] = "deep"

    gamma: Discount
    warmup: Natural
    batch_size: Count
    replay_size: Count

    def build(self, context: Context) -> Agent:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(AgentSettings):
    lr: Positive
    hidden: tuple[Count, ...]
    network: str | None  # module:function, called as function(input_shape, outputs)


@dataclass(frozen=True, kw_only=True)
class DeepQSettings(NetworkSettings):
    rms_alpha: Discount
    rms_eps: Positive
    epsilon_start: Share
    epsilon_end: Share
    epsilon_steps: Count
    target_every: Natural
    functions: Literal["networks", "snapshots", "online_and_snapshots"]

    def __post_init__(self) -> None:
        if self.functions != "networks" and not self.target_every:
            raise AcdqError(
                f"algo.target_every=0 turns off the targets that algo.functions={self.functions} "
                "reads. Use a positive number, or algo=dqn, maxmin_dqn, cddqn or ac_cddqn."
            )

    def build(self, context: Context) -> Agent:
        from acdq.agents.deep_q import DeepQ

        return DeepQ(self, context)


@dataclass(frozen=True, kw_only=True)
class ActorCriticSettings(NetworkSettings):
    continuous: ClassVar[bool] = True

    tau: Rate
    policy_delay: Count
    exploration_noise: NonNegative
    smoothing_noise: NonNegative
    smoothing_clip: NonNegative
    actors: Literal[1, 2] = only_with_k()
    candidate_noise: NonNegative = only_with_k()
    clamp_candidates: bool = only_with_k()

    def build(self, context: Context) -> Agent:
        from acdq.agents.actor_critic import ActorCritic

        return ActorCritic(self, context)


@dataclass(frozen=True, kw_only=True)
class SacSettings(NetworkSettings):
    continuous: ClassVar[bool] = True

    tau: Rate
    initial_temperature: Positive
    entropy_per_dimension: float

    def __post_init__(self) -> None:
        if not self.entropy_per_dimension < math.log(2):
            raise AcdqError("algo.entropy_per_dimension must be below ln 2, the most in [-1, 1].")

    def accepts(self, estimator: Estimator) -> bool:
        """The target's action is a draw from the policy, so there are no candidates to rank."""
        return estimator.continuous and not estimator.takes_k

    def build(self, context: Context) -> Agent:
        from acdq.agents.sac import Sac

        return Sac(self, context)
