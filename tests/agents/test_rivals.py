"""The rival agents, against their papers' algorithms written out line by line."""

import copy

import numpy as np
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

import acdq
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


def linear_agent(line, weights, kernels):
    """Return an agent for one state and one action, whose networks are the given [w…, bias]."""
    config, rng = config_of(f"{line} algo.hidden=[]"), np.random.default_rng(0)
    agent = config.algo.build(acdq.Context((1,), 1, config.estimator, 1, rng, "cpu", kernels))
    for role, group in weights.items():
        for network, (*slopes, bias) in zip(agent.networks[role], group, strict=True):
            layer = {"weight": torch.tensor([slopes]), "bias": torch.tensor([bias])}
            network.restart({f"layers.0.{name}": value.float() for name, value in layer.items()})
    return agent


@both_paths
def test_darc_by_hand(kernels):
    weights = {
        "target_actors": [[0, np.arctanh(0.5)], [0, np.arctanh(-0.25)]],
        "target_critics": [[1, 4, 0], [2, -4, 3]],
        "critics": [[1, 0, 1], [0, 0, 6]],
    }
    line = "algo=darc env=ant algo.smoothing_noise=0 algo.gamma=0.5 algo.regularisation=0.1"
    agent = linear_agent(f"{line} algo.lr=1e-9 algo.tau=1e-9", weights, kernels)
    one = torch.ones(2, 1)
    batch = acdq.Batch(one, 0 * one, torch.tensor([1.0, 3]), 2 * one, torch.tensor([1.0, 0]))
    # At s′ = 2 the critics give 4 and 5 to a = 0.5, and 1 and 8 to a = −0.25. So v = (4, 1), and
    # the value is 0.25·1 + 0.75·4 = 3.25.
    for pair in 0, 1:
        assert agent.target(batch, pair).tolist() == pytest.approx([2.625, 3])
    # The online critics give 2 and 6, so each is 4 from the other.
    errors = (0.625**2 + 1**2) / 2, (3.375**2 + 3**2) / 2
    loss = agent.update(lambda: batch)["critic_loss"]
    assert loss == pytest.approx(sum(errors) / 2 + 0.1 * 4**2)


@both_paths
def test_darc(kernels):
    agent, nets = make("algo=darc estimator.nu=0.3 algo.regularisation=0.5", kernels)
    actors, critics, rng = nets["actors"], nets["critics"], copy.deepcopy(agent.rng)
    actor_steps, critic_steps = adams(actors), adams(critics)
    for _ in range(2):
        batches = [transitions(), transitions()]
        for i, batch in enumerate(map(doubled, batches)):
            noise, after = (0.2 * normal(rng, ROWS, ACTIONS)).clamp(-0.5, 0.5), batch.next_state
            with torch.no_grad():
                actions = [(mu(after).tanh() + noise).clamp(-1, 1) for mu in nets["target_actors"]]
                v = [droq_value(nets["target_critics"], after, a, None) for a in actions]
                value = 0.3 * torch.minimum(*v) + 0.7 * torch.maximum(*v)
                y = batch.reward + 0.99 * batch.alive * value
                other = q(critics[1 - i], batch.state, batch.action)
            distance = squared_error(critics[i], batch, other)
            descend(critic_steps[i], squared_error(critics[i], batch, y) + 0.5 * distance)
            chosen = actors[i](batch.state).tanh()
            descend(actor_steps[i], -q(critics[i], batch.state, chosen).mean())
            targets = nets["target_actors"][i], nets["target_critics"][i]
            blend(targets, (actors[i], critics[i]), 0.005)
        agent.update(iter(batches).__next__)
        assert_same_weights(agent, nets)


@both_paths
def test_crossq(kernels):
    """The modules are acdq's. benchmarks/second_soft.py holds them to sb3-contrib's."""
    line = "algo=crossq algo.hidden=[9] algo.actor_hidden=[7] algo.renorm_warmup=2 algo.lr=0.01"
    config, rng = config_of(f"{line} algo.adam_eps=1e-4"), np.random.default_rng(0)
    context = acdq.Context((STATES,), ACTIONS, config.estimator, 1, rng, "cpu", kernels)
    agent = config.algo.build(context)
    nets = {role: [n.module().double() for n in group] for role, group in agent.networks.items()}
    (actor,), critics, (scalar,) = nets["actors"], nets["critics"], nets.pop("log_temperature")
    assert [net.layers[0].out_features for net in (actor, *critics)] == [7, 9, 9]
    log_alpha, rng = scalar.layers[0].bias, copy.deepcopy(rng)
    (alpha_step,) = adams([scalar])
    actor_step, *critic_steps = (
        torch.optim.Adam(net.parameters(), 0.01, (0.5, 0.999), 1e-4) for net in (actor, *critics)
    )
    for t in range(1, 7):
        given, alpha = transitions(), log_alpha.exp().item()
        batch = doubled(given)
        with torch.no_grad():
            action, log_pi = soft_draw(actor.eval(), batch.next_state, rng)
        both = torch.cat([batch.state, batch.next_state]), torch.cat([batch.action, action])
        values = [q(critic.train(), *both) for critic in critics]
        least = torch.minimum(*values)[ROWS:].detach()
        y = batch.reward + 0.99 * batch.alive * (least - alpha * log_pi)
        for value, step in zip(values, critic_steps, strict=True):
            descend(step, ((y - value[:ROWS]) ** 2).mean())
        if t % 3 == 0:
            action, log_pi = soft_draw(actor.train(), batch.state, rng)
            least = torch.minimum(*(q(critic.eval(), batch.state, action) for critic in critics))
            descend(actor_step, (alpha * log_pi - least).mean())
            descend(alpha_step, -(log_alpha * (log_pi.detach() - ACTIONS)).mean())
        agent.update(lambda given=given: given)
        assert_same_weights(agent, nets | {"log_temperature": [scalar]})


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("algo=darc algo.separate_pairs=false", "two actor-critic pairs"),
        ("algo=crossq algo.layer_norm=true", "batch renormalisation"),
    ],
)
def test_a_rival_refuses_a_key_that_it_cannot_honour(line, reason):
    with pytest.raises(acdq.AcdqError, match=reason):
        config_of(line)


@pytest.mark.parametrize(
    ("algo", "estimator", "accepted"),
    [
        ("darc", "action_candidate", True),
        ("darc", "single", False),
        ("darc", "truncated_quantiles", False),
        ("crossq", "random_subset", True),
        ("crossq", "truncated_quantiles", False),
        ("crossq", "action_candidate", False),
    ],
)
def test_the_estimators_that_a_rival_accepts(algo, estimator, accepted):
    config = config_of(f"algo={algo} estimator={estimator}")
    assert config.algo.accepts(config.estimator) == accepted


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("algo=darc env=hopper", "estimator.nu", 0.15),
        ("algo=darc env=humanoid", "algo.hidden", [256, 256]),
        ("algo=darc env=gym env.id=Humanoid-v5", "algo.batch_size", 256),
        ("algo=darc env=reacher", "algo.hidden", [400, 300]),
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
