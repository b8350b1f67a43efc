# @package _global_
defaults:
  - /base/deep_q
  - _self_
  - override /estimator: double
  - override /env: breakout

algo:
  name: ddqn
  functions: online_and_snapshots
