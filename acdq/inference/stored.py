"""Opening a deep run's folder, to rebuild its agent and its task."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from acdq.agents.base import Agent
from acdq.agents.families import FAMILIES
from acdq.compose.variables import variables_in
from acdq.config import Config
from acdq.envs import released
from acdq.envs.gym import Env
from acdq.envs.layer_state import LayerData
from acdq.envs.rehearsal import rehearse
from acdq.envs.settings import NORMALISING, Gym
from acdq.envs.traits import Traits
from acdq.errors import AcdqError
from acdq.evaluation.normalisers import STATISTICS, freeze, statistics_in
from acdq.runs import checkpoints
from acdq.runs.code.importing import opening
from acdq.runs.folder import Data, RunFolder, find_runs
from acdq.runs.moved_files import relocated
from acdq.runs.user_files import changed_files, have_changed, locate
from acdq.runs.variables import extra_variables
from acdq.runs.warnings import warn
from acdq.training.building import build_agent
from acdq.training.estimator_state import EstimatorState
from acdq.training.learner import ESTIMATOR_STATE, warn_of_unsaved_attributes
from acdq.training.trainers.deep import STACKED_FRAMES


@dataclass(frozen=True)
class StoredRun:
    """A deep run on disk, at one of its checkpoints."""

    folder: RunFolder
    config: Config
    saved: Data  # the checkpoint
    variables: dict[str, str]  # the environment variables of hydra.job.env_set

    @classmethod
    def open(cls, path: Path, step: int | str | None = None) -> Self:
        """Open the one deep run in `path`, with the weights kept at `step` if that is given."""
        folder = _only_run(path)
        user_files = folder.record().get("user_files") or {}  # this also refuses a newer format
        data = folder.config()
        for section in {"algo", "env", "estimator"} & data.keys():
            data[section] = relocated(data[section], folder.path, user_files)
        variables = relocated(variables_in(data), folder.path, user_files)
        with extra_variables(variables), opening(folder, user_files):
            config = Config.parse(data)
        if not config.family.has_networks:
            family = config.algo.family
            raise AcdqError(f"{folder.name} is a {family} run, and this is only for deep agents.")
        if changed := [name for name in changed_files(user_files) if locate(name).exists()]:
            warn("changed_files", f"{have_changed(changed)} since {folder.name} was trained")
        return cls(folder, config, checkpoints.at(folder, step), variables)

    @cached_property
    def _traits(self) -> Traits:
        assert isinstance(self.config.env, Gym)
        stacked = (self.saved.get("task") or self.saved["weights"]).get(STACKED_FRAMES, False)
        return replace(rehearse(self.config.env, self.config.seed), stacks_frames=stacked)

    @cached_property
    def statistics(self) -> LayerData | None:
        """What the task's normalisers learned in training, or None if the run didn't keep that."""
        if not self._traits.layers(*NORMALISING):
            return {}
        with self._new_env() as env:
            if statistics := statistics_in(self._saved_layers(env), env):
                return statistics
        warn(
            "no_statistics",
            f"{self.folder.name} didn't keep its normalisers' statistics, so these are "
            "gathered afresh, and the agent may do worse than it did in training",
        )
        return None

    def env(self, render_mode: str | None = None) -> Env:
        """Return a copy of the task with normalisers frozen as trained. The caller closes it."""
        with extra_variables(self.variables):
            statistics = self.statistics  # first, as it closes a copy, which may close this one too
            env = self._new_env(render_mode)
            if statistics is not None:
                freeze(env, statistics)
        return env

    def _new_env(self, render_mode: str | None = None) -> Env:
        assert isinstance(self.config.env, Gym)
        return Env(self.config.env, render_mode, self.config.seed, self._traits)

    def _saved_layers(self, env: Env) -> LayerData:
        """Return what the checkpoint holds of the task's layers, whichever release wrote it."""
        if env.stock:
            return {}
        if "task" in self.saved:
            return released.upgraded_episode(env, self.saved["task"]["episode"])["carried"][-1]
        weights = self.saved["weights"]
        if released.STATISTICS_0_2 in weights:
            return released.state_of_0_2(env, weights[released.STATISTICS_0_2])
        return released.upgraded_state(env, weights.get(STATISTICS, {}))

    def agent(self, env: Env, rng: np.random.Generator) -> Agent:
        """Return the run's agent, on the CPU."""
        estimator_state = EstimatorState(self.config)
        estimator_state.clock.step = self.saved["step"]
        agent = build_agent(self.config, env, rng, "cpu", estimator_state)
        if "task" in self.saved:
            state = self.saved["task"]["agent"]
            own = self.saved["task"].get("estimation", {}).get("state")
        else:
            state = dict(self.saved["weights"])
            own = state.pop(ESTIMATOR_STATE, None)
            for key in STATISTICS, STACKED_FRAMES, released.STATISTICS_0_2:
                state.pop(key, None)
        warn_of_unsaved_attributes(self.saved.get("task") or state)
        agent.load_state_dict(state)
        if own:
            estimator_state.estimator.load_state_dict(own)
        return agent


def _only_run(path: Path) -> RunFolder:
    """Return the run in `path`. If there are several, the error suggests a deep one."""
    folders = find_runs(path)
    if len(folders) == 1:
        return folders[0]
    if deep := next(filter(_is_deep, folders), None):
        raise AcdqError(f"{path} holds {len(folders)} runs. Name one, such as {deep.path}.")
    raise AcdqError(f"none of the runs in {path} is deep, and this is only for deep agents.")


def _is_deep(folder: RunFolder) -> bool:
    with suppress(AcdqError, KeyError):
        return FAMILIES[folder.record()["family"]].has_networks
    return False
