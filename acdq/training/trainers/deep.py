"""Training a deep agent: act, store the transition, and learn from the replay buffer."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import Any, ClassVar

import numpy as np
import torch

from acdq.agents.base import Agent, Context
from acdq.agents.settings import AgentSettings
from acdq.config import Config
from acdq.envs.episode import Episode, lost_state
from acdq.envs.generators import OwnGenerators, globals_state, restore_globals, seed_globals
from acdq.envs.gym import Env, Traits
from acdq.envs.rehearsal import rehearse
from acdq.envs.settings import Gym
from acdq.errors import AcdqError, DivergedError
from acdq.evaluation.bias import evaluate
from acdq.evaluation.eval_envs import EvalEnvs
from acdq.evaluation.lift_monitor import LiftMonitor
from acdq.runs.metrics import Metrics
from acdq.runs.summary import summarise
from acdq.runs.warnings import warn
from acdq.training.device import device_of
from acdq.training.estimator_state import EstimatorState
from acdq.training.n_step import check_n_step
from acdq.training.replay import Replay

# Keys among a run's weights, each only where it has such state.
ESTIMATOR_STATE = "acdq.estimator"
STATISTICS = "acdq.statistics"
STACKED_FRAMES = "acdq.stacked_frames"  # also in checkpoints. acdq 0.2 flattened a frame stack.
# Independent streams of the run's seed.
_AGENT, _WEIGHTS, _EPISODES, _EVALUATION, _LIFT = range(5)


def build_agent(
    config: Config, env: Env, rng: np.random.Generator, device: str, estimator_state: EstimatorState
) -> Agent:
    """Return a new agent of the run's algorithm, for the task's observations and actions."""
    assert isinstance(config.algo, AgentSettings)
    k = config.candidates(env.actions)
    shape = env.observation_shape
    estimator, clock = estimator_state.estimator, estimator_state.clock
    context = Context(shape, env.actions, estimator, k, rng, device, config.kernels, clock)
    return config.algo.build(context)


class DeepTrainer:
    """Trains one deep agent on one task, and evaluates it on other copies of that task."""

    plays_to_evaluate: ClassVar[bool] = True
    keeps_weights: ClassVar[bool] = True
    can_grow: ClassVar[bool] = True

    def __init__(self, config: Config) -> None:
        assert isinstance(config.algo, AgentSettings)
        assert isinstance(config.env, Gym)
        self._config = config
        self._algo = config.algo
        self._device = device_of(config)
        self._updates_a_step = config.algo.updates_a_step
        traits = rehearse(config.env, config.seed)
        for layer in traits.untested:
            warn(
                "untested_wrapper",
                f"acdq can't tell whether {layer} is a normaliser, so evaluation takes nothing "
                "from it; if it is, make it a wrapper with Gymnasium's update_running_mean switch",
            )
        self._build(traits)

    def _build(self, traits: Traits) -> None:
        """Make the task, the agent and the replay buffer, and start the first episode."""
        config, algo = self._config, self._algo
        assert isinstance(config.env, Gym)
        make = partial(Env, config.env, seed=config.seed, traits=traits)
        self._eval_envs = EvalEnvs(make, config.eval.episodes)
        with ExitStack() as opened:
            self._env = env = opened.enter_context(make())
            opened.push(self._eval_envs)
            build = partial(build_agent, config, env)
            check_n_step(config, build, env.transition_dtype(), self._device)
            self._rng = rng = np.random.default_rng(self._stream(_AGENT))
            torch.manual_seed(self._seeds(1, _WEIGHTS)[0])
            seed_globals(config.seed)
            self._estimator_state = EstimatorState(config, self._device)
            self.agent = build_agent(config, env, rng, self._device, self._estimator_state)
            capacity = min(algo.replay_size, config.steps)
            self.replay = Replay(
                env.transition_dtype(), capacity, self._device, algo.replay_n_step, algo.gamma
            )
            self._sample = partial(self.replay.sample, algo.batch_size, rng)
            self._lifts = LiftMonitor(
                self.agent,
                self.replay.sample,
                partial(self._stream, _LIFT),
                config.eval.every * self._updates_a_step,
            )
            self._recent: dict[str, list[float]] = {}
            self._start_episode(0)
            self._opened = opened.pop_all()

    def close(self) -> None:
        self._opened.close()

    def _stream(self, *key: int) -> np.random.SeedSequence:
        """Return the independent stream of the run's seed that has this key."""
        return np.random.SeedSequence(self._config.seed, spawn_key=key)

    def _seeds(self, count: int, *key: int) -> list[int]:
        return self._stream(*key).generate_state(count).tolist()

    def _start_episode(self, number: int) -> None:
        self._episode = Episode(self._env, *self._seeds(1, _EPISODES, number))
        self._episodes = number
        self.replay.start_episode()

    def _restore_episode(self, saved: dict[str, Any]) -> bool:
        """Return whether the saved episode could be restored. If not, start the next one."""
        if episode := Episode.restore(self._env, saved):
            self._episode = episode
        else:
            self._start_episode(self._episodes + 1)
        return episode is not None

    def step(self, step: int) -> None:
        """Take one step in the task, store it, and update the agent once the warm-up is over."""
        self._estimator_state.clock.step = step
        episode, state = self._episode, self._episode.state
        learning = step > self._algo.warmup
        action = self.agent.explore(state) if learning else self._env.random_action(self._rng)
        if self._env.continuous:
            action = np.array(action, np.float32)  # as it is stored, and so as it is played again
            if not np.isfinite(action).all():  # or the task would get the blame for what follows
                raise DivergedError(f"the agent's action became {action} at step {step}")
        try:
            reward = episode.step(action)
        except AcdqError as error:
            raise AcdqError(f"{error} at step {step}") from error
        self.replay.add(state, action, reward, episode.state, not episode.terminated)
        for _ in range(self._updates_a_step if learning else 0):
            self._lifts.before_update()
            self._record(self.agent.update(self._sample), step)
        if episode.over:
            outcome = {"return": episode.total_reward, "truncated": not episode.terminated}
            self._record(outcome, step)
            self._start_episode(self._episodes + 1)

    def _record(self, metrics: Metrics, step: int) -> None:
        for name, value in dict(metrics).items():
            if not math.isfinite(value):
                raise DivergedError(f"train/{name} became {value} at step {step}")
            self._recent.setdefault(name, []).append(float(value))

    def training_metrics(self) -> Metrics:
        recent, self._recent = self._recent, {}
        means = {f"train/{name}": fmean(values) for name, values in recent.items()}
        return means | {"train/episodes": self._episodes}

    def evaluate(self, step: int) -> Metrics:
        """Evaluate the agent, and leave training's generators, wrappers and episode unchanged."""
        seeds = self._seeds(self._config.eval.episodes, _EVALUATION, step)
        episode = self._episode.state_dict()
        statistics = self._env.statistics()
        before = self._env.memory.changes()
        fingerprints = self._env.memory.fingerprints()
        gpus = [0] if self._device == "cuda" else []
        with torch.random.fork_rng(devices=gpus), OwnGenerators(seeds[0]):
            for env in self._eval_envs.envs:
                env.freeze(statistics)
            try:
                metrics = evaluate(self.agent, self._eval_envs.envs, seeds, self._algo.gamma)
            except AcdqError as error:
                raise type(error)(f"{error} in the evaluation at step {step}") from error
            metrics |= self._lifts.metrics(step) | self._estimator_state.metrics()
        if self._eval_envs.share_a_simulator():
            how = "played again" if self._restore_episode(episode) else "given up"
            warn(
                "shared_simulator",
                "the task's copies share a simulator, so the episode in training is "
                f"{how} after each evaluation",
            )
            return metrics
        self._env.memory.restore(before)  # the copies may hold one and the same object
        if changed := sorted(self._env.memory.fingerprints().items() - fingerprints.items()):
            warn(
                "shared_state",
                f"evaluation changes {changed[0][0]}, which the task's copies share, so it may "
                "change training too",
            )
        return metrics

    def summary(self, lines: list[Metrics]) -> Metrics:
        return summarise(lines, self._config.steps)

    def state_dict(self) -> dict[str, Any]:
        return {
            "agent": self.agent.state_dict(),
            "estimation": self._estimator_state.state_dict(),
            "replay": self.replay.state_dict(),
            "episode": self._episode.state_dict(),
            "episodes": self._episodes,
            "recent": self._recent,
            "lifts": self._lifts.state_dict(),
            "rng": self._rng.bit_generator.state,
            "global_rngs": globals_state(),
            "torch_rng": torch.get_rng_state(),  # for users' networks, such as those with dropout
            "cuda_rng": torch.cuda.get_rng_state() if self._device == "cuda" else None,
            STACKED_FRAMES: self._env.observation_form.stacked,
        }

    def load_state_dict(self, state: dict[str, Any]) -> str | None:
        """Go on from a checkpoint. Return why that is not exact, if it isn't."""
        if self._env.observation_form.stacked and not state.get(STACKED_FRAMES):
            self.close()
            self._build(replace(self._env.traits, stacks_frames=False))
            warn("flat_frames", "it was begun by acdq 0.2, so its frame stack has no convolution")
        self.agent.load_state_dict(state["agent"])
        self._estimator_state.load_state_dict(state.get("estimation"))
        self.replay.load_state_dict(state["replay"])
        self._lifts.load_state_dict(state.get("lifts"))
        self._episodes, self._recent = state["episodes"], state["recent"]
        self._rng.bit_generator.state = state["rng"]
        restore_globals(state.get("global_rngs"))
        torch.set_rng_state(state["torch_rng"].clone())
        if self._device == "cuda" and state["cuda_rng"] is not None:
            torch.cuda.set_rng_state(state["cuda_rng"].clone())
        if not self._restore_episode(state["episode"]):
            return "the environment could not be restored exactly, so a new episode was started"
        if lost := lost_state(self._env, state["episode"]):
            return (
                f"the state in {', '.join(lost[:3])} could not be restored; a task or wrapper can "
                "declare its state with state_dict and load_state_dict"
            )
        return None

    def for_probe(self) -> dict[str, Any]:
        return self._lifts.for_probe()

    def weights(self) -> dict[str, Any]:
        """Return what it takes to play the agent, though not to train it further."""
        others = {
            ESTIMATOR_STATE: self._estimator_state.estimator.state_dict(),
            STATISTICS: self._env.statistics(),
            STACKED_FRAMES: self._env.observation_form.stacked,
        }
        return self.agent.weights() | {key: state for key, state in others.items() if state}
