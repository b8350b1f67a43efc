# @package _global_
# AC-TD3 against K, with networks and a task so small that two cores need about two minutes.
steps: 8_000
algo:
  warmup: 1_000
  hidden: [64, 64]
  batch_size: 64
  lr: 2.0e-3
  tau: 0.02
  gamma: 0.95
eval:
  every: 1_000
hydra:
  sweeper:
    params:
      algo: td3,ac_td3
      env: gym
      env.id: Pendulum-v1
      k: 1,32,128
      seed: 0-4
