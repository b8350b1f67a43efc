"""The built-in agents by name, and the settings of DARC and CrossQ, which subclass other agents."""

from collections.abc import Iterator
from dataclasses import dataclass

from acdq.agents import settings
from acdq.agents.base import Agent, Context
from acdq.errors import AcdqError
from acdq.estimators.base import Estimator, serves_discrete
from acdq.schema import Count, Natural, NonNegative


@dataclass(frozen=True, kw_only=True)
class DarcSettings(settings.ActorCriticSettings):
    """The `algo` keys of DARC."""

    _refusal = "It always has two critics, with one output each."

    regularisation: NonNegative  # λ, the weight of a critic's distance from the other

    def __post_init__(self) -> None:
        if not self.separate_pairs:
            raise AcdqError("algo.separate_pairs=false: DARC always has two actor-critic pairs.")

    def accepts(self, estimator: Estimator) -> bool:
        return estimator.continuous and (estimator.functions, estimator.critic_outputs) == (2, 1)

    def build(self, context: Context) -> Agent:
        from acdq.agents.darc import Darc

        return Darc(self, context)


@dataclass(frozen=True, kw_only=True)
class CrossQSettings(settings.SacSettings):
    """The `algo` keys of CrossQ. `hidden` sizes the critics, and `actor_hidden` the actor."""

    _refusal = "Its update asks the critics itself, so it needs a rule on values that takes no k."

    actor_hidden: tuple[Count, ...]
    renorm_warmup: Natural  # the number of a network's updates that use plain batch norm

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.layer_norm or self.dropout) and not self.factory("critic"):
            raise AcdqError(
                "CrossQ's critics have batch renormalisation, and neither algo.layer_norm nor "
                "algo.dropout. For other critics, name your own as algo.critic_network."
            )

    def accepts(self, estimator: Estimator) -> bool:
        asks_critics = not type(estimator).continuous_value.__module__.startswith("acdq.")
        return super().accepts(estimator) and serves_discrete(estimator) and not asks_critics

    def suits_kernels(self) -> bool:
        return False

    def ignored_keys(self, estimator: Estimator) -> Iterator[str]:
        yield from super().ignored_keys(estimator)
        yield "tau"
        if self.factory("actor"):
            yield "actor_hidden"
        if self.factory("critic"):
            yield "hidden"

    def build(self, context: Context) -> Agent:
        from acdq.agents.crossq import CrossQ

        return CrossQ(self, context)


AGENTS: dict[str, type[settings.Algorithm]] = {
    "bandit": settings.BanditSettings,
    "tabular": settings.TabularSettings,
    "deep_q": settings.DeepQSettings,
    "actor_critic": settings.ActorCriticSettings,
    "sac": settings.SacSettings,
    "darc": DarcSettings,
    "crossq": CrossQSettings,
}
