"""Estimation bias in reinforcement learning. The names in `__all__` are the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from acdq.agents.base import Agent, Batch, Context
    from acdq.agents.settings import AgentSettings
    from acdq.errors import AcdqError
    from acdq.estimators import Estimator
    from acdq.registry import register_agent, register_estimator
    from acdq.report.frames import load_metrics, load_runs

__all__ = [
    "AcdqError",
    "Agent",
    "AgentSettings",
    "Batch",
    "Context",
    "Estimator",
    "load_metrics",
    "load_runs",
    "register_agent",
    "register_estimator",
]

# Imported on first use, so that the command line starts without numpy or pandas.
_HOMES = ("errors", "estimators", "agents.base", "agents.settings", "registry", "report.frames")


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := import_module(f"acdq.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module 'acdq' has no attribute '{name}'")
