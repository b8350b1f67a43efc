"""`acdq.functional`, against values worked by hand and against what acdq's own agents compute."""

import runpy
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from launching import ROOT
from torch import nn
from torch.testing import assert_close
from twins import ACTIONS, doubled, make, transitions

from acdq import AcdqError, functional
from acdq import estimators as e
from acdq.agents import actor_critic
from acdq.estimators import next_state

A, B = torch.tensor([9.0, 7, 4, 1]), torch.tensor([2.0, 3, 5, 11])
THREE = torch.tensor([[9.0, 7], [1, 50], [5, 6]])


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("single", [A], 9),
        ("double", [B, A + 20], 21),
        ("clipped_double", [B, A + 20], 11),
        ("action_candidate", [A, B, 1], 9),
        ("action_candidate", [A, B, 2], 5),
        ("action_candidate", [A, B, 0.8], 3),
        ("action_candidate", [A, B, 0.01], 9),
        ("action_candidate", [A, B, "all"], 2),
        ("action_candidate", [A.long(), B.double(), np.int64(2)], 5),
        ("action_candidate", [A.bfloat16(), B.bfloat16(), 2], 5),
        ("action_candidate", [A.where(B > 4, -torch.inf), B.where(B > 4, -torch.inf), 3], 4),
        ("action_intersection", [A, B, 3], 5),
        ("weighted_double", [A, B, 3], 0.75 * 9 + 0.25 * 2),
        ("averaged", [THREE], 21),
        ("maxmin", [THREE], 6),
        ("convex", [THREE, 0.25], 0.25 * 6 + 0.75 * 21),
        ("order_statistic", [THREE, 2], 7),
        ("ensemble_double", [THREE], 3),
    ],
)
def test_worked_examples(name, arguments, expected):
    assert getattr(functional, name)(*arguments).item() == expected


@pytest.mark.slow
@given(
    arrays(  # few distinct values, so that ties are the rule
        np.float32,
        st.tuples(st.just(3), st.integers(0, 2), st.integers(1, 3), st.integers(1, 6)),
        elements=st.integers(-2, 2),
    ).map(torch.tensor),
    st.integers(1, 6),
)
def test_each_rule_is_the_estimator_of_its_name(values, k):
    before, (a, b, _), k = values.clone(), values, min(k, values.shape[-1])
    for ours, estimator in [
        (functional.single(a), e.Single()),
        (functional.double(a, b), e.Double(symmetric=False)),
        (functional.clipped_double(a, b), e.ClippedDouble(symmetric=False, clip=True)),
        (functional.action_candidate(a, b, k), e.ActionCandidate(symmetric=False, clip=True)),
        (functional.action_intersection(a, b, k), e.ActionIntersection(symmetric=False)),
        (functional.weighted_double(a, b, 2), e.WeightedDouble(symmetric=False, c=2)),
        (functional.averaged(values), e.Averaged(n=3)),
        (functional.maxmin(values), e.Maxmin(n=3)),
        (functional.convex(values, 0.3), e.Convex(n=3, beta=0.3)),
        (functional.order_statistic(values, 2), e.OrderStatistic(n=3, m=2)),
        (functional.ensemble_double(values), e.EnsembleDouble(n=3)),
    ]:
        assert torch.equal(ours, estimator(values[: estimator.functions], a.amax(-1), k, None))
    assert torch.equal(values, before)


def test_ties_go_to_the_lowest_index_unless_there_is_a_generator():
    a, b = torch.ones(20_000, 4), torch.tensor([1.0, 0, 0, 0]).expand(20_000, 4)
    global_state = torch.get_rng_state()
    assert functional.action_candidate(a, b, 2).mean() == 1
    random = functional.action_candidate(a, b, 2, generator=torch.Generator().manual_seed(0))
    assert random.mean() == pytest.approx(1 / 2, abs=0.015)
    assert torch.equal(torch.get_rng_state(), global_state)


