# @package _global_
defaults:
  - override /estimator: double

algo:
  plugin: my_lab
  name: linear_q
  agent: linear_q
  gamma: 0.9
  warmup: 100
  batch_size: 32
  replay_size: 1_000
  lr: 0.5

k: 2
steps: 1_000
eval:
  every: 250
  episodes: 1
