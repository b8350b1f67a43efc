"""Measures a run's lift while it trains, and gathers what `acdq probe` needs once it has ended.

Double DQN needs special care. Its estimator compares the online network with its own target
network. A target sync makes the two equal, so the lift is 0 then and grows until the next sync.
Evaluations and the end of a run usually fall on a sync, so they alone would always find 0.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from statistics import fmean
from typing import Any

import numpy as np
import torch

from acdq.agents.base import Agent, Batch
from acdq.agents.deep_q import DeepQ
from acdq.agents.networks import NetworkAgent
from acdq.agents.owner import map_tensors, without_optimisers
from acdq.envs.generators import OwnGenerators
from acdq.estimators.copies import defines
from acdq.evaluation import lift
from acdq.runs.metrics import Metrics

_MEASUREMENTS = 16  # the number that Double DQN's logged lift is the mean of
_PROBE_STATES = 1280  # the number of next states that are kept for the probe
_FEWEST_PROBE_STATES = 40
_PROBE_BYTES = 2**21  # large observations are kept in smaller numbers, to stay within this size
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def sync_interval(agent: Agent) -> int | None:
    """Return the updates between target syncs if a sync equalises the functions, or else None."""
    if isinstance(agent, DeepQ) and agent.settings.functions == "online_and_snapshots":
        return agent.settings.target_every
    return None


def just_synced(agent: NetworkAgent) -> bool:
    """Return whether a sync equalised the agent's functions under a quarter of an interval ago."""
    interval = sync_interval(agent)
    return interval is not None and 4 * (agent.updates % interval) < interval


class LiftMonitor:
    """Gives a trainer the lift metrics of its agent, without changing anything in training.

    `sample` draws from the replay buffer, and `seeds` gives an independent seed for each key.
    """

    def __init__(
        self,
        agent: Agent,
        sample: Callable[[int, np.random.Generator], Batch],
        seeds: Callable[..., np.random.SeedSequence],
        updates_per_evaluation: int,
    ) -> None:
        # A lift is measured against the clipped double estimate, which needs two value functions.
        self._agent: NetworkAgent | None = None
        if isinstance(agent, NetworkAgent) and agent.estimator.functions >= 2:
            self._agent = agent
        self._sample = sample
        self._seeds = seeds
        self._updates_per_evaluation = updates_per_evaluation
        self._measures_between_syncs = sync_interval(agent) is not None
        self._measurements: deque[Metrics] = deque(maxlen=_MEASUREMENTS)
        self._between_syncs: dict[str, Any] = {}  # the latest networks that were not just synced

    def before_update(self) -> None:
        """Measure Double DQN's lift now and then, on the networks that the update will use."""
        agent = self._agent
        if not (agent and self._measures_between_syncs and self._is_due(agent.updates)):
            return
        with OwnGenerators(agent.updates):  # a user's estimator may draw from the global ones
            self._measurements.append(self._measure(agent, agent.k, self._seeds(agent.updates, 1)))
        if not just_synced(agent):
            self._between_syncs = _snapshot(agent, agent.networks)

    def _is_due(self, updates: int) -> bool:
        """Return whether to measure at this update, which is so for one update in each block.

        The latest 16 blocks span one evaluation interval.
        Blocks are shorter early in a run. The place within a block moves by the golden ratio,
        which keeps it from falling into step with the syncs. The run's length plays no part, so a
        run that is grown logs what a straight one does.
        """
        span = min(self._updates_per_evaluation, 2 ** updates.bit_length() // 2)
        size = max(1, span // _MEASUREMENTS)
        block, place = divmod(updates, size)
        return place == int(block * _GOLDEN_RATIO % 1 * size)

    def metrics(self, step: int, k: int) -> Metrics:
        """Return the lift metrics for the evaluation at `step`, when the estimator's K is `k`."""
        agent = self._agent
        if agent is None:
            return {}
        if not (self._measures_between_syncs and agent.updates):
            return self._measure(agent, k, self._seeds(step))
        names = self._measurements[0] if self._measurements else ()
        return {name: fmean(each[name] for each in self._measurements) for name in names}

    def _measure(self, agent: NetworkAgent, k: int, seed: np.random.SeedSequence) -> Metrics:
        rng = np.random.default_rng(seed)
        batch = lift.not_terminal(self._sample(lift.BATCH, rng))
        with lift.scratch_agent(agent, k) as twin:
            figures = lift.of_agent(twin, twin.next_state(batch.next_state, rng), batch)._asdict()
        del figures["estimate"]
        return {f"eval/{name}": values.mean().item() for name, values in figures.items()}

    def for_probe(self) -> dict[str, Any]:
        """Return what `acdq probe` needs beyond the weights: target networks and replay states."""
        agent = self._agent
        if agent is None:
            return {}
        rng = np.random.default_rng(self._seeds(0, 2))
        fitting = _PROBE_BYTES // self._sample(1, rng).next_state.nbytes
        count = min(max(fitting, _FEWEST_PROBE_STATES), _PROBE_STATES)
        targets = [role for role in agent.networks if role.startswith("target")]
        batch = lift.not_terminal(self._sample(count, rng))
        # A subclass's `target` may read the rest of a transition too.
        whole = {"transitions": list(batch)} if defines(agent, "target") else {}
        return whole | {
            "states": batch.next_state,
            "targets": _snapshot(agent, targets),
            "between_syncs": self._between_syncs if just_synced(agent) else {},
        }

    def state_dict(self) -> dict[str, Any]:
        return {"measurements": list(self._measurements), "between_syncs": self._between_syncs}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._measurements.extend(state["measurements"])
        self._between_syncs = map_tensors(state["between_syncs"], torch.clone)  # out of their file


def _snapshot(agent: NetworkAgent, roles: Iterable[str]) -> dict[str, Any]:
    """Copy the networks in the agent's attributes that `roles` names, for `restore_snapshot`."""
    networks = without_optimisers(NetworkAgent.state_dict(agent)["networks"], roles)
    return map_tensors({"networks": networks, "updates": agent.updates}, torch.clone)


def restore_snapshot(agent: NetworkAgent, snapshot: dict[str, Any]) -> None:
    """Load the networks that a snapshot holds into the agent, and leave its others as they are."""
    agent.updates = snapshot["updates"]
    agent.load_networks(snapshot["networks"])
