"""The estimators as pure functions on torch tensors, for use in your own training loop.

Each rule estimates the value of the next state, max_a E[Q(s′, a)], and has the name that
`estimator=` gives it. The *selector* A is the value function being updated, and the *evaluator* B
is the other one. Both are [..., actions], on any device, and every estimate is [...]. A rule for
several functions takes them stacked, as `values` [functions, ..., actions].

Among equal values the lowest index wins, unless a `generator` is given to break ties at random.
Gradients pass through the rules, so call them under `torch.no_grad()` to make a target.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, Literal

import torch
from torch import Generator, Tensor

from acdq.errors import AcdqError
from acdq.estimators import rules

__all__ = [
    "ac_td3_target",
    "action_candidate",
    "action_intersection",
    "averaged",
    "clipped_double",
    "convex",
    "double",
    "ensemble_double",
    "maxmin",
    "order_statistic",
    "single",
    "weighted_double",
]

_K = int | float | Literal["all"]


def single(selector: Tensor) -> Tensor:
    """Return max A, as in Q-learning (Eq. 2)."""
    return rules.single(_action_values("selector", selector))


def double(selector: Tensor, evaluator: Tensor, *, generator: Generator | None = None) -> Tensor:
    """Return B[argmax A], as in double Q-learning (Eq. 3)."""
    a, b = _pair(selector, evaluator)
    return rules.double(a, b, _ties(a, generator))


def clipped_double(
    selector: Tensor, evaluator: Tensor, *, generator: Generator | None = None
) -> Tensor:
    """Return min(B[argmax A], max A), as in clipped double Q-learning (Eq. 4)."""
    return double(selector, evaluator, generator=generator).minimum(single(selector))


def action_candidate(
    selector: Tensor, evaluator: Tensor, k: _K, *, generator: Generator | None = None
) -> Tensor:
    """Return min(B[a], max A), where a is A's best among B's k best actions (Eq. 12).

    `k` is a number of actions, a fraction below 1 of them, or "all", which gives `clipped_double`.
    """
    a, b = _pair(selector, evaluator)
    estimate = rules.action_candidate(a, b, _candidates(k, a.shape[-1]), _ties(a, generator))
    return estimate.minimum(rules.single(a))


def action_intersection(
    selector: Tensor, evaluator: Tensor, k: _K, *, generator: Generator | None = None
) -> Tensor:
    """Return the largest B among A's k best actions. `k` is as for `action_candidate`."""
    a, b = _pair(selector, evaluator)
    return rules.action_intersection(a, b, _candidates(k, a.shape[-1]), _ties(a, generator))


def weighted_double(
    selector: Tensor, evaluator: Tensor, c: float, *, generator: Generator | None = None
) -> Tensor:
    """Return βA[a] + (1 − β)B[a], with a = argmax A, β = d/(c + d), d = |B[a] − B[argmin A]|."""
    a, b = _pair(selector, evaluator)
    _require(isinstance(c, Real) and c > 0, f"c={c!r}: use a number above 0.")
    return rules.weighted_double(a, b, c, _ties(a, generator))


def averaged(values: Tensor) -> Tensor:
    """Return the largest, over actions, of the functions' mean."""
    return rules.single(_stacked(values).mean(0))


def maxmin(values: Tensor) -> Tensor:
    """Return the largest, over actions, of the functions' minimum."""
    return rules.single(_stacked(values).amin(0))


def convex(values: Tensor, beta: float) -> Tensor:
    """Return the largest, over actions, of β·minimum + (1 − β)·mean of the functions."""
    values = _stacked(values)
    _check_number("beta", beta, most=1)
    return rules.single(values.mean(0).lerp(values.amin(0), beta))


def order_statistic(values: Tensor, m: int) -> Tensor:
    """Return the largest, over actions, of the functions' m-th smallest. m = 1 is `maxmin`."""
    values = _stacked(values)
    n = len(values)
    _require(_is_count(m) and m <= n, f"m={m!r}: use an integer from 1 to the {n} functions.")
    return rules.single(rules.mth_smallest(values, m))


