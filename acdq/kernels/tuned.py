"""The tuned `Network`, which runs an `Mlp` or a `FrameNet` by the kernels on one CPU core."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from acdq.kernels import descent, losses
from acdq.kernels.passes import DX
from acdq.kernels.products import Array
from acdq.kernels.scoring import score_together
from acdq.kernels.stack import Pass, Stack
from acdq.networks.modules import FrameNet, Mlp
from acdq.networks.network import FROZEN, UNTRACED, Adam, Network, RmsProp, check_shape
from acdq.networks.plain import score_densely


class _Trace(torch.autograd.Function):
    """Connects a kernel pass to autograd, where the scalar `anchor` represents all the weights."""

    @staticmethod
    def forward(context: Any, x: Tensor, anchor: Tensor, network: "TunedNetwork") -> Tensor:
        context.network, context.updates = network, network.updates
        context.work = network.forward(x.detach().numpy())
        return torch.from_numpy(context.work.output)

    @staticmethod
    def backward(context: Any, *dy: Tensor) -> tuple[Tensor | None, None, None]:
        network, work = context.network, context.work
        if torch.is_grad_enabled():
            raise RuntimeError("the kernels have no second derivatives. Use kernels=false.")
        if context.updates != network.updates:
            raise RuntimeError("the network has taken a step since this trace. Trace it again.")
        work.set_gradient(dy[0].numpy())
        if network.reached is not None:
            network.reached.append(work)
        if not context.needs_input_grad[0]:
            return None, None, None
        return torch.from_numpy(network.input_gradient(work)), None, None


def _checked(tensor: Tensor, dtype: type, *shape: int) -> Array:
    """Return a tensor as an array after checking its shape, which the kernels don't do."""
    array = _array(tensor)
    check_shape(array, shape)
    return np.ascontiguousarray(array, dtype)


def _array(tensor: Tensor) -> Array:
    return (tensor.detach() if tensor.requires_grad else tensor).numpy()


@cache
def _equal_weights(rows: int) -> Array:
    return np.ones(rows, np.float32)


