"""What the `Network` interface promises, on both of its paths."""

import numpy as np
import pytest
import torch
from torch import nn

from acdq.networks import Adam, Mlp, build
from acdq.networks.plain import quantile_huber


@pytest.mark.parametrize("kernels", [False, True])
def test_dropout_is_on_everywhere_but_in_predict(kernels):
    network, x = build(Mlp([3, 64, 1], True, 0.3), Adam(0.1), "cpu", kernels), torch.randn(9, 3)
    for call in (network, network.frozen_copy(), network.trace):
        torch.manual_seed(1)
        first, second = call(x), call(x)
        torch.manual_seed(1)
        assert torch.equal(call(x), first)
        assert not torch.equal(second, first)
    before = torch.get_rng_state()
    assert np.array_equal(network.predict(x.numpy()), network.predict(x.numpy()))
    assert torch.equal(torch.get_rng_state(), before)


def test_a_users_dropout_is_off_in_targets():
    module = nn.Sequential(nn.Linear(3, 64), nn.Dropout(0.3))
    network, x = build(module, Adam(0.1), "cpu", True), torch.randn(9, 3)
    assert torch.equal(network(x), network(x))
    assert not torch.equal(network.trace(x), network(x))


def test_the_quantile_loss_by_hand():
    """τ is ¼ and ¾; δ is −0.5 and 3 for the first quantile, and −2.5 and 1 for the second."""
    loss = quantile_huber(torch.tensor([[1.0, 3.0]]), torch.tensor([[0.5, 4.0]]))
    assert loss == pytest.approx((0.75 * 0.125 + 0.25 * 2.5 + 0.25 * 2 + 0.75 * 0.5) / 4)
