"""A deep run's agent, as its last checkpoint has it."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from acdq.agents.base import Agent
from acdq.compose.callbacks import variables_in
from acdq.config import Config
from acdq.envs.gym import Env
from acdq.envs.settings import Gym
from acdq.envs.statistics import unpacked
from acdq.errors import AcdqError
from acdq.runs import checkpoints
from acdq.runs.folder import Data, RunFolder, find_runs
from acdq.runs.variables import extra_variables
from acdq.training.estimator_state import EstimatorState
from acdq.training.trainers.deep import ESTIMATOR_STATE, WRAPPERS_STATE, build_agent


@dataclass(frozen=True)
class StoredRun:
    folder: RunFolder
    config: Config
    saved: Data  # the checkpoint
    variables: dict[str, str]  # of hydra.job.env_set

    @classmethod
    def open(cls, path: Path, step: int | str | None = None) -> Self:
        """With `step`, the weights that were kept then."""
        folder, *others = find_runs(path)
        if others:
            count = len(others) + 1
            raise AcdqError(f"{path} holds {count} runs. Name one, such as {folder.path}.")
        folder.record()  # refuses a newer format
        data = folder.config()
        with extra_variables(variables_in(data)):
            config = Config.parse(data)
        if config.algo.family != "deep":
            family = config.algo.family
            raise AcdqError(f"{folder.name} is a {family} run, and this is only for deep agents.")
        return cls(folder, config, checkpoints.at(folder, step), variables_in(data))

    def env(self, render_mode: str | None = None) -> Env:
        """A copy of the task for the caller to close, frozen to the statistics of training."""
        assert isinstance(self.config.env, Gym)
        with extra_variables(self.variables):
            env = Env(self.config.env, render_mode, self.config.seed)
        if "task" in self.saved:
            statistics = self.saved["task"]["episode"].get("statistics", [None])[-1]
        else:
            statistics = self.saved["weights"].get(WRAPPERS_STATE)
        if statistics is None and env.statistics.normalisers:
            warnings.warn(
                f"{self.folder.name} was made before runs kept their normalisers' statistics, so "
                "these are gathered afresh, and the agent may do worse than it did in training",
                stacklevel=1,
            )
        else:
            env.freeze(unpacked(statistics or {}))
        return env

    def agent(self, env: Env, rng: np.random.Generator) -> Agent:
        estimator_state = EstimatorState(self.config)
        estimator_state.clock.step = self.saved["step"]
        agent = build_agent(self.config, env, rng, "cpu", estimator_state)
        if "task" in self.saved:
            state = self.saved["task"]["agent"]
            own = self.saved["task"].get("estimation", {}).get("state")
        else:
            state = dict(self.saved["weights"])
            own = state.pop(ESTIMATOR_STATE, None)
            state.pop(WRAPPERS_STATE, None)
        agent.load_state_dict(state)
        if own:
            estimator_state.estimator.load_state_dict(own)
        return agent
