"""The former name of `agent_rehearsal`."""

from acdq.training.agent_rehearsal import check_n_step

__all__ = ["check_n_step"]
