# @package _global_
algo:
  gamma: 0.99
  warmup: 10_000
  batch_size: 256
  replay_size: 1_000_000
  hidden: [256, 256]
  network: null
  lr: 3.0e-4
  tau: 0.005

k: 32
