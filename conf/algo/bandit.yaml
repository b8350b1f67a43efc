# @package _global_
defaults:
  - override /estimator: action_candidate
  - override /env: ads

algo:
  name: bandit
  agent: bandit
  warmup: 0

k: 0.15
steps: 1
trials: 2_000
