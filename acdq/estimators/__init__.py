"""Estimators of the next state's value: the idea that the rest of the package puts to work.

`rules` has the paper's equations, `paper` and `rivals` the estimators made of them, `base` what an
estimator may define, and `next_state` what it is shown. Only `next_state` imports torch, so that
the checks before launch can read the rest without it.
"""

from acdq.estimators.base import Estimator
from acdq.estimators.clock import Clock
from acdq.estimators.paper import (
    ActionCandidate,
    Averaged,
    ClippedDouble,
    Double,
    Maxmin,
    Single,
    WeightedDouble,
)
from acdq.estimators.rivals import Convex, RandomSubset, SoftmaxDouble, TruncatedQuantiles
from acdq.estimators.rules import action_candidate, argmax, single, tie_orders

__all__ = [
    "ActionCandidate",
    "Averaged",
    "ClippedDouble",
    "Clock",
    "Convex",
    "Double",
    "Estimator",
    "Maxmin",
    "RandomSubset",
    "Single",
    "SoftmaxDouble",
    "TruncatedQuantiles",
    "WeightedDouble",
    "action_candidate",
    "argmax",
    "single",
    "tie_orders",
]
