"""Measures the lift of each variant on the same networks, states and noise."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from acdq.agents.base import Batch
from acdq.agents.networks import NetworkAgent
from acdq.config import Config
from acdq.estimators import ActionCandidate
from acdq.estimators.next_state import ContinuousNextState
from acdq.evaluation import lift
from acdq.probe.snapshot import Snapshot
from acdq.probe.variants import Variant
from acdq.report.statistics.estimates import Estimate, over_seeds
from acdq.training.estimator_state import EstimatorState

# The largest candidate lift that any choice among AC-TD3's candidates could give.
BEST_PICK = "best_pick_lift"


@dataclass(frozen=True)
class Measurement:
    """One variant's statistics. Errors are over batches, as an episode's states are alike."""

    variant: Variant
    batch_means: dict[str, np.ndarray]  # for each field of `Lift`, and any `BEST_PICK`
    k: int  # the number of candidates, which the estimator may have chosen itself
    keeps_state: bool = False  # whether its estimator carries anything from update to update
    lacks_state: bool = False  # whether it keeps a state that the run's estimator never built up
    follows_schedule: bool = False  # whether its estimate depends on the run's step

    def mean(self, name: str) -> float:
        """Return the mean over batches of one statistic, such as "target_lift"."""
        return float(self.batch_means[name].mean())

    def over_batches(self, name: str) -> Estimate:
        """Return the mean over batches of one statistic, with its standard error."""
        return over_seeds(self.batch_means[name])

    def figures(self) -> dict[str, float]:
        """Return each statistic's mean by name, and the standard errors of the two lifts."""
        means = {name: self.mean(name) for name in self.batch_means}
        lifts = ("target_lift", "candidate_lift")
        return means | {f"{name}_se": self.over_batches(name).error for name in lifts}


def measure(snapshot: Snapshot, trained: Config, variants: Sequence[Variant]) -> list[Measurement]:
    """Return a measurement for each variant. `trained` is the config of the run itself."""
    agents = [_agent_of(variant.config, snapshot.agent, trained) for variant in variants]
    most_candidates = max(agent.k for agent in agents)
    return [
        _measure(agent, variant, snapshot.batches, trained, most_candidates)
        for agent, variant in zip(agents, variants, strict=True)
    ]


def _has_the_runs_estimator(config: Config, trained: Config) -> bool:
    return config.names["estimator"] == trained.names["estimator"]


def _agent_of(config: Config, original: NetworkAgent, trained: Config) -> NetworkAgent:
    """Return an agent with the original's networks, and a variant's settings, estimator and K."""
    estimator_state = EstimatorState(config)
    if _has_the_runs_estimator(config, trained):
        estimator_state.estimator.load_state_dict(copy.deepcopy(original.estimator.state_dict()))
    agent: Any = copy.copy(original)
    agent.settings, agent.estimator = config.algo, estimator_state.estimator
    agent.k = estimator_state.next_k(agent.actions)
    return agent


def _measure(
    agent: NetworkAgent,
    variant: Variant,
    batches: Sequence[Batch],
    trained: Config,
    most_candidates: int,
) -> Measurement:
    """Measure one variant on the batches. All variants get the same random numbers on a batch."""
    estimator = agent.estimator
    means = defaultdict(list)
    for seed, batch in enumerate(batches):
        torch.manual_seed(seed)  # for dropout
        agent.rng = np.random.default_rng(seed)
        after = agent.next_state(batch.next_state, copy.deepcopy(agent.rng))
        figures = {}
        if isinstance(after, ContinuousNextState):
            after = replace(after, drawn=most_candidates)  # a smaller K takes the first of these
            if trained.estimator.takes_k and not estimator.takes_k:  # it would have one actor
                after = replace(after, actions=after.actions[:1])
            if isinstance(estimator, ActionCandidate):
                figures[BEST_PICK] = lift.best_pick_lift(estimator, after)
        for name, values in (lift.of_agent(agent, after, batch)._asdict() | figures).items():
            means[name].append(values.mean().item())
    keeps_state = lift.keeps_state(estimator, after)
    return Measurement(
        variant,
        {name: np.array(values) for name, values in means.items()},
        agent.k,
        keeps_state,
        lacks_state=keeps_state and not _has_the_runs_estimator(variant.config, trained),
        follows_schedule=lift.follows_schedule(estimator, after),
    )
