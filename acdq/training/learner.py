"""The learning half of a deep run: its agent, its estimator and its replay buffer."""

import re
from functools import partial
from typing import Any

import numpy as np
import torch

from acdq.agents.base import Agent
from acdq.agents.networks import NetworkAgent
from acdq.agents.settings import AgentSettings, applied
from acdq.config import Config
from acdq.envs.generators import seed_globals
from acdq.envs.gym import Env
from acdq.errors import AcdqError, DivergedError
from acdq.evaluation import lift
from acdq.evaluation.lift_monitor import LiftMonitor
from acdq.runs.metrics import Metrics
from acdq.runs.warnings import warn
from acdq.training import released
from acdq.training.agent_rehearsal import check_n_step
from acdq.training.building import build_agent, start_from_source
from acdq.training.checks import wants_td_errors
from acdq.training.estimator_state import EstimatorState
from acdq.training.priorities import Priorities
from acdq.training.recent_figures import RecentFigures
from acdq.training.replay import Replay
from acdq.training.sampler import TrackingSampler
from acdq.training.seeds import Stream, seed_sequence, seeds
from acdq.training.sizes import stacked_images

ESTIMATOR_STATE = "acdq.estimator"  # its key among a run's weights, if it has any state
# The names under `eval/` that an agent's own diagnostics would replace.
_TAKEN_NAMES = re.compile(
    r"(wrapped_)?return|return_std|length|truncated|success|value_(estimate|true)|bias"
    r"|visited_bias(_se|_std|_normalised)?|(target|candidate)_lift|clip_rate"
)


def warn_of_unsaved_attributes(saved: dict[str, Any]) -> None:
    """Warn if the agent had changed attributes that its saved state or weights don't include."""
    if names := saved.get("unsaved"):
        warn(
            "inexact_resume",
            f"the agent's attributes {', '.join(names)} were not saved, so they start afresh: keep "
            "them in `run_state`, or extend `state_dict` and `load_state_dict`",
        )