def ensemble_double(values: Tensor, *, generator: Generator | None = None) -> Tensor:
    """Return the other functions' mean at the best action of the first, which is the selector."""
    values = _stacked(values)
    _require(len(values) > 1, "values has one function, and ensemble_double needs 2 or more.")
    return rules.ensemble_double(values, _ties(values[0], generator))


@torch.no_grad()
def ac_td3_target(
    reward: Tensor,
    next_state: Tensor,
    terminated: Tensor,
    actors: Sequence[Callable[[Tensor], Tensor]],
    critics: Sequence[Callable[[Tensor, Tensor], Tensor]],
    *,
    low: Any,
    high: Any,
    k: int = 32,
    gamma: float = 0.99,
    candidate_noise: float = 0.05,
    smoothing_noise: float = 0.1,
    smoothing_clip: float = 0.5,
    generator: Generator | None = None,
) -> Tensor:
    """Return AC-TD3's target for both critics, in the shape of `reward` and with no gradient.

        y = r + γ·min(Q₂(s′, a*), Q₁(s′, μ₁(s′)))        (Eq. 14)

    a* is the best by Q₁ of k candidates (Eq. 13). They are μ₂'s action with TD3's smoothing noise,
    plus Gaussian noise of `candidate_noise`. As in the authors' code, they may lie out of bounds.

    `actors` and `critics` are the two target networks of each, called as `actor(state)` and
    `critic(state, action)`. `low` and `high` are the bounds of the actions, as numbers or one for
    each dimension, and every noise is a fraction of half their range. `reward` and `terminated` are
    [batch] or [batch, 1]. A time limit does not count as `terminated`.
    """
    for name, networks in ("actors", actors), ("critics", critics):
        is_pair = hasattr(networks, "__len__") and len(networks) == 2
        _require(is_pair, f"{name} must be a list of the two target {name}.")
    _require(_is_count(k), f"k={k!r}: among continuous actions, use a positive integer.")
    _check_number("gamma", gamma, most=1)
    _check_number("candidate_noise", candidate_noise)
    _check_number("smoothing_noise", smoothing_noise)
    _check_number("smoothing_clip", smoothing_clip)
    _require(_tensor("next_state", next_state).ndim > 1, "next_state must be [batch, ...].")
    batch = len(next_state)
    rewards = _column("reward", reward, batch)
    ended = _column("terminated", terminated, batch)

    def q(critic: int, state: Tensor, action: Tensor) -> Tensor:
        return _column("a critic's output", critics[critic](state, action), len(state))

    centre = _tensor("an actor's output", actors[1](next_state))
    _require(centre.ndim == 2, f"an actor's output is {_shape(centre)}, not [batch, dimensions].")
    low, high = _bounds(low, high, centre)
    half_range = (high - low) / 2
    smoothing = smoothing_noise * _draw(torch.randn, centre.shape, centre, generator).to(centre)
    centre = centre + half_range * smoothing.clamp(-smoothing_clip, smoothing_clip)
    centre = centre.clamp(low, high)

    offsets = candidate_noise * _draw(torch.randn, (*centre.shape, k), centre, generator).to(centre)
    candidates = centre[:, None] + half_range * offsets.mT  # [batch, k, dimensions]
    scores = q(0, next_state.repeat_interleave(k, 0), candidates.flatten(0, 1)).reshape(batch, k)
    pick = candidates.take_along_dim(scores.argmax(1)[:, None, None], 1)[:, 0]

    value = q(1, next_state, pick).minimum(q(0, next_state, actors[0](next_state)))
    return (rewards + gamma * (1 - ended.to(value.dtype)) * value).reshape(reward.shape)


