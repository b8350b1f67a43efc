"""Recovers what a run's training saw: its target networks, and next states from its replay."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from acdq.agents.base import Batch
from acdq.agents.deep_q import DeepQ
from acdq.agents.networks import NetworkAgent
from acdq.envs.gym import Env
from acdq.errors import AcdqError
from acdq.evaluation import lift
from acdq.evaluation.lift_monitor import just_synced, restore_snapshot, sync_interval
from acdq.inference.stored import StoredRun
from acdq.probe import released
from acdq.runs import checkpoints
from acdq.training.replay import Replay
from acdq.training.sizes import stacked_images

BATCHES = 20


@dataclass
class Snapshot:
    """An agent with the networks that computed its targets, and batches of transitions."""

    agent: NetworkAgent
    batches: list[Batch]
    from_replay: bool  # False if the states are from new episodes, as the run kept none
    warnings: list[str] = field(default_factory=list)  # how it differs from what training saw


def take_snapshot(run: StoredRun, env: Env) -> Snapshot:
    """Return the run's agent and transitions, from the most complete state that the run saved."""
    whole = run.saved if "task" in run.saved else checkpoints.whole_state(run.folder)
    if whole and whole["step"] == run.saved["step"]:
        run = replace(run, saved=whole)
    agent = run.agent(env, np.random.default_rng(0))
    if not isinstance(agent, NetworkAgent):
        raise AcdqError(
            f"acdq can't see the networks of {run.folder.name}, whose agent is neither a built-in "
            "one nor a subclass of one."
        )

    between_syncs = None
    if state := run.saved.get("task"):
        snapshot = Snapshot(agent, _replayed(state["replay"], env), from_replay=True)
        between_syncs = state.get("lifts", {}).get("between_syncs")
    elif kept := run.saved.get("probe"):
        restore_snapshot(agent, kept["targets"])
        fields = kept.get("transitions") or _only(kept["states"])
        snapshot = Snapshot(agent, _in_batches(fields), from_replay=True)
        between_syncs = kept["between_syncs"]
    else:
        snapshot = Snapshot(agent, [], from_replay=False)

    if between_syncs and just_synced(agent):
        restore_snapshot(agent, between_syncs)
    _refuse_one_network_twice(run, snapshot)
    if not snapshot.from_replay:
        states = released.explored_states(agent, env, BATCHES * lift.BATCH)
        snapshot.batches = _in_batches(_only(states))
    snapshot.warnings = list(_differences_from_training(snapshot))
    return snapshot


def _replayed(saved: dict[str, Tensor], env: Env) -> list[Batch]:
    replay = Replay.in_place(saved, env.transition_dtype(), stacked_images(env))
    rng = np.random.default_rng(0)
    return [lift.not_terminal(replay.sample(lift.BATCH, rng)) for _ in range(BATCHES)]


def _only(next_states: Tensor) -> Batch:
    """Return a batch of these next states, all else NaN. Built-in agents read nothing else."""
    unknown = torch.full((len(next_states),), torch.nan)
    return Batch(unknown, unknown, unknown, next_states, unknown)


def _in_batches(fields: Sequence[Tensor]) -> list[Batch]:
    count = min(BATCHES, len(fields[0]))
    return list(map(Batch, *(field.tensor_split(count) for field in fields)))


def _refuse_one_network_twice(run: StoredRun, snapshot: Snapshot) -> None:
    """Refuse a deep Q agent whose value functions are all equal, as every lift would be 0."""
    if not isinstance(snapshot.agent, DeepQ):
        return
    first, *others = (network.state_dict()["weights"] for network in snapshot.agent.functions)
    if not all(torch.equal(first[name], other[name]) for other in others for name in first):
        return
    if snapshot.from_replay:
        reason = "has just copied its network to its target"
        advice = "Probe it at a step that lies between two target syncs (algo.target_every)."
    else:
        reason = "was stored without its target networks, by an earlier acdq"
        advice = "Probe a new run, or one that has kept its state."
    raise AcdqError(
        f"{run.folder.name} {reason}. Its value functions at step {run.saved['step']:,} are "
        f"therefore one and the same network, and every lift would be 0. {advice}"
    )


def _differences_from_training(snapshot: Snapshot) -> Iterator[str]:
    """Yield a warning for each way in which the snapshot differs from what training saw."""
    agent = snapshot.agent
    if not snapshot.from_replay:
        yield released.WARNING
    if not agent.updates:
        yield "this run is still in its warm-up, so its networks have learned nothing"
    elif (interval := sync_interval(agent)) and just_synced(agent):
        yield (
            f"only {agent.updates % interval} of the {interval} updates between two target syncs "
            "have passed, so the two networks are more alike than they usually are in training"
        )
