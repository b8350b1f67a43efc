"""Measures the lift: how far an estimator and its K move the target, on an agent's own networks."""

import copy
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from acdq.agents.base import Batch
from acdq.agents.networks import NetworkAgent
from acdq.agents.owner import map_tensors
from acdq.estimators import ActionCandidate, ClippedDouble, Clock, Estimator
from acdq.estimators.copies import defines, scratch_copy, user_classes
from acdq.estimators.next_state import ContinuousNextState, DiscreteNextState

BATCH = 256  # the number of next states in one measurement

NextState = DiscreteNextState | ContinuousNextState

_CLIPPED_DOUBLE = ClippedDouble(symmetric=False, clip=True)


class Lift(NamedTuple):
    """An estimator's value of each next state, and its lifts. Each field is [batch]."""

    estimate: Tensor
    target_lift: Tensor  # the estimate minus the clipped double estimate
    candidate_lift: Tensor  # the estimate minus the same estimator's without candidate selection
    clip_rate: Tensor  # 1 where the ceiling lowered the estimate, and otherwise 0


def not_terminal(batch: Batch) -> Batch:
    """Drop the terminal transitions, whose next states have no value, unless all are terminal."""
    return Batch._make(field[batch.alive > 0] for field in batch) if batch.alive.any() else batch


def measure(estimator: Estimator, after: NextState) -> Lift:
    """Return the estimator's lift at a batch of next states.

    Every estimate is made with the same noise, and nothing that training reads is changed.
    """
    for_clipped_double: NextState
    unselected: NextState
    unclipped: NextState
    if isinstance(after, DiscreteNextState):
        for_clipped_double = after
        unselected = replace(after, k=after.values.shape[-1])
        unclipped = replace(after, ceiling=after.ceiling + math.inf)
    else:
        after = replace(after, drawn=max(after.k, after.drawn))
        for_clipped_double = replace(after, actions=after.actions[:1])
        unselected = replace(after, k=1)
        unclipped = replace(after, clips=False)

    estimate = _estimate(estimator, after)
    without_selection = _estimate(estimator, unselected) if estimator.takes_k else estimate
    without_ceiling = _estimate(estimator, unclipped)
    # An estimator that uses the ceiling as more than an upper limit is infinite without it.
    clipped = (estimate < without_ceiling) & without_ceiling.isfinite()
    return Lift(
        estimate=estimate,
        target_lift=estimate - _estimate(_CLIPPED_DOUBLE, for_clipped_double),
        candidate_lift=estimate - without_selection,
        clip_rate=clipped.float(),
    )


def of_agent(agent: NetworkAgent, after: NextState, batch: Batch) -> Lift:
    """Return the lift of the agent's estimator at `after`, plus what a subclass's `target` adds.

    `after` is the agent's view of the next states of `batch`, as its estimator is given them.
    """
    lift = measure(agent.estimator, after)
    if not defines(agent, "target"):
        return lift
    added = unselected = _added_by_target(agent, agent.k, batch)
    if agent.estimator.takes_k:
        unselected_k = 1 if agent.settings.continuous else agent.actions
        unselected = _added_by_target(agent, unselected_k, batch)
    return lift._replace(
        estimate=lift.estimate + added,
        target_lift=lift.target_lift + added,
        candidate_lift=lift.candidate_lift + (added - unselected),
    )


def _added_by_target(agent: NetworkAgent, k: int, batch: Batch) -> Tensor:
    """Return how far a subclass's target is above the built-in one, divided by the discount."""

    def y(kind: Any) -> Tensor:
        with scratch_agent(agent, k) as twin:
            samples = kind.target(twin, batch, 0).detach()
        return samples.reshape(-1, len(batch.reward)).mean(0)

    built_in = next(kind for kind in type(agent).__mro__ if kind not in user_classes(agent))
    discount = agent.settings.gamma * batch.alive
    return ((y(type(agent)) - y(built_in)) / discount).where(discount > 0, 0)


@contextmanager
def undisturbed(agent: NetworkAgent, k: int) -> Iterator[None]:
    """Set the agent's K to `k` within the block, then restore its K, estimator and generators."""
    estimator, own_k, rng_state = agent.estimator, agent.k, agent.rng.bit_generator.state
    try:
        with forked_generators(torch.device(agent.device)), scratch_copy(estimator) as twin:
            agent.estimator, agent.k = twin, k
            yield
    finally:
        agent.estimator, agent.k, agent.rng.bit_generator.state = estimator, own_k, rng_state


@contextmanager
def scratch_agent(agent: NetworkAgent, k: int) -> Iterator[NetworkAgent]:
    """Yield a copy of the agent with K = `k`, so that a subclass's methods can't change it."""
    shared = (
        agent.context,
        agent.clock,
        agent.rng,
        agent.estimator,
        *chain(*agent.networks.values()),
    )
    # Networks can't be copied, so they are put back if a subclass's `target` may train one.
    before = NetworkAgent.state_dict(agent)["networks"] if defines(agent, "target") else {}
    before = map_tensors(before, torch.clone)
    with scratch_copy(agent, shared) as twin, undisturbed(twin, k):
        yield twin
    agent.load_networks(before)


def best_pick_lift(estimator: ActionCandidate, after: ContinuousNextState) -> Tensor:
    """Return the largest candidate lift that any choice of candidate could give, [batch].

    That choice is the evaluator's own best. The candidates are those that `measure` draws.
    """
    after = replace(after, rng=copy.deepcopy(after.rng))
    with forked_generators(after.state.device):
        values = after.q_around(1, after.smoothed, after.offsets())
        if estimator.clip:
            values = values.minimum(after.q(0, after.actions[0])[:, None])
    return values.amax(1) - values[:, 0]  # the first candidate is the only one at k = 1


def keeps_state(estimator: Estimator, after: NextState) -> bool:
    """Return whether the estimator has a state, or would have one after a single update."""
    with scratch_copy(estimator) as twin:
        _call(twin, after)
        return bool(twin.state_dict())


def follows_schedule(estimator: Estimator, after: NextState) -> bool:
    """Return whether the estimator would give these states other values at a run's first step."""
    at_first = replace(after, clock=Clock())
    return not torch.equal(_estimate(estimator, after), _estimate(estimator, at_first))


def forked_generators(device: torch.device) -> AbstractContextManager[None]:
    """Return a context manager that restores torch's CPU and `device` generators on exit."""
    return torch.random.fork_rng(devices=[device] if device.type == "cuda" else [])


def _estimate(estimator: Estimator, after: NextState) -> Tensor:
    """Return the estimator's value of each next state, leaving it and all generators unchanged."""
    with scratch_copy(estimator) as twin:
        return _call(twin, after)


def _call(estimator: Estimator, after: NextState) -> Tensor:
    """Return the estimator's value of each next state, leaving all generators unchanged."""
    functions = estimator.functions
    after = replace(after, rng=copy.deepcopy(after.rng))
    device = (after.values if isinstance(after, DiscreteNextState) else after.state).device
    with forked_generators(device):
        if isinstance(after, DiscreteNextState):
            return estimator.discrete_value(replace(after, values=after.values[:functions]))
        estimate = estimator.continuous_value(replace(after, critics=after.critics[:functions]))
        return estimate.mean(0) if estimate.ndim == 2 else estimate
