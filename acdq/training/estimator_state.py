"""A run's own copy of its estimator: passing feedback to it, and saving its state."""

import math
from contextlib import suppress
from itertools import count
from typing import Any

import torch
from torch import Tensor

from acdq.agents.owner import map_tensors
from acdq.config import Config
from acdq.errors import AcdqError
from acdq.estimators import Clock, Estimator
from acdq.estimators.base import feedback_methods, overrides
from acdq.estimators.copies import copy_of, counters, scratch_copy, user_classes
from acdq.runs.metrics import Metrics
from acdq.runs.warnings import warn


class EstimatorState:
    """Holds all that changes in a run's estimator. `device` is where the run trains."""

    def __init__(self, config: Config, device: str = "cpu") -> None:
        self.estimator = copy_of(config.estimator)
        self.clock = Clock(config.length)
        self._feedback = feedback_methods(self.estimator)
        self._config = config
        self._device = device
        self._at_first = self._unsaved()

    def _unsaved(self) -> str:
        """Return the `repr` of the attributes that a resume would reset, to detect changes."""
        if overrides(self.estimator, "state_dict"):
            return ""
        own = {name: value for name, value in vars(self.estimator).items() if name != "run_state"}
        return repr([own, counters(user_classes(self.estimator))])

    def hears(self, method: str) -> bool:
        """Return whether the estimator defines this feedback method, such as `after_update`."""
        return method in self._feedback

    def facts(self) -> dict[str, Any]:
        """Return the estimator's `facts` for run.json: whether it chooses k or uses evaluations."""
        methods = {"chooses_k": "choose_k", "listens_to_evaluations": "after_evaluation"}
        return {fact: True for fact, method in methods.items() if self.hears(method)}

    def choose_k(self, actions: int, estimator: Estimator | None = None) -> int:
        """Return the next update's K: the run's `k`, or what the estimator or this copy chooses."""
        k = self._config.candidates(actions)
        if not self.hears("choose_k"):
            return k
        k = (self.estimator if estimator is None else estimator).choose_k(k)
        most = math.inf if self._config.algo.continuous else actions
        with suppress(TypeError):
            if k % 1 == 0 and 1 <= k <= most:
                return int(k)
        allowed = "of 1 or more" if most == math.inf else f"from 1 to the {actions} actions"
        raise AcdqError(f"choose_k returned {k!r}. Return a whole number {allowed}.")

    def next_k(self, actions: int) -> int:
        """Return the K that the next update would have, and leave the estimator as it is."""
        with scratch_copy(self.estimator) as twin:
            return self.choose_k(actions, twin)

    def after_evaluation(self, metrics: Metrics) -> None:
        """Pass an evaluation's figures to the estimator's `after_evaluation`, if it defines one."""
        if self.hears("after_evaluation"):
            self.estimator.after_evaluation(metrics)

    def metrics(self, k: int | None = None) -> Metrics:
        """Return the estimator's figures under `estimator/`, and `k` if it defines `choose_k`."""
        with scratch_copy(self.estimator) as twin:
            figures: Metrics = {"k": k} if k and self.hears("choose_k") else {}
            figures.update(twin.logged_figures())
            return {f"estimator/{name}": float(value) for name, value in figures.items()}

    def state_dict(self) -> dict[str, Any]:
        """Return the estimator's state. Its `whole` is False if an unsaved attribute changed."""
        state = self.estimator.state_dict()
        saved = {
            "state": state,
            "whole": self._unsaved() == self._at_first,
            "length_was_read": self.clock.length_was_read,
        }
        if self._device != "cpu":  # a checkpoint is read onto the CPU, which would lose this
            on_cpu: list[bool] = []
            map_tensors(state, lambda tensor: on_cpu.append(tensor.is_cpu))
            saved["on_cpu"] = on_cpu
        return saved

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Restore the estimator, and warn if some of its state was not saved."""
        self.estimator.load_state_dict(self._placed(saved["state"], saved.get("on_cpu")))
        self.clock.length_was_read = saved["length_was_read"]
        if not saved["whole"]:
            warn(
                "inexact_resume",
                "the estimator changed as it ran, and a resume reset it: keep its state in "
                "`run_state`, or give it `state_dict` and `load_state_dict`",
            )

    def _placed(self, state: dict[str, Any], on_cpu: list[bool] | None) -> dict[str, Any]:
        """Copy the state's tensors out of the checkpoint's file, to where they were when saved.

        `on_cpu` is None if they were not saved from a GPU. They then go to the run's device, except
        for bytes, which is how torch's generators give their state and must get it back.
        """
        indices = count()

        def place(tensor: Tensor) -> Tensor:
            stays = on_cpu[next(indices)] if on_cpu else tensor.dtype == torch.uint8
            return tensor.to("cpu" if stays else self._device, copy=True)

        return map_tensors(state, place)
