"""Each agent's config keys under `algo`, and which estimators it accepts."""

import math
import pkgutil
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Literal

from acdq.agents.base import Agent, Context
from acdq.errors import AcdqError
from acdq.estimators.base import Estimator, serves_discrete
from acdq.schema import (
    Count,
    Discount,
    Natural,
    NonNegative,
    Positive,
    Rate,
    Share,
    added,
    inert,
    only_with_k,
)

Role = Literal["actor", "critic"]  # a deep Q agent's networks are critics

# The keys that acdq applies on an agent's behalf, each with the value at which it does nothing.
# YAML files set only `utd`, since a value there would replace the default of a user's own key.
_APPLIED_KEYS: dict[str, Any] = {
    "utd": 1,
    "n_step": 1,
    "update_every": 1,
    "priority_exponent": 0.0,
    "importance_exponent": 0.4,
    "reset_every": None,
    "init_from": None,
    "final_lr": None,
    "max_grad_norm": None,
    "weight_decay": 0.0,
    "eval_epsilon": 0.0,
}


def own_keys(settings: "Algorithm") -> list[str]:
    """Return the `_APPLIED_KEYS` that a user's settings redeclare, and so must apply themselves."""
    inherited = {field.name for field in fields(settings) if "before" in field.metadata}
    return [key for key in _APPLIED_KEYS if hasattr(settings, key) and key not in inherited]


def applied(settings: "Algorithm", key: str) -> Any:
    """Return the value that acdq applies for a key: a no-op if the agent lacks or redeclares it."""
    off = _APPLIED_KEYS[key]
    return off if key in own_keys(settings) else getattr(settings, key, off)


@dataclass(frozen=True, kw_only=True)
class Algorithm:
    """The base of every agent's settings. Its fields are the config's `algo` keys."""

    family: ClassVar[str]
    continuous: ClassVar[bool] = False
    _refusal: ClassVar[str] = ""  # why it may refuse an estimator for continuous actions

    def accepts(self, estimator: Estimator) -> bool:
        """Return whether the estimator has a meaning for this agent."""
        return estimator.continuous if self.continuous else serves_discrete(estimator)

    def ignored_keys(self, estimator: Estimator) -> Iterator[str]:
        """Yield the keys that have no effect, given the other settings and the estimator."""
        return iter(())


@dataclass(frozen=True, kw_only=True)
class BanditSettings(Algorithm):
    """The `algo` keys of the bandit, which needs none."""

    family: ClassVar[str] = "bandit"

    # Accepted and ignored, like `steps`, so that the same overrides can shorten any preset.
    warmup: Natural | None = inert()


@dataclass(frozen=True, kw_only=True)
class TabularSettings(Algorithm):
    """The `algo` keys of the agents that learn tables."""

    family: ClassVar[str] = "tabular"

    gamma: Discount
    warmup: Natural
    epsilon_power: NonNegative
    lr_power: NonNegative
    update: Literal["random", "simultaneous"]
    random_ties: bool
    initial_std: NonNegative = added(0.0)

    def ignored_keys(self, estimator: Estimator) -> Iterator[str]:
        if estimator.functions == 1:
            yield "update"


@dataclass(frozen=True, kw_only=True)
class AgentSettings(Algorithm):
    """The settings of an agent that learns a Gymnasium task from replay."""

    family: ClassVar[str] = "deep"

    gamma: Discount
    warmup: Natural
    batch_size: Count
    replay_size: Count
    utd: Count = added(1)
    n_step: Count = added(1)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Keep an inherited key from hiding a user's plain attribute or property of its name."""
        super().__init_subclass__(**kwargs)
        own = vars(cls).keys() - set(vars(cls).get("__slots__", ()))
        for name in own & _APPLIED_KEYS.keys() & {field.name for field in fields(cls)}:
            cls.__annotations__.setdefault(name, ClassVar[Any])

    def build(self, context: Context) -> Agent:
        """Return a new agent with these settings."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class NetworkSettings(AgentSettings):
    """The settings that all built-in deep agents have."""

    _agent_class: ClassVar[str]  # given by name, since importing it loads torch

    lr: Positive
    hidden: tuple[Count, ...]
    network: str | None  # module:function, called as function(input_shape, outputs)
    layer_norm: bool = added(False)  # this and `dropout` apply to critics and Q-networks only
    dropout: Discount = added(0.0)
    update_every: Count = added(1)
    priority_exponent: NonNegative = added(0.0)
    importance_exponent: Share = added(0.4)
    reset_every: Count | None = added(None)
    init_from: str | None = added(None)  # the folder of a finished run
    final_lr: NonNegative | None = added(None)
    max_grad_norm: Positive | None = added(None)
    weight_decay: NonNegative = added(0.0)
    adam_betas: tuple[Discount, Discount] = added((0.9, 0.999))
    adam_eps: Positive = added(1e-8)

    def build(self, context: Context) -> Agent:
        return pkgutil.resolve_name(self._agent_class)(self, context)

    def factory(self, role: Role) -> str | None:
        """Return the name of the user's function that makes this role's networks, or None."""
        return self.network

    def suits_kernels(self) -> bool:
        """Return whether all the agent's networks are of a kind that the CPU kernels can run."""
        return not (self.factory("actor") or self.factory("critic"))

    def ignored_keys(self, estimator: Estimator) -> Iterator[str]:
        if self.factory("critic"):
            yield from ("layer_norm", "dropout")
            if self.factory("actor"):
                yield "hidden"
        if not self.priority_exponent:
            yield "importance_exponent"


