"""A run's own estimator: its clock and its state."""

from typing import Any

import torch
from torch.utils._pytree import tree_map_only

from acdq.config import Config
from acdq.estimators import Clock, Estimator
from acdq.estimators.rehearsal import copy_of, counters, rehearsal, user_classes
from acdq.runs.metrics import Metrics
from acdq.runs.warnings import warn


class EstimatorState:
    def __init__(self, config: Config) -> None:
        self.estimator, self.clock = copy_of(config.estimator), Clock(config.length)
        self._at_first = self._unsaved()

    def _unsaved(self) -> str:
        """What the estimator holds and would lose in a resume, unless it saves itself."""
        if type(self.estimator).state_dict is not Estimator.state_dict:
            return ""
        own = {name: value for name, value in vars(self.estimator).items() if name != "run_state"}
        return repr([own, counters(user_classes(self.estimator))])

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
            warn(
                "inexact_resume",
                "the estimator changed as it ran, and a resume reset it: keep its state in "
                "`run_state`, or give it `state_dict` and `load_state_dict`",
            )