def _draw(
    sampler: Callable[..., Tensor], shape: Sequence[int], like: Tensor, generator: Generator | None
) -> Tensor:
    """Draw float32 noise on the generator's own device, and move it to that of `like`."""
    is_torchs = generator is None or isinstance(generator, Generator)
    _require(is_torchs, f"generator must be a torch.Generator, not {type(generator).__name__}.")
    device = like.device if generator is None else generator.device
    return sampler(shape, generator=generator, device=device, dtype=torch.float32).to(like.device)


def _ties(like: Tensor, generator: Generator | None) -> Tensor:
    """Return the priorities [2, ..., actions] by which `rules` breaks ties."""
    if generator is not None:
        return _draw(torch.rand, (2, *like.shape), like, generator)
    falling = torch.linspace(1, 0, like.shape[-1], device=like.device, dtype=torch.float32)
    return falling.expand(2, *like.shape)


def _candidates(k: _K, actions: int) -> int:
    """Return `k` as a number of actions. A fraction is rounded down, to at least 1."""
    if isinstance(k, str) and k == "all":
        return actions
    if isinstance(k, float) and 0 < k < 1:
        return max(1, int(Fraction(str(k)) * actions))
    _require(
        _is_count(k) and int(k) <= actions,
        f"k={k!r}: use an integer from 1 to the {actions} actions, a fraction below 1, or 'all'.",
    )
    return int(k)


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise AcdqError(message)


def _shape(tensor: Tensor) -> list[int]:
    return list(tensor.shape)


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _check_number(name: str, value: Any, most: float = math.inf) -> None:
    allowed = "of 0 or more" if most == math.inf else f"from 0 to {most}"
    valid = isinstance(value, Real) and 0 <= float(value) <= most
    _require(valid, f"{name}={value!r}: use a number {allowed}.")


def _tensor(name: str, value: Any) -> Tensor:
    _require(isinstance(value, Tensor), f"{name} must be a tensor, not {type(value).__name__}.")
    return value


def _action_values(name: str, values: Tensor) -> Tensor:
    """Check that `values` is [..., actions], and return it as floats."""
    has_actions = _tensor(name, values).ndim > 0 and values.shape[-1] > 0
    _require(has_actions, f"{name} has the shape {_shape(values)}, not [..., actions].")
    return values if values.is_floating_point() else values.float()


def _pair(selector: Tensor, evaluator: Tensor) -> tuple[Tensor, Tensor]:
    a, b = _action_values("selector", selector), _action_values("evaluator", evaluator)
    _require(a.shape == b.shape, f"selector is {_shape(a)}, but evaluator is {_shape(b)}.")
    _require(a.device == b.device, f"selector is on {a.device}, but evaluator is on {b.device}.")
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype), b.to(dtype)


def _stacked(values: Tensor) -> Tensor:
    is_stacked = isinstance(values, Tensor) and values.ndim > 1 and len(values) > 0
    _require(is_stacked, "values must be one tensor [functions, ..., actions]. Use torch.stack.")
    return _action_values("values", values)


def _column(name: str, values: Tensor, batch: int) -> Tensor:
    """Check that `values` is [batch] or [batch, 1]. Return [batch], so that no sum broadcasts."""
    fits = _tensor(name, values).shape in ((batch,), (batch, 1))
    _require(fits, f"{name} has the shape {_shape(values)}, not [{batch}] or [{batch}, 1].")
    return values.reshape(batch)


def _bounds(low: Any, high: Any, action: Tensor) -> tuple[Tensor, Tensor]:
    """Check the bounds of the actions, and return them as tensors like `action`."""
    dimensions = action.shape[1]
    fault = f"low and high must be finite, with low ≤ high: one number each, or {dimensions}."
    try:
        low, high = (torch.as_tensor(bound).expand(dimensions) for bound in (low, high))
    except (RuntimeError, TypeError, ValueError):
        raise AcdqError(fault) from None
    _require(bool(((high - low).isfinite() & (low <= high)).all()), fault)
    return low.to(action), high.to(action)
