"""The tuned networks are held to their plain twins, and those to torch itself."""

import copy
from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from acdq.kernels.tuned import TunedNetwork
from acdq.networks import Adam, FrameNet, Mlp, RmsProp, build
from acdq.networks.plain import PlainNetwork

SHAPES = [
    (256, [35, 256, 256, 1]),
    (1, [1, 1]),
    (7, [3, 5, 1]),
    (65, [67, 129, 63, 1]),
    (130, [365, 40, 70, 17, 1]),
]
OPTIMISERS = [Adam(3e-4), RmsProp(2.5e-4, 0.95, 0.01)]


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def twins(module, optimiser=OPTIMISERS[0]):
    return PlainNetwork(copy.deepcopy(module), optimiser), TunedNetwork(module, optimiser)


def assert_same_state(plain, tuned):
    """The means are the gradients' running average, so they hold the backward pass itself."""
    expected, actual = plain.state_dict(), tuned.state_dict()
    assert actual["updates"] == expected["updates"]
    assert_close(actual["means"], expected["means"], rtol=1e-3, atol=1e-6)
    assert_close(actual["squares"], expected["squares"], rtol=1e-3, atol=1e-9)
    assert_close(actual["weights"], expected["weights"], rtol=0, atol=2e-5)


@pytest.mark.parametrize("optimiser", OPTIMISERS)
@pytest.mark.parametrize(("rows", "widths"), SHAPES)
def test_regression(rows, widths, optimiser):
    plain, tuned = twins(Mlp(widths), optimiser)
    for _ in range(3):
        x, target = torch.randn(rows, widths[0]), torch.randn(rows)
        assert_close(tuned(x), plain(x), rtol=1e-4, atol=1e-5)
        assert tuned.fit(x, target) == pytest.approx(plain.fit(x, target), rel=1e-4)
    assert_same_state(plain, tuned)


@pytest.mark.parametrize(("rows", "frame"), [(32, (10, 10, 4)), (67, (5, 7, 3)), (1, (3, 3, 1))])
def test_huber_steps_on_frames(rows, frame):
    plain, tuned = twins(FrameNet(frame, [70, 6]), OPTIMISERS[1])
    for _ in range(3):
        x = torch.rand(rows, *frame) < 0.2
        batch = x, torch.randint(6, (rows,)), 2 * torch.randn(rows)
        assert_close(tuned.predict(x.numpy()), plain.predict(x.numpy()), rtol=1e-4, atol=1e-5)
        assert tuned.fit_actions(*batch) == pytest.approx(plain.fit_actions(*batch), rel=1e-4)
    assert_same_state(plain, tuned)


@pytest.mark.parametrize(("rows", "states", "actions"), [(256, 27, 8), (5, 70, 67)])
def test_an_actor_climbs_a_critic(rows, states, actions):
    actors, critics = twins(Mlp([states, 90, 33, actions])), twins(Mlp([states + actions, 65, 1]))
    state = torch.randn(rows, states)
    for actor, critic in zip(actors, critics, strict=True):
        action = actor.trace(state).tanh()
        # The first action enters as an exact zero, and still has its gradient.
        action = torch.cat([action[:, :1] - action[:, :1].detach(), action[:, 1:]], dim=1)
        actor.minimise(-critic.trace(torch.cat([state, action], dim=1)).mean())
    assert_same_state(*actors)
    assert_same_state(*critics)


@pytest.mark.parametrize("spread", [0.0, 0.05, 0.2, 2.0])
@pytest.mark.parametrize(
    ("widths", "actions", "k"),
    [
        ([35, 256, 256, 1], 8, 128),
        ([80, 65, 130, 1], 70, 33),
        ([2, 3, 3, 1], 1, 5),
        ([4, 3, 3, 1], 2, 1),
        ([9, 20, 1], 2, 5),
    ],
)
def test_candidate_scores(widths, actions, k, spread):
    module = Mlp(widths)
    state, centre = torch.randn(19, widths[0] - actions), torch.rand(19, actions)
    offsets = spread * torch.randn(19, actions, k)
    each = [module(torch.cat([state, centre + offsets[..., i]], dim=1)) for i in range(k)]
    for network in twins(module):
        assert_close(network.around(state, centre, offsets), torch.cat(each, 1), rtol=0, atol=2e-6)


@pytest.mark.parametrize(("spread", "dense"), [(0.05, False), (2.0, True)])
def test_only_wide_candidates_are_scored_densely(spread, dense):
    critic = TunedNetwork(Mlp([35, 256, 256, 1]), None)
    with mock.patch("acdq.kernels.tuned.score_densely") as twin:
        critic.around(torch.randn(64, 27), torch.rand(64, 8), spread * torch.randn(64, 8, 32))
    assert twin.called == dense


def test_targets_follow():
    x, outputs = torch.randn(9, 5), []
    for network in twins(Mlp([5, 7, 1]), Adam(0.1)):
        target, before = network.frozen_copy(), network(x)
        network.fit(x, torch.ones(9))
        assert torch.equal(target(x), before)
        target.follow(network, 0.25)
        outputs.append(target(x))
        target.follow(network)
        assert torch.equal(target(x), network(x))
    assert_close(*outputs)


@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_state_moves_between_the_twins(optimiser):
    batch = torch.rand(9, 4, 5, 2) < 0.3, torch.randint(3, (9,)), torch.randn(9)
    trained = twins(FrameNet((4, 5, 2), [7, 3]), optimiser)
    fresh = twins(FrameNet((4, 5, 2), [7, 3]), optimiser)
    for source, other in zip(trained, reversed(fresh), strict=True):
        source.fit_actions(*batch)
        other.load_state_dict(source.state_dict())
        source.fit_actions(*batch)
        other.fit_actions(*batch)
        assert_same_state(source, other)


def test_a_unit_that_rests_and_wakes():
    """Positive inputs leave half of the units without a gradient; negative ones wake them."""
    module = Mlp([2, 40, 1])
    torch.nn.init.zeros_(module.layers[0].bias)
    plain, tuned = twins(module, Adam(0.01))
    for sign in (1, 1, -1, 1, 1):
        batch = sign * (1 + torch.rand(70, 2)), torch.randn(70)
        plain.fit(*batch)
        tuned.fit(*batch)
        assert_same_state(plain, tuned)


def test_nan_reaches_the_loss():
    for network in twins(Mlp([3, 8, 8, 1])):
        assert np.isnan(network.fit(torch.tensor([[0.0, torch.nan, 1.0]]), torch.zeros(1)))


def test_a_stale_trace_and_a_wrong_shape_are_refused():
    network, x = TunedNetwork(Mlp([3, 8, 1]), Adam(0.1)), torch.randn(4, 3, requires_grad=True)
    first = network.trace(x)
    network.trace(x)
    with pytest.raises(RuntimeError, match="traced or trained again"):
        first.sum().backward()
    with pytest.raises(ValueError, match="doesn't fit"):
        network(torch.randn(4, 200))


def test_only_known_modules_get_the_kernels():
    class Scaled(Mlp):
        def forward(self, x):
            return 2 * super().forward(x)

    assert isinstance(build(Mlp([2, 1]), Adam(0.1), "cpu", True), TunedNetwork)
    assert isinstance(build(Mlp([2, 1]), Adam(0.1), "cpu", False), PlainNetwork)
    assert isinstance(build(Scaled([2, 1]), Adam(0.1), "cpu", True), PlainNetwork)
