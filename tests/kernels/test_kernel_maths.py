"""The small kernels between the networks, each against its plain twin, and the noise they draw."""

from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
import torch
from launching import config_of
from scipy import stats
from torch.testing import assert_close

from acdq import estimators
from acdq.agents import sac, shortcuts
from acdq.estimators.next_state import DiscreteNextState
from acdq.kernels import choice, draws, policy
from acdq.networks import normal
from acdq.networks.noise import box_muller, dropped
from acdq.training.trainers.tabular import TabularTrainer


def noise(seed, *shape, kernels=True):
    return normal(np.random.default_rng(seed), shape, "cpu", kernels).numpy()


@pytest.mark.parametrize("shape", [(), (1,), (0, 3), (3, 5, 7), (256, 8, 128)])
def test_both_paths_draw_the_same_noise(shape):
    assert noise(0, *shape).shape == shape
    assert_close(noise(0, *shape), noise(0, *shape, kernels=False), rtol=0, atol=5e-6)


@pytest.mark.parametrize("kernels", [True, False])
def test_noise_of_another_spread_is_the_standard_noise_scaled(kernels):
    scaled = normal(np.random.default_rng(0), (7, 9), "cpu", kernels, std=0.3)
    assert torch.equal(scaled, torch.from_numpy(noise(0, 7, 9, kernels=kernels)) * 0.3)


@pytest.mark.parametrize("bound", [1, 2, 7, 1000, 10**6, 3 * 2**30, 2**32 - 1, 2**32])
@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.MT19937])
def test_rows_are_drawn_as_numpy_draws_them(bound, kind):
    ours, theirs = (np.random.Generator(kind(bound)) for _ in range(2))
    for size in 1, 32, 0, 255:
        assert np.array_equal(draws.integers(ours, bound, size), theirs.integers(bound, size=size))
        ours.bit_generator.state = ours.bit_generator.state  # as a resume does
        assert ours.random() == theirs.random()


def test_the_noise_comes_from_splitmix64():
    """Its first word for the seed 1234567 is 6457827717110365317."""
    pair, word = np.empty((2, 1), np.float32), 6457827717110365317
    box_muller(np.uint64(1234567), 1.0, *pair)
    radius, angle = np.sqrt(-2 * np.log(word / 2**64)), 2 * np.pi * (word % 2**32) / 2**32
    assert pair[:, 0] == pytest.approx(radius * np.array([np.cos(angle), np.sin(angle)]), abs=1e-5)


def test_the_noise_is_normal_into_its_tails():
    draws = noise(1, 2**22).astype(float)
    edges = [-np.inf, *np.arange(-4.5, 4.6, 0.25), np.inf]
    expected = len(draws) * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 0.001
    assert stats.kstest(draws[: 2**18], "norm").pvalue > 0.001


def test_the_noise_is_independent():
    """Between neighbours, between the two of a Box-Muller pair, and from one call to the next."""
    rng, half = np.random.default_rng(2), 2**17
    first, second = (normal(rng, [2 * half], "cpu").numpy() for _ in range(2))
    pairs = [(first[:-lag], first[lag:]) for lag in (1, 2, 8, 128, 512, 1024, half)]
    edges = stats.norm.ppf(np.linspace(0, 1, 17))
    for a, b in [*pairs, (first, second)]:
        assert stats.chisquare(np.histogram2d(a, b, [edges, edges])[0].ravel()).pvalue > 0.001
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / np.sqrt(len(a))


def test_the_noise_resumes_from_the_generators_state():
    rng = np.random.default_rng(3)
    normal(rng, [7], "cpu")
    saved, expected = rng.bit_generator.state, normal(rng, [9], "cpu")
    rng.bit_generator.state = saved
    assert torch.equal(normal(rng, [9], "cpu"), expected)


