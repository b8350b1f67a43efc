"""A run's own estimator: its clock, its state, and asking it without disturbing it."""

import copy
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.utils._pytree import tree_map_only

from acdq.config import Config
from acdq.estimators import Clock, Estimator
from acdq.training.runlog import note
from acdq.training.task import Metrics

_COUNTERS = int, float, list, dict, set, deque


def _users_classes(estimator: Estimator) -> list[type]:
    kinds = type(estimator).__mro__[:-1]
    return [kind for kind in kinds if kind.__module__.partition(".")[0] != "acdq"]


def _counters(owners: list[Any]) -> list[tuple[Any, str, Any]]:
    """The attributes of these classes or modules in which a user might keep count."""
    return [
        (owner, name, value)
        for owner in owners
        for name, value in vars(owner).items()
        if isinstance(value, _COUNTERS) and not name.startswith("__")
    ]


@contextmanager
def rehearsal(estimator: Estimator) -> Iterator[Estimator]:
    """A copy to ask, after which all is as it was, even what its class or module keeps."""
    classes = _users_classes(estimator)
    modules = {sys.modules.get(kind.__module__) for kind in classes} - {None}
    kept = _counters([*classes, *modules])
    for owner, name, value in kept:
        setattr(owner, name, copy.copy(value))
    try:
        yield _copy(estimator)
    finally:
        for owner, name, value in kept:
            setattr(owner, name, value)


def _copy(estimator: Estimator) -> Estimator:
    try:
        return copy.deepcopy(estimator)
    except (TypeError, RuntimeError):  # it holds an open file, say, or a tensor in mid-gradient
        twin = copy.copy(estimator)
        vars(twin)["run_state"] = copy.deepcopy(estimator.run_state)
        return twin


class Estimation:
    def __init__(self, config: Config) -> None:
        self.estimator, self.clock = _copy(config.estimator), Clock(config.length)
        self._at_first = self._unsaved()

    def _unsaved(self) -> str:
        """What the estimator holds and would lose in a resume, unless it saves itself."""
        if type(self.estimator).state_dict is not Estimator.state_dict:
            return ""
        own = {name: value for name, value in vars(self.estimator).items() if name != "run_state"}
        return repr([own, _counters(_users_classes(self.estimator))])

    def metrics(self) -> Metrics:
        with rehearsal(self.estimator) as estimator:
            return {f"estimator/{k}": float(v) for k, v in estimator.logged_figures().items()}

    def state_dict(self) -> dict[str, Any]:
        return {
            "state": self.estimator.state_dict(),
            "whole": self._unsaved() == self._at_first,
            "length_was_read": self.clock.length_was_read,
        }

    def load_state_dict(self, saved: dict[str, Any] | None) -> None:
        """`saved` is None in a checkpoint from before estimators had state."""
        if saved is None:
            return
        # A checkpoint's tensors are mapped from its file.
        self.estimator.load_state_dict(tree_map_only(torch.Tensor, torch.clone, saved["state"]))
        self.clock.length_was_read = saved["length_was_read"]
        if not saved["whole"]:
            note(
                "the estimator changed as it ran, and a resume reset it: keep its state in "
                "`run_state`, or give it `state_dict` and `load_state_dict`"
            )
