# @package _global_
defaults:
  - /base/deep_q
  - _self_
  - override /estimator: averaged
  - override /env: breakout

algo:
  name: averaged_dqn
  functions: snapshots