class Learner:
    """Chooses a deep run's actions and learns from what they lead to. It never steps the task."""

    def __init__(self, config: Config, env: Env, device: str) -> None:
        assert isinstance(config.algo, AgentSettings)
        algo = config.algo
        self._config = config
        self._env = env
        self._warmup = algo.warmup
        self._updates_a_step: int = applied(algo, "utd")
        self._update_every: int = applied(algo, "update_every")
        self._reset_every: int | None = applied(algo, "reset_every")
        self._explores_in_warmup = bool(applied(algo, "init_from"))
        check_n_step(config, env, device)

        self._rng = rng = np.random.default_rng(seed_sequence(config.seed, Stream.AGENT))
        torch.manual_seed(seeds(1, config.seed, Stream.WEIGHTS)[0])
        seed_globals(config.seed)
        self._estimator_state = EstimatorState(config, device)
        self.agent = build_agent(config, env, rng, device, self._estimator_state)
        # The same agent, if it is a built-in one or a subclass.
        self._built_in = self.agent if isinstance(self.agent, NetworkAgent) else None
        self._attributes_at_first = self._unsaved_attributes()

        capacity = min(algo.replay_size, config.steps)
        n_step, images = applied(algo, "n_step"), stacked_images(env)
        tuned = self._built_in is not None and config.kernels and device == "cpu"
        dtype = env.transition_dtype()
        self.replay = Replay(dtype, capacity, device, n_step, algo.gamma, images, tuned)
        self._priorities = Priorities.of(config, capacity)
        self._tracking = None
        if wants_td_errors(config):
            self._tracking = TrackingSampler(self.replay, self._priorities, algo.batch_size, rng)
        self._sample = self._tracking or partial(self.replay.sample, algo.batch_size, rng)

        self._seeds = partial(seed_sequence, config.seed, Stream.LIFT)
        updates_per_evaluation = config.eval.every * self._updates_a_step // self._update_every
        self._lifts = LiftMonitor(
            self.agent, self.replay.sample, self._seeds, updates_per_evaluation
        )
        self._recent = RecentFigures()
        self._rewards: list[float] = []  # of this episode, for the estimator's `after_episode`

    def facts(self) -> dict[str, Any]:
        """Return the agent's and the estimator's entries for `facts` in run.json."""
        facts = self._estimator_state.facts() | {
            "values_include_entropy": type(self.agent).soft_policy is not Agent.soft_policy,
            "unselected_k": 1 if self._env.continuous else "all",
        }
        return facts if self._env.continuous else facts | {"actions": self._env.actions}

    def start_episode(self) -> None:
        """Note that the next transition is the first of an episode."""
        self.replay.start_episode()
        self._rewards = []

    def choose(self, state: np.ndarray, step: int) -> Any:
        """Return the action for the run's `step`-th step.

        In the warm-up it is random, unless the agent began with trained weights.
        """
        self._estimator_state.clock.step = step
        if self._built_in:
            self._restart_networks(self._built_in, step)
        if step > self._warmup or self._explores_in_warmup:
            action = self.agent.explore(state)
        else:
            action = self._env.random_action(self._rng)
        if self._env.continuous:
            action = np.array(action, np.float32)  # as it is stored, and so as it is played again
            if not np.isfinite(action).all():  # or the task would get the blame for what follows
                raise DivergedError(f"the agent's action became {action} at step {step}")
        return action

    def _restart_networks(self, agent: NetworkAgent, step: int) -> None:
        """Load `algo.init_from` at step 1, and reset the networks every `algo.reset_every` steps.

        A reset comes at the start of a step, so an evaluation or a run never ends on one.
        """
        if step == 1 and self._explores_in_warmup:
            start_from_source(agent, self._config)
        elif self._reset_every and step > 1 and (step - 1) % self._reset_every == 0:
            agent.reset()

    def learn(self, transition: tuple[Any, ...], step: int) -> None:
        """Store a transition, given as the fields of a `Batch`, and do the updates that are due."""
        row = self.replay.add(*transition)
        if self._priorities:
            self._priorities.add(row)
        if self._estimator_state.hears("after_episode"):
            self._rewards.append(float(transition[2]))
        if step > self._warmup and step % self._update_every == 0:
            if self._built_in:
                self._built_in.follow_schedule()
            for _ in range(self._updates_a_step):
                self._update(step)

    def _update(self, step: int) -> None:
        estimator_state = self._estimator_state
        if self._built_in and estimator_state.hears("choose_k"):
            self._built_in.k = estimator_state.choose_k(self._env.actions)
        self._lifts.before_update()
        self._recent.add(self.agent.update(self._sample), step)
        errors = self._tracking.end_update() if self._tracking else []
        if errors and estimator_state.hears("after_update"):
            estimator_state.estimator.after_update(torch.stack(errors))

    def end_episode(self, outcome: Metrics, step: int) -> None:
        """Note that an episode has ended. `outcome` has its figures to log under `train/`."""
        self._recent.add(outcome, step)
        if self._estimator_state.hears("after_episode"):
            self._estimator_state.estimator.after_episode(self._rewards)

    def after_evaluation(self, metrics: Metrics) -> None:
        """Pass an evaluation's figures to the estimator's `after_evaluation`, if it defines one."""
        self._estimator_state.after_evaluation(metrics)

    def training_metrics(self) -> Metrics:
        """Return the means of the figures that training has given since the last call."""
        return self._recent.take_means()

    def measure(self, step: int) -> Metrics:
        """Return the figures of an evaluation that need no episode, such as the lifts."""
        agent, estimator_state = self._built_in, self._estimator_state
        if agent is None:
            return estimator_state.metrics()
        chooses = estimator_state.hears("choose_k")
        k = estimator_state.next_k(self._env.actions) if chooses else agent.k
        batch = self.replay.sample(lift.BATCH, np.random.default_rng(self._seeds(step)))
        with lift.undisturbed(agent, k):
            diagnostics = agent.diagnostics(batch)
        for name in filter(_TAKEN_NAMES.fullmatch, diagnostics):
            raise AcdqError(f"acdq logs eval/{name} itself, so give your diagnostic another name.")
        named = {f"eval/{name}": float(value) for name, value in diagnostics.items()}
        return self._lifts.metrics(step, k) | named | estimator_state.metrics(k)

    def state_dict(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "agent": self.agent.state_dict(),
            "replay": self.replay.state_dict(),
            "recent": self._recent.state_dict(),
            "rng": self._rng.bit_generator.state,
        }
        if self._priorities:
            state["priorities"] = self._priorities.state_dict(len(self.replay))
        return state | self._unsaved() | self._estimation_state()

    def _unsaved(self) -> dict[str, list[str]]:
        """Return {"unsaved": names} of the agent's changed, unsaved attributes, or {} if none."""
        changed = self._unsaved_attributes().items() - self._attributes_at_first.items()
        return {"unsaved": sorted(name for name, _ in changed)} if changed else {}

    def _unsaved_attributes(self) -> dict[str, str]:
        return self._built_in.unsaved_attributes() if self._built_in else {}

    def _estimation_state(self) -> dict[str, Any]:
        """Return the part of the state that concerns the estimator and its lifts."""
        return {
            "estimation": self._estimator_state.state_dict(),
            "lifts": self._lifts.state_dict(),
            "k": self._built_in and self._built_in.k,
            "rewards": list(self._rewards),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = released.completed(state, self._estimation_state())
        self.agent.load_state_dict(state["agent"])
        self.replay.load_state_dict(state["replay"])
        self._recent.load_state_dict(state["recent"])
        self._rng.bit_generator.state = state["rng"]
        if self._priorities:
            self._priorities.load_state_dict(state["priorities"])
        self._estimator_state.load_state_dict(state["estimation"])
        self._lifts.load_state_dict(state["lifts"])
        if self._built_in:
            self._built_in.k = state["k"]
        self._rewards = list(state["rewards"])
        warn_of_unsaved_attributes(state)

    def for_probe(self) -> dict[str, Any]:
        """Return what `acdq probe` needs beside the weights."""
        return self._lifts.for_probe()

    def weights(self) -> dict[str, Any]:
        """Return the weights and estimator state needed to play the agent, but not to train it."""
        state = self._estimator_state.estimator.state_dict()
        return self.agent.weights() | self._unsaved() | ({ESTIMATOR_STATE: state} if state else {})
