"""The command from end to end."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from acdq.agents.networks import NetworkAgent
from acdq.errors import AcdqError
from acdq.inference.stored import StoredRun
from acdq.probe.measure import measure, next_states
from acdq.probe.settings import read_settings
from acdq.runs.variables import extra_variables

_JSON_KEYS = "estimate", "target_lift", "target_lift_se", "candidate_lift", "clip_rate"


def probe(
    path: Path, overrides: Sequence[str], as_json: bool, to: Path | None, step: str | None
) -> None:
    run = StoredRun.open(path, step)
    if run.config.estimator.functions < 2:
        raise AcdqError(
            f"{run.folder.name} has one value function, and a lift is measured against the clipped "
            "double estimate, which needs two. Probe a run of td3 or cddqn, say."
        )
    torch.set_num_threads(1)
    with extra_variables(run.variables), run.env() as env:
        agent = run.agent(env, np.random.default_rng(0))
        if not isinstance(agent, NetworkAgent):
            raise AcdqError(f"{run.folder.name} has your own agent, whose networks acdq can't see.")
        settings = read_settings(run.folder.config(), overrides, env.actions)
        batches = next_states(run, agent, env)
    figures = list(measure(run, agent, batches, settings))
    if as_json:
        rows = [
            setting.given | {key: its[key] for key in _JSON_KEYS}
            for setting, its in zip(settings, figures, strict=True)
        ]
        print(json.dumps(rows, indent=1))
    else:
        from acdq.probe.show import show  # loads matplotlib

        show(run, sum(map(len, batches)), settings, figures, to or run.folder.path / "probe")
