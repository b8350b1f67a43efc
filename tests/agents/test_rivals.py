"""REDQ, DroQ, TQC and SD3, against their papers' algorithms written out line by line."""

import copy

import pytest
import torch
from launching import CLOCK, SMALL, config_of
from torch.testing import assert_close
from twins import (
    ACTIONS,
    ROWS,
    STATES,
    adams,
    assert_same_weights,
    blend,
    descend,
    doubled,
    make,
    normal,
    q,
    soft_draw,
    transitions,
)

from acdq.training.trainers.deep import DeepTrainer

both_paths = pytest.mark.parametrize("kernels", [True, False])


def squared_error(critic, batch, y):
    return ((y - q(critic, batch.state, batch.action)) ** 2).mean()


def quantile_error(critic, batch, y):
    """Eq. 12 of TQC, for targets y [atoms, batch]."""
    z, total = critic(torch.cat([batch.state, batch.action], 1)), 0
    for m, quantile in enumerate(z.T):
        u, tau = y - quantile, (2 * m + 1) / (2 * len(z.T))
        huber = torch.where(u.abs() <= 1, u**2 / 2, u.abs() - 0.5)
        total += ((tau - (u < 0).double()).abs() * huber).mean()
    return total / len(z.T)


def redq_value(critics, state, action, rng):
    return torch.minimum(*(q(critics[i], state, action) for i in rng.permutation(4)[:2]))


def droq_value(critics, state, action, rng):
    return torch.minimum(*(q(critic, state, action) for critic in critics))


def tqc_value(critics, state, action, rng):
    pooled = torch.cat([critic(torch.cat([state, action], 1)) for critic in critics], 1)
    return torch.stack([torch.tensor(sorted(row.tolist())[:-4]) for row in pooled], 1)


@both_paths
@pytest.mark.parametrize(
    ("line", "value_of", "loss_of", "utd", "entropy"),
    [
        ("algo=redq estimator.n=4 algo.utd=3 env=hopper", redq_value, squared_error, 3, -1),
        ("algo=droq algo.utd=2 algo.dropout=0.2 env=ant", droq_value, squared_error, 2, -4),
        ("algo=tqc", tqc_value, quantile_error, 1, -ACTIONS),
    ],
    ids=["redq", "droq", "tqc"],
)
def test_soft_rivals(line, value_of, loss_of, utd, entropy, kernels):
    agent, nets = make(line, kernels)
    (actor,), critics, (scalar,) = nets["actors"], nets["critics"], nets["log_temperature"]
    log_alpha, rng = scalar.layers[0].bias, copy.deepcopy(agent.rng)
    actor_step, alpha_step, *critic_steps = adams([actor, scalar, *critics])
    for _ in range(2):
        batches, alpha = [transitions() for _ in range(utd)], log_alpha.exp().item()
        dropout_masks = torch.get_rng_state()
        for batch in map(doubled, batches):
            with torch.no_grad():
                action, log_pi = soft_draw(actor, batch.next_state, rng)
                value = value_of(nets["target_critics"], batch.next_state, action, rng)
                y = batch.reward + 0.99 * batch.alive * (value - alpha * log_pi)
            for critic, step in zip(critics, critic_steps, strict=True):
                descend(step, loss_of(critic, batch, y))
            blend(nets["target_critics"], critics, 0.005)
        action, log_pi = soft_draw(actor, batch.state, rng)
        values = [critic(torch.cat([batch.state, action], 1)).mean(1) for critic in critics]
        descend(actor_step, (alpha * log_pi - sum(values) / len(values)).mean())
        descend(alpha_step, -(log_alpha * (log_pi.detach() + entropy)).mean())

        torch.set_rng_state(dropout_masks)
        for batch in batches:
            agent.update(lambda batch=batch: batch)
        assert_same_weights(agent, nets)


@both_paths
def test_sd3(kernels):
    agent, nets = make("algo=sd3 k=7 estimator.beta=2 algo.candidate_noise=0.4", kernels)
    actors, critics, rng = nets["actors"], nets["critics"], copy.deepcopy(agent.rng)
    actor_steps, critic_steps = adams(actors), adams(critics)
    for _ in range(2):
        batches = [transitions(), transitions()]
        for i, batch in enumerate(map(doubled, batches)):
            normal(rng, ROWS, ACTIONS)  # the smoothing noise, which SD3 scales by zero
            noise, y = (0.4 * normal(rng, ROWS, ACTIONS, 7)).clamp(-0.5, 0.5), batch.reward.clone()
            with torch.no_grad():
                for row, s in enumerate(batch.next_state):
                    actions = (nets["target_actors"][i](s).tanh() + noise[row].T).clamp(-1, 1)
                    both = (q(c, s.expand(7, -1), actions) for c in nets["target_critics"])
                    least = torch.minimum(*both)
                    softmax = (least * (2 * least).exp()).sum() / (2 * least).exp().sum()
                    y[row] += 0.99 * batch.alive[row] * softmax
            descend(critic_steps[i], squared_error(critics[i], batch, y))
            chosen = actors[i](batch.state).tanh()
            descend(actor_steps[i], -q(critics[i], batch.state, chosen).mean())
            targets = nets["target_actors"][i], nets["target_critics"][i]
            blend(targets, (actors[i], critics[i]), 0.005)
        agent.update(iter(batches).__next__)
        assert_same_weights(agent, nets)

    states = 5 * torch.randn(200, STATES).double()
    with torch.no_grad():
        one, two = (actor(states).tanh() for actor in actors)
        first_wins = q(critics[0], states, one) >= q(critics[1], states, two)
    assert 0 < first_wins.sum() < 200
    acted = torch.from_numpy(agent.act(states.float().numpy()))
    assert_close(acted, one.where(first_wins[:, None], two).float(), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("algo=redq env=walker2d", "algo.target_entropy", -3),
        ("algo=droq env=reacher", "algo.target_entropy", None),
        ("algo=redq algo.utd=5", "algo.policy_delay", 5),
        ("algo=sd3 env=hopper", "estimator.beta", 0.05),
        ("algo=sd3 env=ant", "estimator.beta", 0.001),
        # The manual lists these as departures. Other values would rename users' stored runs.
        ("algo=sd3 env=swimmer", "estimator.beta", 0.001),
        ("algo=redq env=humanoid", "algo.target_entropy", None),
    ],
)
def test_settings_follow_the_task(line, key, value):
    assert config_of(line).settings.get(key) == value


@pytest.mark.slow
def test_utd_multiplies_the_updates_and_leaves_epsilon_on_the_steps():
    line = f"algo=dqn env=gym env.id=CartPole-v1 {SMALL} algo.warmup=20 algo.epsilon_steps=100"
    deep_q, td3 = (DeepTrainer(config_of(f"{s} algo.utd=3")) for s in (line, f"algo=td3 {CLOCK}"))
    for step in range(1, 31):
        deep_q.step(step)
        td3.step(step)
    assert deep_q.agent.updates == td3.agent.updates == 30
    assert deep_q.agent.epsilon == pytest.approx(0.91)
