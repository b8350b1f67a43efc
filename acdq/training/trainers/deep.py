"""Training a deep agent: step its task, pass each transition to its `Learner`, and evaluate it."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch

from acdq.agents.base import Agent
from acdq.agents.settings import AgentSettings, applied
from acdq.config import Config
from acdq.envs.generators import OwnGenerators, globals_state, restore_globals
from acdq.envs.guesses import about_a_guess
from acdq.envs.gym import Env
from acdq.envs.history import History
from acdq.envs.layer_state import LayerData, LayerState, shared_by_copies
from acdq.envs.rehearsal import rehearse
from acdq.envs.released import upgraded_episode
from acdq.envs.settings import LEFT_OUT, Gym
from acdq.envs.traits import Traits
from acdq.errors import AcdqError
from acdq.evaluation.bias import evaluate
from acdq.evaluation.eval_envs import EvalEnvs
from acdq.evaluation.normalisers import STATISTICS, statistics_of
from acdq.registry import is_built_in
from acdq.runs.metrics import Metrics
from acdq.runs.summary import summarise
from acdq.runs.warnings import warn
from acdq.training.device import device_of
from acdq.training.learner import Learner
from acdq.training.replay import Replay
from acdq.training.seeds import Stream, seeds
from acdq.training.trainers.base import Trainer

# The key, in checkpoints and weights, that says whether a stack of binary frames was given to a
# convolution. acdq 0.2 flattened it.
STACKED_FRAMES = "acdq.stacked_frames"


class DeepTrainer(Trainer):
    """Trains one deep agent on one task, and evaluates it on other copies of that task."""

    plays_to_evaluate: ClassVar[bool] = True

    def __init__(self, config: Config) -> None:
        assert isinstance(config.algo, AgentSettings)
        assert isinstance(config.env, Gym)
        self._config = config
        self._algo = config.algo
        self._settings = config.env
        self._device = device_of(config)
        traits = rehearse(config.env, config.seed)
        for name in traits.untested:
            warn(
                "untested_wrapper",
                f"acdq can't tell whether {name} is a normaliser, so evaluation takes nothing "
                f"from it; say so with +env.roles.{name}=ROLE, where `task` means that it is none",
            )
        self._build(traits)
        if 0 in traits.guessed:  # the launcher has announced only the guesses about wrappers
            warn("guessed_normaliser", about_a_guess(self._env, 0))

    def _build(self, traits: Traits) -> None:
        """Make the task, the agent and the replay buffer, and start the first episode."""
        self._make = partial(Env, self._settings, seed=self._config.seed, traits=traits)
        self._copies = EvalEnvs(self._make)
        self._make_task()
        with ExitStack() as unless_built:
            unless_built.callback(self.close)
            self.learner = Learner(self._config, self._env, self._device)
            self._start_episode(0)
            unless_built.pop_all()

    def _make_task(self) -> None:
        self._env = self._make()
        self._env.alone_in_random = _learns_with_our_code_alone(self._config)
        self._history = History(self._env)
        self._left_out = [self._env.names[index] for index in self._env.traits.layers(*LEFT_OUT)]

    def close(self) -> None:
        self._copies.close()
        self._env.close()

    @property
    def agent(self) -> Agent:
        return self.learner.agent

    @property
    def replay(self) -> Replay:
        return self.learner.replay

    def facts(self) -> dict[str, Any]:
        left_out = {"left_out_of_return": self._left_out} if self._left_out else {}
        return self.learner.facts() | self._settings.facts() | left_out

    def _seeds(self, count: int, stream: Stream, *key: int) -> list[int]:
        return seeds(count, self._config.seed, stream, *key)

    def _start_episode(self, number: int) -> None:
        self._history.start_episode(*self._seeds(1, Stream.EPISODES, number))
        self._episodes = number
        self.learner.start_episode()

    def _restore_task(self, saved: dict[str, Any]) -> bool:
        """Restore the saved episode, or else start the next. Return whether it was restored."""
        if not (is_exact := self._history.restore(saved)):
            self._start_episode(self._episodes + 1)
        return is_exact

    def step(self, step: int) -> None:
        """Take one step in the task, store it, and update the agent once the warm-up is over."""
        episode = self._history.episode
        state = episode.state
        action = self.learner.choose(state, step)
        try:
            reward = episode.step(action)
        except AcdqError as error:
            raise AcdqError(f"{error} at step {step}") from error
        self.learner.learn((state, action, reward, episode.state, not episode.terminated), step)
        if episode.over:
            outcome = {"return": episode.task_return, "truncated": not episode.terminated}
            if self._left_out:
                outcome["wrapped_return"] = episode.wrapped_return
            self.learner.end_episode(outcome, step)
            self._history.finish_episode()
            self._start_episode(self._episodes + 1)

    def training_metrics(self) -> Metrics:
        return self.learner.training_metrics() | {"train/episodes": self._episodes}

    def evaluate(self, step: int) -> Metrics:
        """Evaluate the agent, and leave training's generators, wrappers and episode unchanged."""
        seeds = self._seeds(self._config.eval.episodes, Stream.EVALUATION, step)
        self._copies.statistics = statistics_of(self._env)
        history = self._history.state_dict()
        shared = self._shared_state()
        gpus = [0] if self._device == "cuda" else []
        with torch.random.fork_rng(devices=gpus), OwnGenerators(seeds[0]):
            gamma, epsilon = self._algo.gamma, applied(self._algo, "eval_epsilon")
            try:
                metrics = evaluate(self.agent, self._copies, seeds, gamma, epsilon)
            except AcdqError as error:
                raise type(error)(f"{error} in the evaluation at step {step}") from error
            metrics |= self.learner.measure(step)
        self._undo_evaluation(history, shared)
        return metrics

    def _shared_state(self) -> LayerData:
        """Return the data in the globals and class attributes that the task's code uses."""
        return LayerState([shared_by_copies(self._env.layers)]).read()

    def _undo_evaluation(self, history: dict[str, Any], shared: LayerData) -> None:
        """Undo evaluation's changes to the task's training copy, or warn if that is impossible."""
        if self._copies.relation == "shared":
            how = "played again" if self._restore_task(history) else "given up"
            self._history.saves_layers = True  # so that next time one episode is enough
            warn(
                "shared_simulator",
                "the task's copies share a simulator, so the episode in training is "
                f"{how} after each evaluation",
            )
        elif not self._env.familiarity.knows_all:
            self._env.layer_state.restore(history["carried"][-1])  # copies may hold one object
            if changed := sorted(at[1] for at, _ in self._shared_state().items() - shared.items()):
                warn(
                    "shared_state",
                    f"evaluation changes {changed[0]}, which the task's copies share, so it may "
                    "change training too",
                )

    def after_evaluation(self, metrics: Metrics) -> None:
        self.learner.after_evaluation(metrics)

    def summary(self, lines: list[Metrics]) -> Metrics:
        return summarise(lines, self._config.steps)

    def state_dict(self) -> dict[str, Any]:
        return self.learner.state_dict() | {
            "episode": self._history.state_dict(),
            "episodes": self._episodes,
            "global_rngs": globals_state(),
            "torch_rng": torch.get_rng_state(),  # for users' networks, such as those with dropout
            "cuda_rng": torch.cuda.get_rng_state() if self._device == "cuda" else None,
            STACKED_FRAMES: self._env.observation_form.stacked,
        }

    def load_state_dict(self, state: dict[str, Any]) -> str | None:
        """Restore a checkpoint. Return None if that was exact, or else why it was not."""
        if self._env.observation_form.stacked and not state.get(STACKED_FRAMES):
            self.close()
            self._build(replace(self._env.traits, stacks_frames=False))
            warn("flat_frames", "it was begun by acdq 0.2, so its frame stack has no convolution")
        self.learner.load_state_dict(state)
        self._episodes = state["episodes"]
        restore_globals(state.get("global_rngs"))
        torch.set_rng_state(state["torch_rng"].clone())
        if self._device == "cuda" and state["cuda_rng"] is not None:
            torch.cuda.set_rng_state(state["cuda_rng"].clone())
        self._env.close()
        self._make_task()  # the actions must be played in a task that has played no others
        saved = upgraded_episode(self._env, state["episode"])
        if not self._restore_task(saved):
            return "the environment could not be restored exactly, so a new episode was started"
        if lost := self._history.lost_state(saved):
            return (
                f"the state in {', '.join(lost[:3])} could not be restored; a task or wrapper can "
                "declare its state with state_dict and load_state_dict"
            )
        return None

    def for_probe(self) -> dict[str, Any]:
        return self.learner.for_probe()

    def weights(self) -> dict[str, Any]:
        """Return the weights and normaliser statistics: enough to play the agent, not train it."""
        others = {
            STATISTICS: statistics_of(self._env),
            STACKED_FRAMES: self._env.observation_form.stacked,
        }
        return self.learner.weights() | {key: state for key, state in others.items() if state}


def _learns_with_our_code_alone(config: Config) -> bool:
    """Return whether the agent, its networks and its estimator are all built in."""
    networks = [value for key, value in config.settings.items() if key.endswith("network")]
    kinds = type(config.algo), type(config.estimator)
    return all(map(is_built_in, kinds)) and not any(networks)
