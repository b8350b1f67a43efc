"""Estimators: the rules for the value of the next state, which every agent's target uses.

`rules` has the equations. `paper` and `rivals` have the estimators that are made of them. `base`
says what an estimator may define, and `next_state` what its input is. Only `next_state` imports
torch, so that the checks before launch start quickly.
"""

# ruff: noqa: F401 (these names are imported for others)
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
from acdq.estimators.rivals import (
    ActionIntersection,
    Convex,
    DoubleActors,
    EnsembleDouble,
    OrderStatistic,
    RandomSubset,
    SoftmaxDouble,
    TruncatedQuantiles,
)
from acdq.estimators.rules import action_candidate, argmax, single, tie_orders