@pytest.mark.parametrize("rate", [0.01, 0.3, 0.9])
def test_each_place_is_dropped_on_its_own(rate):
    torch.manual_seed(0)
    masks = np.zeros((4000, 50), bool)
    for mask in masks:
        mask[dropped(50, rate)] = True
    error = np.sqrt(rate * (1 - rate) / len(masks))
    assert np.abs(masks.mean(0) - rate).max() < 4 * error
    assert masks.sum(1).var() == pytest.approx(50 * rate * (1 - rate), rel=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_a_stream_reads_numpys_draws_and_leaves_its_generator_as_drawing_would(seed):
    ours, theirs = np.random.default_rng(seed), np.random.default_rng(seed)
    for rng in ours, theirs:
        rng.random(seed % 2, np.float32)  # which leaves half a word to spare
        rng.random()
    count = 2 * 3 * 1001 + seed // 2 % 2
    stream, expected = draws.reserve(ours, count), theirs.random(count, np.float32)
    assert np.array_equal(ours.random(3, np.float32), theirs.random(3, np.float32))

    # Only a row whose values are all equal reads its draws, and it picks the largest of them.
    tied = np.random.default_rng(seed).random(2002) < [0.01, 0.6][seed // 4]
    values = np.outer(~tied, [0, 0, 1]).astype(np.float32)
    best = np.empty(len(values), np.int64)
    choice.argmax(values, np.empty(0, np.float32), stream, best)
    assert np.array_equal(best, np.where(tied, expected[:6006].reshape(-1, 3).argmax(1), 2))


@pytest.mark.parametrize("scale", [0.5, 3, 30])
def test_the_squashed_gaussian(scale):
    """The largest scale saturates tanh and passes both limits of log σ."""
    torch.manual_seed(0)
    output, noise, weights = scale * torch.randn(37, 6), *torch.randn(2, 37, 3)
    x = output.double().requires_grad_()
    action, log_pi = sac.squashed_gaussian(x, noise.double())
    (gradient,) = torch.autograd.grad((weights * action).sum() + 0.7 * log_pi.sum(), x)

    tuned = policy.SquashedGaussian(output.numpy(), noise.numpy(), sac.LOG_STD_RANGE)
    results = tuned.action, tuned.log_pi, tuned.output_gradient(weights.numpy(), 0.7)
    for actual, expected in zip(results, (action, log_pi, gradient), strict=True):
        assert_close(torch.from_numpy(actual).double(), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "estimator",
    [
        estimators.Single(),
        estimators.Averaged(n=3),
        estimators.Maxmin(n=3),
        estimators.Double(symmetric=False),
        estimators.ClippedDouble(symmetric=False, clip=True),
        estimators.ActionCandidate(symmetric=False, clip=True),
        estimators.ActionCandidate(symmetric=False, clip=False),
        estimators.ActionIntersection(symmetric=False),
    ],
    ids=repr,
)
@pytest.mark.parametrize("random_ties", [True, False])
@pytest.mark.parametrize("actions", [1, 6, 37])
def test_shortcuts_give_the_estimators_values_and_break_ties_alike(estimator, actions, random_ties):
    torch.manual_seed(0)
    shape = estimator.functions, 200, actions
    values = torch.randint(4, shape) * torch.randn(shape).sign()  # with zeros of both signs
    values[:, 100:] += torch.randn(shape)[:, 100:].relu()
    shortcut = shortcuts.shortcut(estimator)
    for k in range(1, actions + 1):
        ours, theirs = np.random.default_rng(k), np.random.default_rng(k)
        after = DiscreteNextState(
            values=values,
            ceiling=values[0].amax(-1),
            k=k,
            rng=theirs,
            clock=estimators.Clock(),
            random_ties=random_ties,
        )
        estimate = shortcut(estimator, values, k, ours if random_ties else None)
        assert_close(estimate, estimator.discrete_value(after))
        assert ours.random() == theirs.random()
    assert_close(shortcuts.combine(estimator, values.numpy()), estimator.combine(values).numpy())
    assert shortcut(estimator, values * torch.nan, 1, ours).isnan().all()


@pytest.mark.parametrize(
    "line",
    [
        "algo=q",
        "algo=double_q algo.initial_std=1",
        "algo=ac_cdq k=0.5",
        "algo=ac_cdq k=3 algo.update=simultaneous algo.random_ties=false",
        "algo=ac_cdq k=0.5 estimator=action_intersection",
        "algo=ac_cdq estimator=ensemble_double",
    ],
)
def test_tables_with_many_actions_learn_the_same_bit_for_bit(line):
    tables = []
    for kernels in True, False:
        trainer = TabularTrainer(config_of(f"{line} env=one_state trials=120 kernels={kernels}"))
        with mock.patch.object(choice, "argmax", wraps=choice.argmax) as kernel:
            for step in range(1, 100):
                trainer.step(step)
        assert kernel.called == kernels
        tables.append(trainer.agent.q)
    assert torch.equal(*tables)


def test_other_estimators_get_no_shortcut():
    @dataclass(frozen=True, kw_only=True)
    class Median(estimators.Averaged):
        def combine(self, values):
            return values.median(0).values

    assert shortcuts.shortcut(Median(n=3)) is None
    assert shortcuts.combine(Median(n=3), np.zeros((3, 2, 2))) is None
    assert shortcuts.shortcut(estimators.Double(symmetric=True)) is None