def plain_networks(modules, low=-1.0, high=1.0):
    """An agent's target networks as a user would have them, for actions from `low` to `high`."""
    middle, half = (high + low) / 2, (high - low) / 2
    actors = [lambda s, m=m: middle + half * m(s).tanh() for m in modules["target_actors"]]
    critics = [
        lambda s, a, m=m: m(torch.cat([s, (a - middle) / half], 1))
        for m in modules["target_critics"]
    ]
    return actors, critics


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ("", {}),
        (
            "k=7 algo.gamma=0.5 algo.candidate_noise=0.6 algo.smoothing_noise=2 "
            "algo.smoothing_clip=0.9",
            {
                "k": 7,
                "gamma": 0.5,
                "candidate_noise": 0.6,
                "smoothing_noise": 2,
                "smoothing_clip": 0.9,
            },
        ),
    ],
    ids=["defaults", "wide"],
)
def test_the_ac_td3_target_is_the_agents_in_any_units(line, options, monkeypatch):
    def normal(rng, shape, device, kernels, std):
        return std * torch.randn(shape)

    for module in actor_critic, next_state:
        monkeypatch.setattr(module, "normal", normal)
    (agent, modules), batch = make(f"algo=ac_td3 {line}", kernels=False), transitions()
    torch.manual_seed(5)
    expected = agent.target(batch).double()

    _, _, reward, after, alive = doubled(batch)
    for low, high in (-1, 1), (np.array([0.0, -4, 10]), np.array([1.0, 4, 30])):
        networks = plain_networks(modules, torch.tensor(low), torch.tensor(high))
        target = partial(functional.ac_td3_target, low=low, high=high, **options)
        torch.manual_seed(5)
        assert_close(target(reward, after, alive == 0, *networks), expected, atol=1e-4, rtol=0)
        generator = torch.Generator().manual_seed(5)
        column = target(reward[:, None], after, 1 - alive, *networks, generator=generator)
        assert_close(column, expected[:, None], atol=1e-4, rtol=0)
        assert not column.requires_grad


def ac_td3(**changes):
    arguments = {
        "reward": torch.zeros(4),
        "next_state": torch.zeros(4, 2),
        "terminated": torch.zeros(4),
        "actors": [nn.Linear(2, ACTIONS)] * 2,
        "critics": nn.ModuleList([nn.Bilinear(2, ACTIONS, 1)] * 2),
        "low": -1,
        "high": 1,
    }
    return functional.ac_td3_target(**arguments | changes)


MISTAKES = {
    "k=5: use an integer from 1 to the 4 actions": lambda: functional.action_candidate(A, B, 5),
    "k=0: use": lambda: functional.action_intersection(A, B, 0),
    "k=1.0: use": lambda: functional.action_candidate(A, B, 1.0),
    "k=True: use": lambda: functional.action_candidate(A, B, True),
    "selector is [4], but evaluator is [1, 4]": lambda: functional.double(A, B[None]),
    "but evaluator is on meta": lambda: functional.double(A, B.to("meta")),
    "selector must be a tensor, not ndarray": lambda: functional.single(A.numpy()),
    "not [..., actions]": lambda: functional.single(A[0]),
    "must be a torch.Generator": lambda: functional.double(A, B, generator=0),
    "Use torch.stack": lambda: functional.maxmin([A, B]),
    "needs 2 or more": lambda: functional.ensemble_double(A[None]),
    "m=4: use an integer from 1 to the 3": lambda: functional.order_statistic(THREE, 4),
    "beta=2: use a number from 0 to 1": lambda: functional.convex(THREE, 2),
    "c=0: use a number above 0": lambda: functional.weighted_double(A, B, 0),
    "the two target actors": lambda: ac_td3(actors=nn.Linear(2, ACTIONS)),
    "use a positive integer": lambda: ac_td3(k="all"),
    "candidate_noise=-1": lambda: ac_td3(candidate_noise=-1),
    "reward has the shape [3], not [4] or [4, 1]": lambda: ac_td3(reward=torch.zeros(3)),
    "a critic's output has the shape": lambda: ac_td3(critics=[nn.Bilinear(2, ACTIONS, 2)] * 2),
    "one number each, or 3": lambda: ac_td3(low=[-1, -1]),
    "must be finite": lambda: ac_td3(high=np.inf),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_bad_input_is_named(message):
    with pytest.raises(AcdqError) as error:
        MISTAKES[message]()
    assert message in str(error.value)


@pytest.mark.slow
def test_importing_it_loads_neither_hydra_nor_numba():
    code = "import sys, acdq.functional; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "torch" in loaded
    assert not loaded & {"hydra", "omegaconf", "numba", "gymnasium", "wandb"}


@pytest.mark.slow
def test_the_single_file_example_trains_both_agents(monkeypatch, capsys):
    printed = []
    for algo in "td3", "ac_td3":
        monkeypatch.setattr(sys, "argv", f"_ --algo {algo} --steps 400 --warmup 300".split())
        runpy.run_path(str(ROOT / "examples/single_file_td3.py"), run_name="__main__")
        printed.append(capsys.readouterr().out.splitlines())
    (td3_random, td3_learning), (ac_random, ac_learning) = printed
    assert td3_random == ac_random
    assert td3_learning != ac_learning
    assert ac_learning.startswith("step 400: return -")
