"""The keys under `env`, for each kind of task."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator

from acdq.errors import AcdqError
from acdq.schema import Count, NonNegative, Rate, added, inert


@dataclass(frozen=True, kw_only=True)
class EnvSettings:
    """The keys under `env`. Each kind of task has a subclass."""

    family: ClassVar[str]  # the family of agents that can learn the task

    def label(self, name: str) -> str:
        """Return the task's part of a run's name, given `env.name`."""
        return name


@dataclass(frozen=True, kw_only=True)
class Ads(EnvSettings):
    """The paper's bandit: ads whose click rates are drawn uniformly between two bounds."""

    family: ClassVar[str] = "bandit"

    ads: Count
    visitors: Count
    min_rate: Rate
    max_rate: Rate

    def __post_init__(self) -> None:
        if self.max_rate < self.min_rate:
            raise AcdqError(
                f"env.max_rate={self.max_rate} must be from env.min_rate ({self.min_rate}) to 1."
            )


@dataclass(frozen=True, kw_only=True)
class Grid(EnvSettings):
    """The paper's grid world, of `size` × `size` cells."""

    family: ClassVar[str] = "tabular"

    size: int

    def __post_init__(self) -> None:
        if self.size < 2:
            raise AcdqError(f"env.size={self.size}: the smallest grid is 2×2, so use 2 or more.")


@dataclass(frozen=True, kw_only=True)
class OneState(EnvSettings):
    """A task with one state, whose `arms` actions all pay Gaussian rewards with a mean of zero."""

    family: ClassVar[str] = "tabular"

    arms: Count
    reward_std: NonNegative


Wrapper = str | dict[str, dict[str, Any]]  # a name, or a name with its arguments


def name_and_arguments(wrapper: Any) -> tuple[str, dict[str, Any]]:
    """Return the name and arguments of an item of `env.wrappers`, however it was written.

    The names of Gymnasium's own wrappers are returned without their module.
    """
    name, arguments = wrapper, {}
    if isinstance(wrapper, dict) and "_target_" in wrapper:
        name = wrapper["_target_"]
        arguments = {k: v for k, v in wrapper.items() if k not in ("_target_", "_partial_")}
    elif isinstance(wrapper, dict) and len(wrapper) == 1:
        ((name, arguments),) = wrapper.items()
    named = isinstance(name, str) and re.fullmatch(r"\w+([.:]\w+)*", name)
    if not (named and isinstance(arguments, dict | None)):
        raise AcdqError(
            f"env.wrappers holds {wrapper}. Write each wrapper as Name or module.Name, or with "
            "arguments as {Name: {argument: value}}."
        )
    return name.replace(":", ".").removeprefix("gymnasium.wrappers."), arguments or {}


def _wrappers(given: Any) -> list[Wrapper]:
    """Return the wrappers in a canonical form, so that equal runs get the same name."""
    if given is None:
        return []
    items = given if isinstance(given, list | tuple) else [given]
    pairs = map(name_and_arguments, items)
    return [{name: arguments} if arguments else name for name, arguments in pairs]


Wrappers = Annotated[tuple[Wrapper, ...], BeforeValidator(_wrappers)]


def wrapper_modules(given: Any) -> set[str]:
    """Return the modules, other than Gymnasium's, that `env.wrappers` names."""
    return {name_and_arguments(item)[0].rpartition(".")[0] for item in _wrappers(given)} - {""}


def dotted_arguments(given: Any) -> Iterator[str]:
    """Yield each string in the wrappers' arguments that looks like `module.name`."""
    waiting = [name_and_arguments(item)[1] for item in _wrappers(given)]
    for value in waiting:  # the list grows while we walk it
        if isinstance(value, dict | list):
            waiting += value.values() if isinstance(value, dict) else value
        elif isinstance(value, str) and re.fullmatch(r"(?!\d)\w+([.:]\w+)+", value):
            yield value.replace(":", ".")


# What a layer is for. `learning_only` changes the rewards that the agent learns from.
Role = Literal["task", "observation_normaliser", "reward_normaliser", "normaliser", "learning_only"]
NORMALISING: tuple[Role, ...] = "observation_normaliser", "reward_normaliser", "normaliser"
LEFT_OUT: tuple[Role, ...] = "reward_normaliser", "normaliser", "learning_only"  # of the return
Roles = Annotated[dict[str, Role] | None, BeforeValidator(lambda given: given or None)]


@dataclass(frozen=True, kw_only=True)
class Gym(EnvSettings):
    """Any Gymnasium task, in any wrappers."""

    family: ClassVar[str] = "deep"  # and tabular, if it publishes its transition table

    id: str
    kwargs: dict[str, Any]
    max_episode_steps: Count | None
    wrappers: Wrappers = added(())
    roles: Roles = added(None)
    images: bool = added(False)
    candidate_noise: NonNegative | None = inert()  # acts only through algo.candidate_noise

    @property
    def declared_roles(self) -> dict[str, Role]:
        """The roles that the config gives to layers, by their names."""
        return self.roles or {}

    def label(self, name: str) -> str:
        return self.id.rpartition(":")[2] if name == "gym" else name

    def facts(self) -> dict[str, Any]:
        """Return the task's part of `facts` in run.json, such as its suite and action repeat."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Suite(Gym):
    """A task of a benchmark suite, in that suite's standard wrappers."""

    id: str = field(default="", init=False)  # it follows from the task's name

    def label(self, name: str) -> str:
        facts = self.facts()
        return f"{name}_{facts['task']}" if name == facts["suite"] else name


@dataclass(frozen=True, kw_only=True)
class Dmc(Suite):
    """A task of the DeepMind Control Suite, from states."""

    task: str
    action_repeat: Count

    def __post_init__(self) -> None:
        object.__setattr__(self, "id", f"dm_control/{self.task}-v0")

    def facts(self) -> dict[str, Any]:
        facts = {"suite": "dmc", "task": self.task, "action_repeat": self.action_repeat}
        is_standard = not (self.wrappers or self.kwargs or self.max_episode_steps)
        return facts | ({"return_range": [0, 1000]} if is_standard else {})


@dataclass(frozen=True, kw_only=True)
class Atari(Suite):
    """An Atari game, as Machado et al. 2018 set it up."""

    FRAME_SKIP: ClassVar[int] = 4

    game: str
    clip_rewards: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "id", f"ALE/{self.game}-v5")

    @property
    def declared_roles(self) -> dict[str, Role]:
        clip: dict[str, Role] = {"ClipReward": "learning_only"} if self.clip_rewards else {}
        return clip | super().declared_roles

    def facts(self) -> dict[str, Any]:
        return {"suite": "atari", "task": self.game, "action_repeat": self.FRAME_SKIP}


KINDS: dict[str, type[EnvSettings]] = {
    "ads": Ads,
    "grid": Grid,
    "one_state": OneState,
    "gym": Gym,
    "dmc": Dmc,
    "atari": Atari,
}