class TunedNetwork:
    """Implements `Network`, where each method is described.

    `forward`, `input_gradient` and `descend` apply the chain rule without autograd.
    """

    def __init__(self, module: Mlp | FrameNet, optimiser: Adam | RmsProp | None) -> None:
        self.lr = optimiser.lr if optimiser else 0.0
        self.updates = 0
        self.reached: list[Pass] | None = None  # during `minimise`, the traces in its loss
        self._module = module
        self._optimiser = optimiser
        self._stack = Stack(module, optimiser)
        self._stack.write("weights", module.state_dict())
        self._anchor = torch.zeros((), requires_grad=True)
        self._errors: Array

    def forward(self, x: Array) -> Pass:
        """Run a batch forward, and return its `Pass` with all that a backward pass needs."""
        return self._stack.forward(x, dropout=True, keep=True)

    def input_gradient(self, work: Pass, first: int = 0) -> Array:
        """Return the gradient at the inputs from `first` on. Call `work.set_gradient` before."""
        if len(self._stack.shape) > 1:
            raise RuntimeError("the kernels give frames no gradient. Use kernels=false.")
        self._stack.backward(work, descent.NO_TRAINING, first)
        return work.room.batches[DX][0][0][: work.rows, first : self._stack.widths[0]].copy()

    def descend(self, *passes: Pass) -> None:
        """Take one step on a loss whose gradient is set at the outputs of these passes."""
        optimiser, stack = self._optimiser, self._stack
        if optimiser is None:
            raise RuntimeError(FROZEN)
        self.updates += 1
        rule = descent.rule_of(optimiser, self.lr, self.updates)
        if len(passes) == 1 and not (optimiser.max_grad_norm or optimiser.weight_decay):
            stack.backward(passes[0], rule)
            return
        for work in passes:
            stack.backward(work, descent.GATHER)
        limits = optimiser.max_grad_norm or math.inf, 1 - self.lr * optimiser.weight_decay
        net = stack.net
        descent.descend_gathered(net.gradient, net.values, net.moments, rule, *limits)

    def __call__(self, x: Tensor) -> Tensor:
        if x.requires_grad:
            return self.trace(x)
        return torch.from_numpy(self._stack.forward(x.numpy(), dropout=True, keep=False).output)

    def with_twins(self, twins: Sequence[Network], x: Tensor) -> Tensor | None:
        """Stack this network's output and the twins', or return None if one is of another kind."""
        stacks = [self._stack]
        for twin in twins:
            if not (isinstance(twin, TunedNetwork) and twin._stack.kind == self._stack.kind):
                return None
            stacks.append(twin._stack)
        work = Pass(self._stack, x.numpy())
        outputs = np.empty((len(stacks), work.rows, self._stack.widths[-1]), np.float32)
        for i, stack in enumerate(stacks):
            stack.run(work, outputs[i], dropout=True, keep=False)
        return torch.from_numpy(outputs)

    def predict(self, x: Array) -> Array:
        return self._stack.forward(x, dropout=False, keep=False).output

    def around(self, state: Tensor, centre: Tensor, offsets: Tensor) -> Tensor:
        scores = None
        if not (state.requires_grad or centre.requires_grad or offsets.requires_grad):
            scores = score_together(self._stack, state.numpy(), centre.numpy(), offsets.numpy())
        if scores is None:
            return score_densely(self, state, centre, offsets)
        return torch.from_numpy(scores)

    @property
    def errors(self) -> Tensor:
        return torch.from_numpy(self._errors)

    def _fit(
        self, loss: Callable[..., float], x: Tensor, weights: Tensor | None, *targets: Array
    ) -> float:
        """Take one step on one of the `losses`, whose last arguments are the `targets`."""
        work = self.forward(_array(x))
        rows, outputs = work.output.shape
        shares = _equal_weights(rows) if weights is None else _checked(weights, np.float32, rows)
        self._errors = np.empty(rows, np.float32)
        value = loss(work.room.y, work.room.dy, shares, self._errors, outputs, *targets)
        self.descend(work)
        return value

    def fit(self, x: Tensor, target: Tensor, weights: Tensor | None = None) -> float:
        return self._fit(losses.squared, x, weights, _checked(target, np.float32, x.shape[0]))

    def fit_actions(
        self, x: Tensor, action: Tensor, target: Tensor, weights: Tensor | None = None
    ) -> float:
        rows = x.shape[0]
        targets = _checked(action, np.int64, rows), _checked(target, np.float32, rows)
        return self._fit(losses.huber, x, weights, *targets)

    def fit_quantiles(self, x: Tensor, targets: Tensor, weights: Tensor | None = None) -> float:
        samples = _checked(targets, np.float32, x.shape[0], targets.shape[-1])
        return self._fit(losses.quantile_huber, x, weights, samples)

    def trace(self, x: Tensor) -> Tensor:
        return _Trace.apply(x, self._anchor, self)

    def minimise(self, loss: Tensor) -> float:
        reached: list[Pass] = []
        self.reached = reached
        try:
            if loss.requires_grad:  # the graph is kept, as other networks may share the loss
                torch.autograd.grad(loss, self._anchor, retain_graph=True, allow_unused=True)
        finally:
            self.reached = None
        if self._optimiser and not reached:
            raise RuntimeError(UNTRACED)
        self.descend(*reached)
        return loss.item()

    def restart(self, weights: dict[str, Tensor]) -> None:
        self.load_state_dict({"weights": weights, "updates": 0})
        self._stack.net.moments.fill(0)

    def module(self) -> nn.Module:
        module = copy.deepcopy(self._module)
        module.load_state_dict(self._stack.read("weights"))
        return module.eval()

    def frozen_copy(self) -> "TunedNetwork":
        target = TunedNetwork(self._module, None)
        target.polyak_update(self)
        return target

    def polyak_update(self, online: "TunedNetwork", tau: float = 1.0) -> None:
        if self._stack.kind != online._stack.kind:
            raise ValueError("a network can only follow another of the same shape")
        descent.blend(self._stack.net.values, online._stack.net.values, tau)

    def state_dict(self) -> dict[str, Any]:
        state = {"updates": self.updates, "weights": self._stack.read("weights")}
        if self._optimiser:
            state |= {key: self._stack.read(key) for key in ("means", "squares")}
            state["lr"] = float(self.lr)
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._module.load_state_dict(state["weights"])  # which refuses those of another shape
        self._stack.write("weights", state["weights"])
        self.updates = state["updates"]
        self.lr = state.get("lr", self.lr)
        if self._optimiser and "means" in state:
            self._stack.write("means", state["means"])
            self._stack.write("squares", state["squares"])
