"""A second DQN on Breakout that shares no code with acdq, to hold acdq's curves against.

It is in JAX and Optax, plays MinAtar without Gymnasium, and has the settings and the initialisation
of MinAtar's own example. It runs in the environment that `make bench` builds:

.venv-peers/bin/python benchmarks/second_dqn.py SEED
"""

import sys
from statistics import fmean
from typing import Any

import jax
import jax.numpy as jnp
import minatar
import numpy as np
import optax

FRAMES, WARMUP, REPLAY, BATCH, WINDOW = 500_000, 5_000, 100_000, 32, 50_000
LAYERS = (3 * 3 * 4, 16), (8 * 8 * 16, 128), (128, 6)
OPTIMISER = optax.rmsprop(2.5e-4, decay=0.95, eps=0.01, eps_in_sqrt=False, centered=True)


def q_values(weights: Any, frames: Any) -> Any:
    (w1, b1), (w2, b2), (w3, b3) = weights
    shifts = [frames[:, y : y + 8, x : x + 8] for y in range(3) for x in range(3)]
    maps = jax.nn.relu(jnp.concatenate(shifts, -1).astype(float) @ w1 + b1)
    return jax.nn.relu(maps.reshape(len(frames), -1) @ w2 + b2) @ w3 + b3


@jax.jit(donate_argnames=("weights", "moments"))
def learn(weights: Any, moments: Any, target: Any, batch: Any, frame: Any) -> Any:
    """Make one update, and return the greedy action for `frame`."""
    state, action, reward, after, alive = batch
    y = reward + 0.99 * alive * q_values(target, after).max(1)

    def loss(weights: Any) -> Any:
        return optax.huber_loss(q_values(weights, state)[jnp.arange(BATCH), action], y).mean()

    change, moments = OPTIMISER.update(jax.grad(loss)(weights), moments)
    weights = optax.apply_updates(weights, change)
    return weights, moments, q_values(weights, frame[None]).argmax()


def main(seed: int) -> None:
    rng, game = np.random.default_rng(seed), minatar.Environment("breakout")
    game.seed(seed)
    game.reset()
    weights = [
        [jnp.array(rng.uniform(-1, 1, shape) / n**0.5) for shape in ((n, m), m)] for n, m in LAYERS
    ]
    moments, target = OPTIMISER.init(weights), jax.tree.map(jnp.copy, weights)
    frames = np.zeros((2, REPLAY, 10, 10, 4), bool)
    replay = frames[0], np.zeros(REPLAY, int), np.zeros(REPLAY), frames[1], np.zeros(REPLAY)
    start = frame = game.state()
    greedy, earned, returns = 0, 0, []
    for step in range(1, FRAMES + 1):
        epsilon = np.clip(1 - 0.9 * (step - WARMUP) / 100_000, 0.1, 1)
        action = rng.integers(6) if rng.random() < epsilon else int(greedy)
        reward, over = game.act(action)
        transition = frame, action, reward, game.state(), not over
        for column, value in zip(replay, transition, strict=True):
            column[(step - 1) % REPLAY] = value
        earned += reward
        if over:
            returns.append(earned)
            earned = 0
            game.reset()
        frame = game.state()
        if step > WARMUP:
            rows = rng.integers(min(step, REPLAY), size=BATCH)
            batch = [column[rows] for column in replay]
            weights, moments, greedy = learn(weights, moments, target, batch, frame)
            if step % 1000 == 0:
                target = jax.tree.map(jnp.copy, weights)
        if step % WINDOW == 0:
            value = q_values(weights, start[None]).max()
            print(f"{step:,}: training return {fmean(returns):.2f}, value {value:.2f}", flush=True)
            returns.clear()


if __name__ == "__main__":
    main(int(sys.argv[1]))
