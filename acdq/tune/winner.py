"""Writes the winner of a search as an experiment file, and as a command that tests it."""

import shlex
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from acdq.compose.overrides import FREE_FORM, Axis
from acdq.config import LAUNCH_KEYS
from acdq.report.statistics.comparison import ENOUGH_SEEDS
from acdq.runs.files import write_text
from acdq.runs.folder import Data
from acdq.runs.secrets import conceal, mask
from acdq.schema import flat
from acdq.tune.ledger import TuningTrial
from acdq.tune.search_space import Space

_OF_THE_SEARCH = ("seed", "out", "tune", "dry_run", "redo", "accept_changes")
_OF_THE_SITE = (*LAUNCH_KEYS, "wandb", "hydra")  # they go into the command, but not into the file


def write_winner(
    file: Path, space: Space, winner: TuningTrial, verdict: Sequence[str], flags: Sequence[str]
) -> str:
    """Write the experiment file, and return the command that runs the winner on new seeds."""
    overrides = _overrides(space, winner)
    words = ["acdq", "launch", "-m", *flags]
    words += [axis.override(axis.texts[0]) for axis in overrides]
    words += [f"seed={_test_seeds(space)}", f"out={space.launch.out / 'test'}"]

    score = space.objective.score(winner.figures[-1])
    seeds = ", ".join(map(str, space.seeds))
    comments = [
        "@package _global_",
        f"The winner of a search: trial {winner.number}, with {space.objective.name} {score:.5g} "
        f"on the tuning seeds ({seeds}).",
        *verdict,
        "Copy this file to conf/experiment/ to launch it as experiment=best. On new seeds:",
        f"  {shlex.join(mask(conceal(words)))}",
    ]
    header = "".join(f"# {' '.join(comment.splitlines())}\n" for comment in comments)
    content = yaml.safe_dump(_experiment(space, overrides), sort_keys=False, allow_unicode=True)
    write_text(file, header + content)
    return shlex.join(words)


def _overrides(space: Space, trial: TuningTrial) -> list[Axis]:
    """Return a trial's overrides, without the keys that only other algos or estimators have."""
    keys = flat(space.runs(trial.point).runs[0].data)

    def applies(axis: Axis) -> bool:
        if axis.composed or axis.prefix or axis.key.startswith(FREE_FORM):
            return True
        return any(f"{key}.".startswith(f"{axis.key}.") for key in keys)

    groups_first = sorted(space.axes(trial.point), key=lambda axis: not axis.is_group)
    return [a for a in groups_first if _section(a) not in _OF_THE_SEARCH and applies(a)]


def _section(axis: Axis) -> str:
    """Return the first part of an override's key, such as "algo"."""
    return axis.key.partition(".")[0].partition("/")[0]


def _test_seeds(space: Space) -> str:
    """Return unused seeds as a range such as "3-7", with enough for the report to compare."""
    first = max(space.seeds) + 1
    return f"{first}-{first + max(ENOUGH_SEEDS, len(space.seeds)) - 1}"


def _experiment(space: Space, overrides: list[Axis]) -> Data:
    """Return the content of an experiment file that applies these overrides."""
    content: Data = {}
    params: Data = {}
    for axis in overrides:
        if axis.key == "experiment":
            content["defaults"] = [axis.texts[0], "_self_"]
        elif _section(axis) not in _OF_THE_SITE:
            name = axis.prefix + axis.key
            while name in params:  # YAML allows a key once, and a launch ignores the space
                name += " "
            params[name] = _as_yaml(conceal(axis.texts[0]))
    if "seed" in space.preset:  # or the experiment that it builds on would bring the tuning seeds
        params["seed"] = _test_seeds(space)
    return content | {"hydra": {"sweeper": {"params": params}}}


def _as_yaml(text: str) -> Any:
    """Return override text as a number if it is one, else with `${` escaped for runs to resolve."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text.replace("${", "\\${")
