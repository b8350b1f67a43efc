"""Measures the lift of each variant on the same networks, states and noise."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from acdq.config import Config
from acdq.estimators.next_state import ContinuousNextState
from acdq.evaluation import lift
from acdq.probe.snapshot import Snapshot
from acdq.probe.variants import Variant


@dataclass(frozen=True)
class Measurement:
    """One variant's lift. States of one episode are alike, so errors are taken over batches."""

    variant: Variant
    batch_means: dict[str, np.ndarray]  # for each field of `Lift`
    keeps_state: bool = False  # whether its estimator carries anything from update to update
    lacks_state: bool = False  # whether it does, but the run trained with another estimator
    follows_schedule: bool = False  # whether its estimate depends on the run's step

    def mean(self, name: str) -> float:
        return float(self.batch_means[name].mean())

    def standard_error(self, name: str) -> float:
        means = self.batch_means[name]
        return float(means.std(ddof=1) / np.sqrt(len(means))) if len(means) > 1 else 0.0

    def figures(self) -> dict[str, float]:
        """Return the mean of every field of `Lift`, and the standard errors of the two lifts."""
        means = {name: self.mean(name) for name in self.batch_means}
        lifts = ("target_lift", "candidate_lift")
        return means | {f"{name}_se": self.standard_error(name) for name in lifts}


def measure(snapshot: Snapshot, trained: Config, variants: Sequence[Variant]) -> list[Measurement]:
    """Return a measurement for each variant. `trained` is the config of the run itself."""
    actions = snapshot.agent.actions
    most_candidates = max(variant.config.candidates(actions) for variant in variants)
    return [_measure(snapshot, trained, variant, most_candidates) for variant in variants]


def _measure(
    snapshot: Snapshot, trained: Config, variant: Variant, most_candidates: int
) -> Measurement:
    config = variant.config
    estimator = copy.deepcopy(config.estimator)
    is_the_runs_own = config.names["estimator"] == trained.names["estimator"]
    if is_the_runs_own:
        estimator.load_state_dict(snapshot.agent.estimator.state_dict())
    agent: Any = copy.copy(snapshot.agent)
    agent.settings = config.algo
    agent.k = config.candidates(agent.actions)

    means = []
    for seed, states in enumerate(snapshot.batches):
        torch.manual_seed(seed)  # for dropout
        after = agent.next_state(states, np.random.default_rng(seed))
        if isinstance(after, ContinuousNextState):
            after = replace(after, drawn=most_candidates)  # a smaller K takes the first of these
        means.append([values.mean().item() for values in lift.measure(estimator, after)])
    batch_means = dict(zip(lift.Lift._fields, np.transpose(means), strict=True))
    keeps_state = lift.keeps_state(estimator, after)
    return Measurement(
        variant,
        batch_means,
        keeps_state,
        lacks_state=keeps_state and not is_the_runs_own,
        follows_schedule=lift.follows_schedule(estimator, after),
    )
