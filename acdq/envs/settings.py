"""Each kind of task's keys under `env`."""

from dataclasses import dataclass
from typing import Any, ClassVar

from acdq.errors import AcdqError
from acdq.schema import Count, NonNegative, Rate, inert


@dataclass(frozen=True, kw_only=True)
class EnvSettings:
    family: ClassVar[str]  # of the agents that can learn it


@dataclass(frozen=True, kw_only=True)
class Ads(EnvSettings):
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
    family: ClassVar[str] = "tabular"

    size: int

    def __post_init__(self) -> None:
        if self.size < 2:
            raise AcdqError(f"env.size={self.size}: the smallest grid is 2×2, so use 2 or more.")


@dataclass(frozen=True, kw_only=True)
class Gym(EnvSettings):
    family: ClassVar[str] = "deep"

    id: str
    kwargs: dict[str, Any]
    max_episode_steps: Count | None
    candidate_noise: NonNegative | None = inert()  # acts only through algo.candidate_noise