@dataclass(frozen=True, kw_only=True)
class DeepQSettings(NetworkSettings):
    """The `algo` keys of `DeepQ`. A subclass adds its own fields and its own `build`."""

    _agent_class = "acdq.agents.deep_q:DeepQ"

    rms_alpha: Discount
    rms_eps: Positive
    epsilon_start: Share
    epsilon_end: Share
    epsilon_steps: Count
    target_every: Natural
    functions: Literal["networks", "snapshots", "online_and_snapshots"]
    optimiser: Literal["rmsprop", "adam"] = added("rmsprop")
    eval_epsilon: Share = added(0.0)  # the chance of a random action in evaluation

    def __post_init__(self) -> None:
        if self.functions != "networks" and not self.target_every:
            raise AcdqError(
                f"algo.target_every=0 turns off the targets that algo.functions={self.functions} "
                "reads. Use a positive number, or algo=dqn, maxmin_dqn, cddqn or ac_cddqn."
            )

    def ignored_keys(self, estimator: Estimator) -> Iterator[str]:
        yield from super().ignored_keys(estimator)
        if self.optimiser == "adam":
            yield from ("rms_alpha", "rms_eps")
        else:
            yield from ("adam_betas", "adam_eps")
        if self.epsilon_start == self.epsilon_end:
            yield "epsilon_steps"
        if estimator.functions == 1:
            yield "functions"


@dataclass(frozen=True, kw_only=True)
class ContinuousSettings(NetworkSettings):
    """The settings that all built-in actor-critics have."""

    continuous: ClassVar[bool] = True

    tau: Rate
    actor_network: str | None = added(None)
    critic_network: str | None = added(None)

    def factory(self, role: Role) -> str | None:
        return (self.actor_network if role == "actor" else self.critic_network) or self.network

    def ignored_keys(self, estimator: Estimator) -> Iterator[str]:
        yield from super().ignored_keys(estimator)
        if self.actor_network and self.critic_network:
            yield "network"


@dataclass(frozen=True, kw_only=True)
class ActorCriticSettings(ContinuousSettings):
    """The `algo` keys of `ActorCritic`. A subclass adds its own fields and its own `build`."""

    _agent_class = "acdq.agents.actor_critic:ActorCritic"

    policy_delay: Count
    exploration_noise: NonNegative
    smoothing_noise: NonNegative
    smoothing_clip: NonNegative
    actors: Literal[1, 2] = only_with_k()
    candidate_noise: NonNegative = only_with_k()
    clamp_candidates: bool = only_with_k()
    separate_pairs: bool = added(False)

    def actor_count(self, estimator: Estimator) -> int:
        if self.separate_pairs:
            return estimator.functions
        return self.actors if estimator.takes_k else 1  # actor 2 serves only the candidates

    def ignored_keys(self, estimator: Estimator) -> Iterator[str]:
        yield from super().ignored_keys(estimator)
        if not self.smoothing_noise:
            yield "smoothing_clip"
        elif not self.smoothing_clip:
            yield "smoothing_noise"
        if not self.candidate_noise:
            yield "clamp_candidates"
        if self.separate_pairs:
            yield "separate_pairs" if estimator.functions == 1 else "actors"


@dataclass(frozen=True, kw_only=True)
class SacSettings(ContinuousSettings):
    """The `algo` keys of `Sac`. A subclass adds its own fields and its own `build`."""

    _agent_class = "acdq.agents.sac:Sac"
    _refusal = "It draws its action from its policy, so it has no candidates for k to count."

    initial_temperature: Positive
    entropy_per_dimension: float
    target_entropy: float | None = added(None)  # if set, `entropy_per_dimension` is ignored
    policy_delay: Count = added(1)
    actor_climbs: Literal["min", "mean"] = added("min")

    def __post_init__(self) -> None:
        if not self.entropy_per_dimension < math.log(2):
            raise AcdqError(
                "algo.entropy_per_dimension must be below ln 2, "
                "the most entropy that an action in [-1, 1] can have."
            )
        if not math.isfinite(self.target_entropy or 0):
            raise AcdqError(f"algo.target_entropy={self.target_entropy}: use a number, or null.")

    def accepts(self, estimator: Estimator) -> bool:
        return estimator.continuous and not estimator.takes_k

    def ignored_keys(self, estimator: Estimator) -> Iterator[str]:
        yield from super().ignored_keys(estimator)
        if self.target_entropy is not None:
            yield "entropy_per_dimension"
        if estimator.functions == 1:
            yield "actor_climbs"


def refusal(settings: Algorithm, estimator: Estimator) -> str:
    """Return why an agent refuses an estimator, as a sentence, or "" unless both are continuous."""
    return settings._refusal if settings.continuous and estimator.continuous else ""
