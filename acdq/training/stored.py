"""A deep run's agent, as its last checkpoint has it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from acdq.agents.base import Agent
from acdq.config import Config
from acdq.envs.gym import Env
from acdq.envs.settings import Gym
from acdq.errors import AcdqError
from acdq.runs import checkpoints
from acdq.runs.folder import Data, RunFolder, find_runs
from acdq.training.deep import ESTIMATOR_STATE, build_agent
from acdq.training.estimation import Estimation


@dataclass(frozen=True)
class StoredRun:
    folder: RunFolder
    config: Config
    saved: Data  # the checkpoint

    @classmethod
    def open(cls, path: Path) -> Self:
        folder, *others = find_runs(path)
        if others:
            count = len(others) + 1
            raise AcdqError(f"{path} holds {count} runs. Name one, such as {folder.path}.")
        folder.record()  # refuses a newer format
        config = Config.parse(folder.config())
        if config.algo.family != "deep":
            family = config.algo.family
            raise AcdqError(f"{folder.name} is a {family} run, and this is only for deep agents.")
        if not folder.checkpoint_file.exists():
            raise AcdqError(f"{folder.name} has no checkpoint yet. Try again once it has saved.")
        return cls(folder, config, checkpoints.read(folder.checkpoint_file))

    def env(self) -> Env:
        assert isinstance(self.config.env, Gym)
        return Env(self.config.env)

    def agent(self, env: Env, rng: np.random.Generator) -> Agent:
        estimation = Estimation(self.config)
        estimation.clock.step = self.saved["step"]
        agent = build_agent(self.config, env, rng, "cpu", estimation)
        if "task" in self.saved:
            state = self.saved["task"]["agent"]
            own = self.saved["task"].get("estimation", {}).get("state")
        else:
            state = dict(self.saved["weights"])
            own = state.pop(ESTIMATOR_STATE, None)
        agent.load_state_dict(state)
        if own:
            estimation.estimator.load_state_dict(own)
        return agent
