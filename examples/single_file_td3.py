"""TD3 in one file, and the three changes that make it AC-TD3. It takes one function from acdq.

python single_file_td3.py --algo ac_td3 --env Pendulum-v1 --steps 8000
"""

import argparse
import copy

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn

from acdq.functional import ac_td3_target

# These suit Pendulum. For MuJoCo, the paper has 0.99, 0.005, 3e-4, 256 and 256.
GAMMA = 0.98
TAU = 0.02
LEARNING_RATE = 2e-3
BATCH_SIZE = 64
HIDDEN = 64


def mlp(inputs: int, outputs: int) -> nn.Module:
    hidden = nn.Linear(inputs, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, HIDDEN), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(HIDDEN, outputs))


class Actor(nn.Module):
    def __init__(self, states: int, actions: int) -> None:
        super().__init__()
        self.layers = mlp(states, actions)

    def forward(self, state: Tensor) -> Tensor:
        return self.layers(state).tanh()


class Critic(nn.Module):
    def __init__(self, states: int, actions: int) -> None:
        super().__init__()
        self.layers = mlp(states + actions, 1)

    def forward(self, state: Tensor, action: Tensor) -> Tensor:
        return self.layers(torch.cat([state, action], dim=1))[:, 0]


def train(algo: str, env_id: str, steps: int, warmup: int, k: int, seed: int) -> list[float]:
    """Train one agent, and return the return of each training episode."""
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    env = gymnasium.make(env_id)
    env = gymnasium.wrappers.RescaleAction(env, np.float32(-1), np.float32(1))
    states = gymnasium.spaces.flatdim(env.observation_space)
    actions = gymnasium.spaces.flatdim(env.action_space)

    # AC-TD3, change 1 of 3: there is a second actor, around whose action the candidates are drawn.
    actors = [Actor(states, actions) for _ in range(2 if algo == "ac_td3" else 1)]
    critics = [Critic(states, actions) for _ in range(2)]
    target_actors, target_critics = copy.deepcopy((actors, critics))
    actor_optimiser = torch.optim.Adam(nn.ModuleList(actors).parameters(), LEARNING_RATE)
    critic_optimiser = torch.optim.Adam(nn.ModuleList(critics).parameters(), LEARNING_RATE)

    def update(batch: list[Tensor], update_actors: bool) -> None:
        state, action, reward, next_state, terminated = batch
        if algo == "ac_td3":
            # AC-TD3, change 2 of 3: the target.
            target = ac_td3_target(
                reward, next_state, terminated, target_actors, target_critics,
                low=-1, high=1, k=k, gamma=GAMMA,
            )  # fmt: skip
        else:
            with torch.no_grad():
                noise = (0.2 * torch.randn_like(action)).clamp(-0.5, 0.5)
                next_action = (target_actors[0](next_state) + noise).clamp(-1, 1)
                q1, q2 = (critic(next_state, next_action) for critic in target_critics)
                target = reward + GAMMA * (1 - terminated) * torch.minimum(q1, q2)

        critic_optimiser.zero_grad()
        for critic in critics:
            nn.functional.mse_loss(critic(state, action), target).backward()
        critic_optimiser.step()

        if update_actors:
            actor_optimiser.zero_grad()
            # AC-TD3, change 3 of 3: each actor maximises its own critic. TD3 has only the first.
            for actor, critic in zip(actors, critics, strict=False):
                (-critic(state, actor(state)).mean()).backward()
            actor_optimiser.step()
            for old, new in zip(target_actors + target_critics, actors + critics, strict=True):
                for slow, fast in zip(old.parameters(), new.parameters(), strict=True):
                    slow.data.lerp_(fast.data, TAU)

    replay = [np.zeros((steps, *s), np.float32) for s in ([states], [actions], [], [states], [])]
    returns = [0.0]
    state, _ = env.reset(seed=seed)
    for step in range(steps):
        if step < warmup:
            action = rng.uniform(-1, 1, actions)
        else:
            with torch.no_grad():
                action = actors[0](torch.as_tensor(state, dtype=torch.float32)).numpy()
            action = (action + rng.normal(0, 0.1, actions)).clip(-1, 1)
        next_state, reward, terminated, truncated, _ = env.step(action.astype(np.float32))
        transition: tuple = state, action, reward, next_state, terminated
        for column, value in zip(replay, transition, strict=True):
            column[step] = value
        returns[-1] += float(reward)
        state = next_state

        if terminated or truncated:
            print(f"step {step + 1}: return {returns[-1]:.0f}")
            returns.append(0.0)
            state, _ = env.reset()
        if step >= warmup:
            rows = rng.integers(step + 1, size=BATCH_SIZE)
            update([torch.from_numpy(column[rows]) for column in replay], step % 2 == 0)
    env.close()
    return returns[:-1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algo", choices=["td3", "ac_td3"], default="ac_td3")
    parser.add_argument("--env", dest="env_id", default="Pendulum-v1")
    parser.add_argument("--steps", type=int, default=8000)
    parser.add_argument("--warmup", type=int, default=1000, help="steps of random actions")
    parser.add_argument("--k", type=int, default=32, help="AC-TD3's number of candidates")
    parser.add_argument("--seed", type=int, default=0)
    train(**vars(parser.parse_args()))
